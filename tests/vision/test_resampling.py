import numpy as np
import pytest

from ptam_robot import Camera
from ptam_robot.geometry.camera import lens_of
from ptam_robot.vision.resampling import source_pixels


@pytest.mark.parametrize("level", [0, 1])
def test_interpolated_places_on_the_floor_are_within_a_fraction_of_a_pixel(level):
    camera = Camera("radtan", (640, 480), (400.0, 400.0, 320.0, 240.0), (-0.2, 0.04, 0.0, 0.0))
    # Columns run ahead from behind the camera, and rows to the side, on a floor one unit below it.
    to_rays = np.array([[0, 1 / 64, -1.5], [0, 0, 1], [1 / 64, 0, -0.5]])
    sources = source_pixels(lens_of(camera), level, to_rays, (192, 256), 4) * 2**level
    rows, columns = np.indices((192, 256)).reshape(2, -1)
    rays = np.column_stack([columns, rows, np.ones(len(rows))]) @ to_rays.T
    exact, sources = camera.project(rays), sources.reshape(-1, 2)
    shown = ((sources >= 0) & (sources < camera.size)).all(axis=1) & (np.abs(rays[:, :2]).max(axis=1) < rays[:, 2])
    assert shown.sum() > 10_000 and np.abs(sources - exact)[shown].max() < 0.2
    assert (sources[rays[:, 2] <= 0] < 0).all()
