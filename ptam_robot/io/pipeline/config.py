"""What repeats a run: the command's options and the mode's settings, as `config.yaml` holds them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from pydantic import BaseModel, Field, NonNegativeInt, PositiveFloat, PositiveInt, create_model, field_validator
from pydantic_core import PydanticCustomError

from ptam_robot.estimation.frontend import find_frontend
from ptam_robot.estimation.registry import sensor_names
from ptam_robot.io.recordings.ros.topics import ROLES
from ptam_robot.io.rigs.rig_request import RigRequest
from ptam_robot.io.yaml_file import parse_yaml, read_yaml
from ptam_robot.support.errors import InputError
from ptam_robot.support.validation import Section, nested, overlaid, validated

_FILES = ("rig", "odometry", "gyro", "map")


class Options(Section):
    mode: str = "keyframe"
    rig: Path | None = None
    sensors: tuple[str, ...] | None = None
    fps: PositiveFloat | None = None
    max_frames: PositiveInt | None = None
    realtime: bool = False
    odometry: Path | None = None
    gyro: Path | None = None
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
        return RigRequest(self.rig, self.height, self.pitch)


class RunConfig(NamedTuple):
    options: Options
    settings: dict[str, Any]

    def text(self) -> str:
        return yaml.safe_dump({**self.options.model_dump(mode="json"), **self.settings}, sort_keys=False)


def parse_sensors(names: str | Sequence[str]) -> tuple[str, ...]:
    given = [name.strip().lower() for name in (names.split(",") if isinstance(names, str) else names)]
    for name in given:
        if name not in sensor_names():
            raise InputError(f"unknown sensor {name!r}; choose from {', '.join(sensor_names())}")
    return tuple(name for name in sensor_names() if name in given or name == "camera")


def parse_topics(assignments: Sequence[str] | None) -> dict[str, str] | None:
    """From `role=name`. A name alone is the image's."""
    topics = {role or "image": name for role, _, name in (text.rpartition("=") for text in assignments or ())}
    return topics or None


def resolve_config(file: Path | None, assignments: Sequence[str], flags: Mapping[str, Any]) -> RunConfig:
    """The defaults, under the `file`, under `key=value` assignments, under the `flags` that are not None."""
    stored = located(read_yaml(file), file.parent) if file else {}
    given = {name: value for name, value in flags.items() if value is not None}
    layers = [(str(file), stored), *(("--set", _assigned(text)) for text in assignments), ("options", given)]
    return layered_config(layers)


def layered_config(layers: Sequence[tuple[str, dict[str, Any]]]) -> RunConfig:
    """The defaults under each of these values in turn, which come with a name for where they are from."""
    mode = next((str(layer["mode"]) for _, layer in reversed(layers) if "mode" in layer), "keyframe")
    frontend = find_frontend(mode)
    model: type[BaseModel] = create_model("Config", __base__=(frontend.settings_model, Options))
    values: dict[str, Any] = {}
    for origin, layer in layers:  # one at a time, so that an error names where it came from
        values = overlaid(values, layer)
        if isinstance(values.get("sensors"), str):
            values["sensors"] = parse_sensors(values["sensors"])
        checked = validated(model, values, origin).model_dump(mode="json")
    options = {name: checked.pop(name) for name in Options.model_fields}
    options["sensors"] = parse_sensors(options["sensors"]) if options["sensors"] else None
    options |= {name: Path(options[name]).absolute() for name in _FILES if options[name]}
    return RunConfig(Options(**options), checked)


def located(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Nested, and with the files that they name taken from this folder."""
    tree = nested(values)
    return tree | {name: folder / tree[name] for name in _FILES if isinstance(tree.get(name), str)}


def _assigned(text: str) -> dict[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: no key and value; write --set key=value")
    try:
        return nested({key.strip(): parse_yaml(value, "--set")})
    except InputError:
        raise InputError(f"--set {text}: cannot read the value; give a number or a word") from None
