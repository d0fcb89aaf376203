"""The results that an estimator returns: one estimate for each frame, whole trajectories and floor plans."""

import sys
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array

if sys.version_info >= (3, 11):
    from enum import StrEnum
else:
    from enum import Enum

    class StrEnum(str, Enum):
        """An enumeration whose members print as their values."""

        __str__ = str.__str__


class State(StrEnum):
    """The state of tracking at one frame."""

    INITIALIZING = "initializing"
    TRACKING = "tracking"
    COASTING = "coasting"  # a pose from other sensors, without a visual fix
    LOST = "lost"


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A warning that something is wrong with the rig, a sensor or the view. docs/warnings.md lists the kinds."""

    kind: str
    timestamp: float
    """The time of the frame at which it was first noticed."""
    message: str
    """What was noticed, its cause and the remedy."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """The filter's output as a virtual sensor (Munguía and Grau 2012, section 2.7): an odometer and a range finder."""

    T_previous_camera: Array
    """The motion since the last frame that had a pose. It is the identity just after initialization."""
    motion_covariance: Array
    """The 6x6 covariance of that motion: translation, then a small rotation, both in the previous camera's axes."""
    landmarks: Array
    """The (N,) ids of the landmarks, which are never reused."""
    range_bearing: Array
    """(N, 3) rows of range, azimuth (to the right) and elevation (up). An unknown range is infinite."""
    covariance: Array
    """The (N, 3, 3) covariances of `range_bearing`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """One frame's result, as known when it was tracked."""

    timestamp: float
    state: State
    T_world_camera: Array | None = None
    """The camera's pose as a 4x4 matrix, or None if the frame has no pose."""
    covariance: Array | None = None
    """The 6x6 covariance of the pose, drift included: position, then a small rotation, both in the world's axes."""
    matches: int = 0
    """How many map points were matched in the frame."""
    keyframe: bool = False
    """Whether the frame was chosen as a keyframe."""
    reason: str = ""
    """Why the frame has no pose, or only the wheels' before the first map."""
    segment: int = 0
    """The segment of the map that the pose is in. Each has its own world frame, and a restart begins a new one."""
    reading: Reading | None = None
    """The filter's output as a virtual sensor. It is None in keyframe mode."""
    track_ms: float = 0.0
    """The time from image to pose, without the time that a replay waits for the mapper."""
    scale_sigma: float | None = None
    """The deviation of the map's scale around this pose, as a share of it. It is None unless the pose is in metres."""
    warnings: tuple[Finding, ...] = ()
    """The warnings that are new at this frame."""
    _rays: Array | None = field(default=None, repr=False)  # the matches' rays, for the viewer


@dataclass(frozen=True, eq=False, kw_only=True)
class FloorPlan:
    """An occupancy grid in the world's x and y, laid out as ROS's OccupancyGrid is."""

    FREE: ClassVar[int] = 0
    OCCUPIED: ClassVar[int] = 100
    UNKNOWN: ClassVar[int] = -1

    cells: Array
    """One of those three values for each cell, as int8. The row grows with y, and the column with x."""
    origin: tuple[float, float]
    """The x and y of the first cell's outer corner."""
    resolution_m: float
    """The side of a cell."""


class Trajectory(NamedTuple):
    """The camera's path, as (N,) timestamps and (N, 4, 4) poses."""

    timestamps: Array
    T_world_camera: Array


NO_POSES = Trajectory(np.zeros(0), np.zeros((0, 4, 4)))
