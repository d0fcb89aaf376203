"""What an estimator hands back."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array


class State(StrEnum):
    INITIALIZING = "initializing"
    TRACKING = "tracking"
    COASTING = "coasting"  # a pose from other sensors, without a visual fix
    LOST = "lost"


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """The filter as a virtual sensor (Munguía and Grau 2012, 2.7): an odometer and a range finder."""

    T_previous_camera: Array
    """The motion since the last frame that had a pose; the identity after a start."""
    motion_covariance: Array
    """6x6: translation, then a small rotation, both in the previous camera's axes."""
    landmarks: Array
    """(N,) ids, which are never reused."""
    range_bearing: Array
    """(N, 3): range, azimuth (to the right) and elevation (up). An unknown range is infinite."""
    covariance: Array
    """(N, 3, 3), of `range_bearing`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """One frame's result, as known when it was tracked."""

    timestamp: float
    state: State
    T_world_camera: Array | None = None
    covariance: Array | None = None
    """6x6: position, then a small rotation, both in the world's axes."""
    matches: int = 0
    keyframe: bool = False
    reason: str = ""
    """Why there is no pose."""
    segment: int = 0
    """Poses of different segments are in different world frames. A restart begins a new one."""
    reading: Reading | None = None
    track_ms: float = 0.0
    """From image to pose, without the time that a replay is held for the mapper."""
    _rays: Array | None = field(default=None, repr=False)  # of the matches, for the viewer


class Trajectory(NamedTuple):
    """(N,) timestamps and (N, 4, 4) poses."""

    timestamps: Array
    T_world_camera: Array


NO_POSES = Trajectory(np.zeros(0), np.zeros((0, 4, 4)))
