"""What the system asks of a front end, and how it finds one by the name of its mode."""

from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, ClassVar, NamedTuple, Protocol

from pydantic import BaseModel

from ptam_robot.estimate import Estimate
from ptam_robot.findings import Findings
from ptam_robot.map.shared import Map
from ptam_robot.mapping.frame_log import FrameLog
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.odometer import Odometer
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import nested, validated

_ENTRY_POINT_GROUP = "ptam_robot.frontends"


class Context(NamedTuple):
    """What the system owns and lends to its front end."""

    rig: Rig
    shared: Map
    log: FrameLog  # where the front end puts each frame's pose
    odometer: Odometer
    realtime: bool
    localize_only: bool
    findings: Findings  # where the front end puts its warnings


class Frontend(Protocol):
    """An estimator that turns frames into poses and a map."""

    settings_model: ClassVar[type[BaseModel]]
    sensors: ClassVar[tuple[str, ...]]  # the names of those that it can use
    continues_maps: ClassVar[bool]  # whether it can start in a saved map

    def __init__(self, context: Context, settings: Any) -> None: ...

    @property
    def waited_s(self) -> float:
        """How long the last frame waited for the mapper so that a replay repeats."""

    def track(self, frame: Frame) -> Estimate:
        """Estimate one frame's pose, and add it to the context's log."""

    def close(self, finish: bool) -> None:
        """Stop every thread. With `finish`, complete the map first."""


def find_frontend(mode: str) -> type[Frontend]:
    """Load the front end that is installed under this name."""
    registered = entry_points(group=_ENTRY_POINT_GROUP)
    if mode not in registered.names:
        choices = ", ".join(sorted(registered.names)) or "none, so install the package with pip"
        raise InputError(f"unknown mode {mode!r}; the installed modes are: {choices}")
    entry = registered[mode]
    try:
        return entry.load()
    except ModuleNotFoundError as error:
        if error.name != entry.module:
            raise
        # An editable install keeps the entry points of the day on which it was made.
        raise InputError(
            f"{mode} mode is registered as {entry.module}, which is not there; install its package again with pip"
        ) from None


def settings_for(mode: str, values: Mapping[str, Any], origin: str = "settings") -> BaseModel:
    """Check dotted or nested `values` against the mode's settings. An error names their `origin`."""
    return validated(find_frontend(mode).settings_model, nested(values), origin)
