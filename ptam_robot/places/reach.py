"""Refuse a place that the robot cannot have reached in the time for which it was lost.

A door looks like every other door. But a robot moves no faster than it has driven, or than someone carries it.
"""

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Snapshot

_CARRYING_SPEED_M_S = 1.5
# The robot may also drive this many times as fast as it has between most of its keyframes.
_SPEED_RATIO = 2.0
_SPEED_PERCENTILE = 90
# The poses on both sides of the gap have errors of their own.
_MARGIN_HEIGHTS = 2.0


def reach_m(world: Snapshot | Draft, keyframe: int, elapsed_s: float) -> float:
    """Return how far the robot can get in this time, or infinity if the keyframe's segment has no metres."""
    floor, own = world.calibrated.floor, np.flatnonzero(world.segment == world.segment[keyframe])
    if floor is None or world.scale_sources[world.segment[keyframe]] is None or not elapsed_s > 0:
        return np.inf
    steps = np.linalg.norm(np.diff(invert(world.T_keyframe_world[own])[:, :3, 3], axis=0), axis=1)
    seconds = np.diff([world.keyframes[k].timestamp for k in own])
    speed = np.percentile(np.append(steps[seconds > 0] / seconds[seconds > 0], 0), _SPEED_PERCENTILE)
    return float(max(_CARRYING_SPEED_M_S, _SPEED_RATIO * speed) * elapsed_s + _MARGIN_HEIGHTS * floor.height_m)


def distance_m(T_one_world: Array, T_other_world: Array) -> float:
    """Return the distance between two cameras."""
    return float(np.linalg.norm((T_one_world @ invert(T_other_world))[:3, 3]))
