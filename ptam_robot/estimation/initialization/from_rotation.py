"""A first map of directions only, for a camera that turns before it travels."""

import numpy as np

from ptam_robot.estimation.initialization.motion_fit import FirstMotion
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.geometry.two_view import parallax
from ptam_robot.kernels.arrays import Array

_LEAST_TURN_RAD = np.radians(8)
_SCENE_HEIGHTS = 8.0


def motion_from_rotation(
    first: Array, second: Array, R: Array, focal_px: float, floor: Floor | None
) -> FirstMotion | None:
    """`R` is the rotation that explains the tracks best. The depths are guesses, which travel will correct."""
    inlier = parallax(first, second, R) * focal_px < 4
    if (np.trace(R) - 1) / 2 > np.cos(_LEAST_TURN_RAD) or inlier.mean() < 0.6:
        return None
    T, rho = make_pose(R, np.zeros(3)), np.ones(len(first))
    if floor is not None:
        pivot = invert(floor.T_robot_camera)[:3] @ [0, 0, floor.height_m, 1]
        T[:3, 3] = pivot - R @ pivot
        rho = np.maximum(floor.inverse_depth(first), 1 / (_SCENE_HEIGHTS * floor.height_m))
    return FirstMotion(T, rho, inlier, np.zeros(len(first), bool), turning=True)
