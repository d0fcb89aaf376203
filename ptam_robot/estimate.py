"""What an estimator hands back."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ptam_robot.arrays import Array


class State(StrEnum):
    INITIALIZING = "initializing"
    TRACKING = "tracking"
    COASTING = "coasting"  # a pose from other sensors, without a visual fix
    LOST = "lost"


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """One frame's result, as known when it was tracked."""

    timestamp: float
    state: State
    T_world_camera: Array | None = None
    covariance: Array | None = None
    """6x6, relative to the map: position, then a small rotation, both in the world's axes."""
    matches: int = 0
    keyframe: bool = False
    reason: str = ""
    """Why there is no pose."""
    track_ms: float = 0.0
    """From image to pose, without the time that a replay is held for the mapper."""


class Trajectory(NamedTuple):
    """(N,) timestamps and (N, 4, 4) poses."""

    timestamps: Array
    T_world_camera: Array
