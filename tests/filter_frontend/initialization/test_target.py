from dataclasses import replace

import cv2
import numpy as np
import pytest

from filter_frontend.initialization.target import find_target, four_point_pose
from ptam_robot import InputError, Slam, Target, load_rig
from ptam_robot.geometry.poses import exp
from ptam_robot.io.images import read_grey

SIZE = (0.297, 0.21)
OUTLINE = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) * [0.1485, 0.105, 0]
POSES = [
    exp(np.array(twist)) for twist in ([0, 0, 0.8, 0, 0, 0], [0.1, 0.2, 1.1, 0.5, -0.4, 0.3], [0, 0, 1, 0, 0.2, 1.6])
]


@pytest.mark.parametrize("T", POSES)
def test_four_points_give_the_pose(T):
    points = OUTLINE @ T[:3, :3].T + T[:3, 3]
    np.testing.assert_allclose(four_point_pose(points[:, :2] / points[:, 2:], SIZE), T, atol=1e-6)


@pytest.mark.parametrize("T", POSES)
def test_the_target_is_found_in_a_cluttered_view(room, drive, T):
    camera, image = room.rig.camera, drive[0][0].copy()
    for factor, grey in ((1.5, 230), (1.0, 20)):
        corners = camera.project(factor * OUTLINE @ T[:3, :3].T + T[:3, 3])
        cv2.fillConvexPoly(image, (16 * corners).round().astype(np.int32), grey, cv2.LINE_AA, 4)
    found = find_target(image, Target(SIZE), camera)
    assert min(np.abs(np.roll(found, turn, 0) - corners).max() for turn in (0, 2)) < 1.5


def test_the_real_target_is_found(data):
    rig, image = load_rig(data / "monoslam_desk/rig.yaml"), read_grey(data / "monoslam_desk/images/000000.jpg")
    found = find_target(image, Target(rig.target.size), rig.camera)
    assert min(np.abs(np.roll(found, turn, 0) - rig.target.corners).max() for turn in (0, 2)) < 0.5


@pytest.mark.parametrize(
    ("corners", "cause"),
    [
        (None, "not found"),
        ([(10, 10), (20, 20), (30, 30), (40, 40)], "collinear"),
        ([(10, 10), (10, 10), (90, 60), (10, 60)], "collinear"),
        ([(100, 100), (100, 170), (200, 170), (200, 100)], "clockwise"),
        ([(100, 100), (900, 100), (900, 170), (100, 170)], "outside"),
        ([(300, 100), (330, 100), (330, 400), (300, 400)], "fit no rectangle"),
        ([(1, 1)], "four pixels"),
    ],
)
def test_a_bad_target_is_named(room, drive, corners, cause):
    with (
        pytest.raises(InputError, match=cause),
        Slam(replace(room.rig, target=Target(SIZE, corners)), "filter") as slam,
    ):
        slam.track(*drive[0])
