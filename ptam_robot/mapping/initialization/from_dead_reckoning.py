"""Initialize a map from a motion that the floor's image has measured or confirmed, so that no passer-by can give it."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.mapping.initialization.motion_fit import (
    CAUCHY,
    FirstMotion,
    MotionFamily,
    Tracks,
    first_motion,
    fit_motion,
)
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.sensors.mount import camera_motion

# Dead reckoning misses how the body rocks, so the tracks may turn the second view by about this much.
_TURN_SIGMA_RAD = 0.005
_ITERATIONS = 6
# The motion must explain this share of the tracks. Otherwise it is wrong, or they are on something that moves.
_MIN_INLIER_SHARE = 0.7
# Noise alone gives half of all distant tracks a depth. If fewer have one, they are on someone who walks away.
_MIN_APPROACHING_SHARE = 0.15
# A track is on the floor if its inverse depth is the floor's to within this share.
_FLOOR_SHARE = 0.1


def motion_from_dead_reckoning(
    first: Array, second: Array, sensed: Motion, floor: Floor, focal_px: float
) -> FirstMotion | None:
    """Return the `sensed` motion with the tracks' depths, or None if too few of the tracks fit it."""
    T_second_first = camera_motion(floor.T_robot_camera, invert(sensed.T_before_after))
    turns = MotionFamily(np.eye(4), np.zeros(6), np.eye(6, 3, -3), T_second_first, np.full(3, _TURN_SIGMA_RAD**-2))
    tracks = Tracks(first, second, np.zeros(len(first)), np.zeros(len(first)), focal_px)
    T_second_first = turns.at(fit_motion(tracks, turns, np.zeros(3), CAUCHY, _ITERATIONS))
    motion = first_motion(first, second, T_second_first, focal_px, np.zeros(len(first), bool))
    if np.mean(motion.inverse_depth > 0) < _MIN_APPROACHING_SHARE:
        return None
    on_floor = np.abs(motion.inverse_depth - floor.inverse_depth(first)) < _FLOOR_SHARE * floor.inverse_depth(first)
    return motion._replace(on_floor=on_floor & motion.inlier) if motion.inlier.mean() >= _MIN_INLIER_SHARE else None
