"""Initialize a map of directions at guessed depths, for a camera that turns before it travels."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.geometry.two_view import parallax
from ptam_robot.kernels.arrays import Array
from ptam_robot.mapping.initialization.motion_fit import FirstMotion

# Travel gives a better map, so this initializer waits until the camera has turned this far.
_MIN_TURN_RAD = np.radians(8)
# The rotation alone must explain this share of the tracks to within this distance. The gate is wide, because a camera
# that is off the robot's axis also moves a little in a turn.
_MIN_INLIER_SHARE = 0.6
_MAX_PARALLAX_PX = 4
# With a mount, a track is guessed to lie on the floor, but no further away than this many camera heights.
_MAX_GUESSED_DEPTH_HEIGHTS = 8.0


def motion_from_rotation(
    first: Array, second: Array, R: Array, focal_px: float, floor: Floor | None
) -> FirstMotion | None:
    """Return the motion of a turn on the spot, or None if the turn is too small or does not explain the tracks.

    `R` is the `R_second_first` that fits the tracks best. The depths are guesses, which later travel corrects.
    """
    inlier = parallax(first, second, R) * focal_px < _MAX_PARALLAX_PX
    if (np.trace(R) - 1) / 2 > np.cos(_MIN_TURN_RAD) or inlier.mean() < _MIN_INLIER_SHARE:
        return None
    T = make_pose(R, np.zeros(3))
    rho = np.ones(len(first))
    if floor is not None:
        # The robot turns about its own vertical axis, so the mount's lever arm gives the camera's translation.
        pivot = invert(floor.T_robot_camera)[:3] @ [0, 0, floor.height_m, 1]
        T[:3, 3] = pivot - R @ pivot
        rho = np.maximum(floor.inverse_depth(first), 1 / (_MAX_GUESSED_DEPTH_HEIGHTS * floor.height_m))
    return FirstMotion(T, rho, inlier, np.zeros(len(first), bool), turning=True)
