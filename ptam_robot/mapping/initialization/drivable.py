"""Tell the robot's own first motion from that of something large which passes through the view."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert, log
from ptam_robot.geometry.two_view import parallax
from ptam_robot.kernels.arrays import Array
from ptam_robot.mapping.initialization.motion_fit import FirstMotion

# The camera travels within this angle of the robot's heading, unless it swings round the robot's axis. A swing comes
# with a turn of at least this many radians for each scene depth that it covers.
_MAX_SLIDE_RAD = np.radians(25)
_MIN_SWING_RAD_PER_DEPTH = 2.0
# A turn moves the image's sides further than its middle. If a plain shift of the image fits the tracks this much better
# than the turn does, it is a flat thing that passes.
_SHIFT_FIT_RATIO = 0.5


def is_drivable(motion: FirstMotion, first: Array, second: Array, floor: Floor) -> bool:
    """Return whether a wheeled robot can have made the motion that was fitted to the tracks' two sets of rays."""
    flow = (second - first)[motion.inlier]
    shift_error = np.median(np.linalg.norm(flow - np.median(flow, axis=0), axis=1))
    if shift_error < _SHIFT_FIT_RATIO * np.median(
        parallax(first, second, motion.T_second_first[:3, :3])[motion.inlier]
    ):
        return False
    if motion.turning:
        return True
    R_robot_camera, twist = floor.T_robot_camera[:3, :3], log(invert(motion.T_second_first))
    (ahead, left, up), turn = R_robot_camera @ twist[:3], abs(R_robot_camera[2] @ twist[3:])
    swing = turn / (_MIN_SWING_RAD_PER_DEPTH * max(float(np.median(motion.inverse_depth[motion.inlier])), 1e-9))
    return bool(
        np.hypot(max(abs(left) - swing, 0.0), up)
        <= np.tan(_MAX_SLIDE_RAD) * max(abs(ahead), abs(left) * (abs(left) < swing))
    )
