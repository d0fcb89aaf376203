"""The overview shows things where its axes say that they are, whatever a run has left to draw."""

import cv2
import numpy as np
import pytest

from ptam_robot import FloorPlan
from ptam_robot.io.export.overview import draw_overview
from ptam_robot.io.export.plot import Plot

NOTHING = np.zeros((0, 3))


@pytest.mark.parametrize("size", [1e-3, 7.0, 3000.0])
@pytest.mark.parametrize("cells", [10, 2000])
def test_a_point_a_cell_and_the_ticks_at_one_place_meet_in_the_picture(size, cells):
    image, corner = np.zeros((300, 400, 3), np.uint8), np.array([-size, 2 * size])
    plot = Plot(image, (0, 0, 400, 300), corner + np.array([[0, 0], [size, size]]))
    (x_text, column), (y_text, row) = plot._ticks(0)[2], plot._ticks(1)[1]
    place, grey = np.array([float(x_text), float(y_text)]), np.zeros((cells, cells), np.uint8)
    grey[: cells // 10, : cells // 5] = 255
    plot.fill_with(grey, corner, size / cells, outside=0)
    block = np.argwhere(image[..., 0] > 127).mean(axis=0)
    image[:] = 0
    plot.scatter(np.array([place, corner + size * np.array([0.1, 0.95])]), np.array([[255, 0, 0], [0, 255, 0]]), 1)
    np.testing.assert_allclose(np.argwhere(image[..., 0])[0], (row, column), atol=1)
    np.testing.assert_allclose(np.argwhere(image[..., 1])[0], block, atol=1.5)
    assert block[0] < 50, "y points up"


@pytest.mark.parametrize("z_up", [True, False])
@pytest.mark.parametrize(
    ("path", "cloud"),
    [
        (NOTHING, NOTHING),
        (np.ones((1, 3)), NOTHING),
        (np.zeros((5, 3)), np.zeros((9, 3))),
        (1e6 + np.eye(3), np.array([[1e6, 1e6, 1e6], [np.inf, 0, 0], [np.nan, 0, 0]])),
    ],
    ids=["no pose", "one pose", "standing", "far away"],
)
def test_a_run_with_little_to_show_still_gets_its_picture(tmp_path, path, cloud, z_up):
    draw_overview(tmp_path / "o.png", "Küche 廊下 \udcff", path, cloud, z_up=z_up, metric=z_up)
    plots = cv2.imread(str(tmp_path / "o.png"))[70:710, 80:1070]
    assert (plots.min() == 0) == (len(path) > 0), "the start is a black dot"


def test_the_whole_plan_is_shown_although_the_path_covers_little_of_it(tmp_path):
    cells = np.full((40, 60), FloorPlan.OCCUPIED, np.int8)
    plan = FloorPlan(cells=cells, origin=(5.0, -20.0), resolution_m=0.5)
    draw_overview(tmp_path / "o.png", "", np.array([[6.0, -3, 0]]), NOTHING, z_up=True, metric=True, plan=plan)
    rows, columns = np.nonzero(cv2.imread(str(tmp_path / "o.png"))[62:718, 72:1078].max(axis=2) == 0)
    assert np.ptp(columns) / np.ptp(rows) == pytest.approx(1.5, abs=0.01)
