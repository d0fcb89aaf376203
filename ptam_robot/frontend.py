"""What `Slam` asks of an estimator, and how it finds one by the name of its mode."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, ClassVar, Protocol

from pydantic import BaseModel

from ptam_robot.arrays import Array
from ptam_robot.errors import InputError
from ptam_robot.estimate import Estimate, Trajectory
from ptam_robot.map.shared import Map
from ptam_robot.rig import Rig
from ptam_robot.validation import nested, validated

_GROUP = "ptam_robot.frontends"


class Frontend(Protocol):
    settings_model: ClassVar[type[BaseModel]]
    sensors: ClassVar[tuple[str, ...]]  # those that it can use

    def __init__(self, rig: Rig, settings: Any, shared: Map, realtime: bool) -> None: ...

    def track(self, image: Array, timestamp: float) -> Estimate:
        """The image is 8-bit grey and of the camera's size, and timestamps rise."""

    def trajectories(self) -> dict[int, Trajectory]:
        """By the map's segment."""

    def close(self, finish: bool) -> None:
        """Stop every thread; with `finish`, after completing the map."""


def find_frontend(mode: str) -> type[Frontend]:
    registered = entry_points(group=_GROUP)
    if mode not in registered.names:
        choices = ", ".join(sorted(registered.names)) or "none, so install the package with pip"
        raise InputError(f"unknown mode {mode!r}; the installed modes are: {choices}")
    return registered[mode].load()


def settings_for(mode: str, values: Mapping[str, Any], origin: str = "settings") -> BaseModel:
    return validated(find_frontend(mode).settings_model, nested(values), origin)
