"""A run's configuration: the command's options and the mode's settings, as `config.yaml` holds them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from pydantic import BaseModel, Field, NonNegativeInt, PositiveFloat, PositiveInt, create_model, field_validator
from pydantic_core import PydanticCustomError

from ptam_robot.io.recordings.ros.topics import ROLES
from ptam_robot.io.rigs.rig_request import RigRequest
from ptam_robot.io.yaml_file import parse_yaml, read_yaml
from ptam_robot.measure.registry import sensor_names
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import Section, nested, overlaid, validated
from ptam_robot.system.frontend import find_frontend

# These options name files, so relative paths in them must be resolved.
_FILE_OPTIONS = ("rig", "odometry", "gyro", "imu", "map")


class Options(Section):
    """The options of a run that every mode shares. docs/usage.md describes them."""

    mode: str = "keyframe"
    rig: Path | None = None
    sensors: tuple[str, ...] | None = None
    fps: PositiveFloat | None = None
    max_frames: PositiveInt | None = None
    realtime: bool = False
    odometry: Path | None = None
    gyro: Path | None = None
    imu: Path | None = None
    map: Path | None = None
    localize_only: bool = False
    seed: NonNegativeInt = 0
    height: PositiveFloat | None = None
    pitch: float | None = Field(default=None, ge=-90, le=90)
    topics: dict[str, str] | None = None

    @field_validator("topics")
    @classmethod
    def _roles_are_known(cls, topics: dict[str, str] | None) -> dict[str, str] | None:
        if not set(topics or ()) <= set(ROLES):
            raise PydanticCustomError("role", "The roles are " + ", ".join(ROLES))
        return topics

    @property
    def rig_request(self) -> RigRequest:
        """Return the options that choose or change the rig."""
        return RigRequest(self.rig, self.height, self.pitch)


class RunConfig(NamedTuple):
    """The checked options and settings that repeat a run."""

    options: Options
    settings: dict[str, Any]  # the mode's settings, nested by section

    def text(self) -> str:
        """Return the contents of `config.yaml`."""
        # A comparison resumes by a hash of this text, which an option that nobody gave must not change.
        options = self.options.model_dump(mode="json", exclude=None if self.options.imu else {"imu"})
        return yaml.safe_dump({**options, **self.settings}, sort_keys=False)


def parse_sensors(names: str | Sequence[str]) -> tuple[str, ...]:
    """Check a list of sensors, or a comma-separated one, and return it in the standard order with the camera added."""
    given = [name.strip().lower() for name in (names.split(",") if isinstance(names, str) else names)]
    for name in given:
        if name not in sensor_names():
            raise InputError(f"unknown sensor {name!r}; choose from {', '.join(sensor_names())}")
    return tuple(name for name in sensor_names() if name in given or name == "camera")


def parse_topics(assignments: Sequence[str] | None) -> dict[str, str] | None:
    """Return the topics by role from `role=name` assignments. A name without a role is the image's topic."""
    topics: dict[str, str] = {}
    for role, _, name in (text.rpartition("=") for text in assignments or ()):
        if (first := topics.setdefault(role or "image", name)) != name:
            raise InputError(f"--topic gives {role or 'image'} as {first} and as {name}; leave one out")
    return topics or None


def resolve_config(file: Path | None, assignments: Sequence[str], flags: Mapping[str, Any]) -> RunConfig:
    """Merge a configuration `file`, `key=value` assignments and the `flags` that are not None. Later ones win."""
    stored = resolve_paths(read_yaml(file), file.parent) if file else {}
    given = {name: value for name, value in flags.items() if value is not None}
    layers = [(str(file), stored), *(("--set", _parse_assignment(text)) for text in assignments), ("options", given)]
    return layered_config(layers)


def layered_config(layers: Sequence[tuple[str, dict[str, Any]]]) -> RunConfig:
    """Lay each layer of values over the defaults in turn. A layer comes with the name of its origin, for messages."""
    mode = next((str(layer["mode"]) for _, layer in reversed(layers) if "mode" in layer), "keyframe")
    frontend = find_frontend(mode)
    model: type[BaseModel] = create_model("Config", __base__=(frontend.settings_model, Options))
    values: dict[str, Any] = {}
    # Each layer is checked as it is added, so that an error names its origin.
    for origin, layer in layers:
        values = overlaid(values, layer)
        if isinstance(values.get("sensors"), str):
            values["sensors"] = parse_sensors(values["sensors"])
        checked = validated(model, values, origin).model_dump(mode="json")
    options = {name: checked.pop(name) for name in Options.model_fields}
    options["sensors"] = parse_sensors(options["sensors"]) if options["sensors"] else None
    options |= {name: Path(options[name]).absolute() for name in _FILE_OPTIONS if options[name]}
    return RunConfig(Options(**options), checked)


def resolve_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Expand the dotted keys in `values`, and take the files that they name as relative to `folder`."""
    tree = nested(values)
    return tree | {name: folder / tree[name] for name in _FILE_OPTIONS if isinstance(tree.get(name), str)}


def _parse_assignment(text: str) -> dict[str, Any]:
    """Parse the `key=value` of one `--set` into a tree of settings."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: no key and value; write --set key=value")
    try:
        return nested({key.strip(): parse_yaml(value, "--set")})
    except InputError:
        raise InputError(f"--set {text}: cannot read the value; give a number or a word") from None
