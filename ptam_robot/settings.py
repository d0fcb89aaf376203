"""The settings that more than one mode has. docs/settings.md describes each key."""

from typing import Literal

from pydantic import Field

from ptam_robot.support.validation import Section


class StartSettings(Section):
    """The keys under `start`, which govern the initialization."""

    method: Literal["auto", "ground", "two_view"] = "auto"
    travel_heights: float = Field(default=0.15, gt=0)
    parallax_deg: float = Field(default=0.7, gt=0, le=20)


class CalibrationSettings(Section):
    """The keys under `calibration`, which govern how the rig is refined during a run."""

    refine: bool = True


class TrackingSettings(Section):
    """The keys under `tracking`, which govern matching against the map and the choice of keyframes."""

    max_points: int = Field(default=500, ge=50, le=10_000)
    search: Literal["dense", "corners"] = "dense"
    fast_threshold: int = Field(default=7, ge=1, le=100)
    keyframe_baseline: float = Field(default=0.12, gt=0)
    keyframe_angle_deg: float = Field(default=10.0, gt=0, le=90)
