"""The settings of filter mode and hybrid mode. docs/settings.md describes each key."""

from typing import Literal

from pydantic import Field

from ptam_robot.keyframe.settings import KeyframeSettings
from ptam_robot.settings import CalibrationSettings, StartSettings
from ptam_robot.support.validation import Section


class EkfSettings(Section):
    """The keys under `filter`."""

    initialization: Literal["delayed", "undelayed", "concurrent"] = "delayed"
    max_landmarks: int = Field(default=60, ge=15, le=500)
    matching: Literal["patches", "orb", "planes"] = "patches"
    min_matches: int = Field(default=10, ge=0)
    utility_memory: float = Field(default=0.8, ge=0, le=1)
    min_utility: float = Field(default=0.01, ge=0, lt=1)
    early_removal: bool = True
    xyz_within_m: float | None = Field(default=None, ge=0)
    inverse_depth: bool = True
    warping: bool = True
    stereo_only: bool = False
    acceleration: float | None = Field(default=None, gt=0)
    angular_acceleration: float | None = Field(default=None, gt=0)
    match_sigmas: float = Field(default=1.5, gt=0)
    min_search_px: float = Field(default=3.0, gt=0)
    alpha_min_deg: float = Field(default=2.5, gt=0, le=45)
    baseline_min: float = Field(default=0.2, gt=0)
    beta_min_deg: float = Field(default=0.0, ge=0, lt=90)
    first_view: Literal["correlated", "independent"] = "correlated"
    direction_noise: float | None = Field(default=None, ge=1)
    floor_scale: bool = True
    building_axes: bool = True


class FilterSettings(Section):
    """All of filter mode's settings."""

    start: StartSettings = StartSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    filter: EkfSettings = EkfSettings()


class HybridSettings(FilterSettings, KeyframeSettings):
    """Hybrid mode has the settings of both other modes."""
