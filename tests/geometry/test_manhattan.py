import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ptam_robot import Mount
from ptam_robot.geometry.manhattan import find_axes, quarter_wrapped

R_ROBOT_CAMERA = Mount((0, 0, 0.4), (0, 10, 0)).T_robot_camera[:3, :3]


def edges_along(rng, directions, count=12):
    """The noisy end directions of edges a metre long, ahead of the robot, with these directions in its frame."""
    starts = rng.uniform([1.5, -1.5, -0.4], [3, 1.5, 1.5], (count * len(directions), 3))
    ends = np.stack([starts, starts + np.repeat(directions, count, axis=0)], axis=1) @ R_ROBOT_CAMERA
    ends = ends / np.linalg.norm(ends, axis=2, keepdims=True) + rng.normal(0, 0.001, ends.shape)
    return ends / np.linalg.norm(ends, axis=2, keepdims=True)


def building(degrees):
    return Rotation.from_euler("z", degrees, degrees=True).as_matrix().T


@pytest.mark.parametrize("degrees", [0, 3.4, -21.7, 40, 100])
def test_the_heading_is_found_among_clutter_to_its_stated_deviation(degrees):
    rng = np.random.default_rng(0)
    clutter = edges_along(rng, Rotation.random(10, rng).apply([0.4, 0, 0]), 1)
    axes = find_axes(np.vstack([edges_along(rng, building(degrees)), clutter]), R_ROBOT_CAMERA.T)
    x, y, _ = R_ROBOT_CAMERA @ axes.R_camera_building[:, 0]
    assert abs(quarter_wrapped(np.arctan2(y, x) - np.radians(degrees))) < 3 * axes.heading_sigma < np.radians(0.6)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("place", ["no edges", "uprights", "clutter", "two buildings"])
def test_a_place_without_one_set_of_axes_gives_none(place, seed):
    rng = np.random.default_rng(seed)
    ends = {
        "no edges": np.zeros((0, 2, 3)),
        "uprights": edges_along(rng, [[0, 0, 1]]),
        "clutter": edges_along(rng, Rotation.random(20, rng).apply([0.4, 0, 0]), 1),
        "two buildings": edges_along(rng, np.vstack([building(-12), building(15)]), 30),
    }[place]
    assert find_axes(ends, R_ROBOT_CAMERA.T) is None
