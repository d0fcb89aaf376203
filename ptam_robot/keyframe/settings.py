"""Keyframe mode's settings. One set of defaults serves every recording."""

from typing import Literal

from pydantic import Field, field_validator

from ptam_robot.support.validation import Section


class StartSettings(Section):
    method: Literal["auto", "ground", "two_view"] = "auto"
    travel_heights: float = Field(default=0.15, gt=0)
    parallax_deg: float = Field(default=0.7, gt=0, le=20)


class TrackingSettings(Section):
    max_points: int = Field(default=500, ge=50, le=10_000)
    search: Literal["dense", "corners"] = "dense"
    fast_threshold: int = Field(default=7, ge=1, le=100)
    keyframe_baseline: float = Field(default=0.12, gt=0)
    keyframe_angle_deg: float = Field(default=10.0, gt=0, le=90)


class MappingSettings(Section):
    cells: int = Field(default=400, ge=50, le=10_000)
    rejection: Literal["local", "single", "off"] = "local"
    ground_only: bool = False
    solver: Literal["compiled", "g2o"] = "compiled"
    window: int = Field(default=8, ge=2, le=100)
    floor_scale: bool = True
    refine_lens: bool = True
    loops: bool = True
    join_frames: int = Field(default=2, ge=1, le=30)

    @field_validator("rejection", mode="before")
    @classmethod
    def _off_is_a_word(cls, value: object) -> object:
        return "off" if value is False else value  # YAML reads a bare `off` as false


class KeyframeSettings(Section):
    start: StartSettings = StartSettings()
    tracking: TrackingSettings = TrackingSettings()
    mapping: MappingSettings = MappingSettings()
