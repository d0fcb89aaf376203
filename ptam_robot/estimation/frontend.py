"""What `Slam` asks of an estimator, and how it finds one by the name of its mode."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, ClassVar, NamedTuple, Protocol

from pydantic import BaseModel

from ptam_robot.estimate import Estimate
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.frame_log import FrameLog
from ptam_robot.estimation.sensors.odometer import Odometer
from ptam_robot.map.shared import Map
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import nested, validated

_GROUP = "ptam_robot.frontends"


class Context(NamedTuple):
    """What `Slam` owns and lends to its front end."""

    rig: Rig
    shared: Map
    log: FrameLog  # where the front end puts each frame's pose
    odometer: Odometer
    realtime: bool
    localize_only: bool


class Frontend(Protocol):
    settings_model: ClassVar[type[BaseModel]]
    sensors: ClassVar[tuple[str, ...]]  # those that it can use
    continues_maps: ClassVar[bool]

    def __init__(self, context: Context, settings: Any) -> None: ...

    @property
    def waited_s(self) -> float:
        """How long the last frame was held so that a replay repeats."""

    def track(self, frame: Frame) -> Estimate: ...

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
