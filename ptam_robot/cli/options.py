"""The options that several commands take. One that `run`, `live` and `ros` all take is a field of `TrackingOptions`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from itertools import count, pairwise
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ptam_robot.io.pipeline.config import Options, RunConfig, parse_topics, resolve_config
from ptam_robot.live.devices import without_password
from ptam_robot.measure.registry import sensor_names
from ptam_robot.support.errors import InputError

_ONE_INPUT_EACH = ("--map", "--rig", "--config", "--odometry", "--gyro", "--imu", "--plan", "--camera", "--pioneer")

RunOut = Annotated[Path, Option(metavar="DIR", help="The folder for the trajectory and the map.")]
NewRunOut = Annotated[Path | None, Option(metavar="DIR", help="[default: a new folder in runs/]")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier run left there.")]
RigFile = Annotated[Path | None, Option(metavar="FILE", help="A rig or calibration file. [default: the source's own]")]
Sensors = Annotated[str | None, Option(metavar="LIST", help=f"Of {','.join(sensor_names())}. [default: all usable]")]
Fps = Annotated[float | None, Option(help="The frame rate of a source without timestamps.")]
MaxFrames = Annotated[int | None, Option(metavar="N", help="Take only the first N frames.")]
OdometryFile = Annotated[Path | None, Option(metavar="FILE", help="[default: the source's own, or its odometry.csv]")]
GyroFile = Annotated[Path | None, Option(metavar="FILE", help="[default: the source's own, or its gyro.csv]")]
ImuFile = Annotated[Path | None, Option(metavar="FILE", help="[default: the source's own, or its imu.csv]")]
Mode = Annotated[str | None, Option(help="keyframe, filter or hybrid. [default: keyframe]")]
ConfigFile = Annotated[Path | None, Option(metavar="FILE", help="Settings, such as a run's config.yaml.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="Chooses the furniture, the textures and the noise.")]
Height = Annotated[float | None, Option(metavar="M", help="The camera's height above the floor, over the rig's.")]
Pitch = Annotated[float | None, Option(metavar="DEG", help="How far the camera looks down, over the rig's.")]
Topics = Annotated[
    list[str] | None,
    Option(
        "--topic", metavar="ROLE=NAME", help="The topic of image, right, depth, camera_info, odometry, gyro or imu."
    ),
]
View = Annotated[bool, Option("--view", help="Show the run in a browser.")]
ViewAddress = Annotated[str | None, Option(metavar="HOST:PORT", help="Serve --view here. [default: 127.0.0.1:8080]")]
RecordFolder = Annotated[Path | None, Option("--record", metavar="DIR", help="Also save all that comes in.")]


@dataclass(frozen=True, kw_only=True)
class TrackingOptions:
    """The options of `run`, `live` and `ros`. A field that `Options` has too goes into the run's configuration."""

    mode: Mode = None
    rig: RigFile = None
    height: Height = None
    pitch: Pitch = None
    sensors: Sensors = None
    topics: Topics = None
    config: ConfigFile = None
    assignments: Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change one setting.")] = None
    max_frames: MaxFrames = None
    map: Annotated[Path | None, Option(metavar="FILE", help="A saved map.npz to continue.")] = None
    localize_only: Annotated[bool, Option("--localize-only", help="Track in --map without changing it.")] = False
    view: View = False
    view_address: ViewAddress = None
    overwrite: Overwrite = False

    def run_config(self, realtime: bool = False) -> RunConfig:
        """Return the run's configuration: the defaults, under the --config file, under --set, under these options."""
        given = vars(self) | {"realtime": realtime}
        # A switch that is off was not given, so it must not override the file.
        flags = {name: given[name] for name in Options.model_fields if given.get(name, False) is not False}
        flags["topics"] = parse_topics(self.topics)
        return resolve_config(self.config, self.assignments or [], flags)


@dataclass(frozen=True, kw_only=True)
class RecordingOptions(TrackingOptions):
    """Adds the options of the commands that can read a recording, which are `run` and `live`."""

    fps: Fps = None
    odometry: OdometryFile = None
    gyro: GyroFile = None
    imu: ImuFile = None


def spread_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter in its place, and gather them again to call the command.

    The command's parameters and the dataclasses' fields must be keyword-only.
    """
    groups: dict[str, Any] = {}
    parameters: list[Parameter] = []
    for name, parameter in signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def gather(**arguments: Any) -> None:
        for name, group in groups.items():
            arguments[name] = group(**{field.name: arguments.pop(field.name) for field in fields(group)})
        command(**arguments)

    gather.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gather


def refuse_second_files(arguments: Sequence[str]) -> None:
    """Refuse an input that is named twice, since the parser would drop the first without a word."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--") else [word])]
    for option in _ONE_INPUT_EACH:
        if len(given := dict.fromkeys(value for word, value in pairwise(words) if word == option)) > 1:
            raise InputError(
                f"{option} is given as {' and as '.join(map(without_password, given))}, but it takes only one; "
                "leave the rest out"
            )


def viewer_address(view: bool, address: str | None) -> str | None:
    """Return where to serve the viewer, or None for no viewer. --view-address implies --view."""
    return address or ("127.0.0.1:8080" if view else None)


def run_folders(name: str) -> Iterator[Path]:
    """Yield runs/NAME, runs/NAME-2 and so on."""
    return (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))
