"""Keyframe mode's settings. One set of defaults serves every recording."""

from typing import Literal

from pydantic import Field, field_validator

from ptam_robot.settings import CalibrationSettings, StartSettings, TrackingSettings
from ptam_robot.support.validation import Section


class MappingSettings(Section):
    """The keys under `mapping`, which govern the mapping thread."""

    cells: int = Field(default=400, ge=50, le=10_000)
    rejection: Literal["local", "single", "off"] = "local"
    ground_only: bool = False
    solver: Literal["compiled", "g2o"] = "compiled"
    window: int = Field(default=8, ge=2, le=100)
    floor_scale: bool = True
    refine_lens: bool = True
    building_axes: bool = True
    loops: bool = True
    join_frames: int = Field(default=2, ge=1, le=30)

    @field_validator("rejection", mode="before")
    @classmethod
    def _off_is_a_word(cls, value: object) -> object:
        return "off" if value is False else value  # YAML reads a bare `off` as false.


class KeyframeSettings(Section):
    """All of keyframe mode's settings. docs/settings.md describes each key."""

    start: StartSettings = StartSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    tracking: TrackingSettings = TrackingSettings()
    mapping: MappingSettings = MappingSettings()
