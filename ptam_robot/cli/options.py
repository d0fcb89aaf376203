"""Options that several commands take."""

from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ptam_robot.io.pipeline.config import Options, RunConfig, parse_topics, resolve_config

RunOut = Annotated[Path, Option(metavar="DIR", help="The folder for the trajectory and the map.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier run left there.")]
Mode = Annotated[str | None, Option(help="keyframe, filter or hybrid. [default: keyframe]")]
RigFile = Annotated[Path | None, Option(metavar="FILE", help="A rig or calibration file. [default: the source's own]")]
Sensors = Annotated[str | None, Option(metavar="LIST", help="Of camera,stereo,odometry,gyro. [default: all usable]")]
ConfigFile = Annotated[Path | None, Option(metavar="FILE", help="Settings, such as a run's config.yaml.")]
Assignments = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change one setting.")]
Fps = Annotated[float | None, Option(help="The frame rate of a source without timestamps.")]
MaxFrames = Annotated[int | None, Option(metavar="N", help="Take only the first N frames.")]
OdometryFile = Annotated[Path | None, Option(metavar="FILE", help="[default: the source's own, or its odometry.csv]")]
GyroFile = Annotated[Path | None, Option(metavar="FILE", help="[default: the source's own, or its gyro.csv]")]
MapFile = Annotated[Path | None, Option(metavar="FILE", help="A saved map.npz to continue.")]
LocalizeOnly = Annotated[bool, Option("--localize-only", help="Track in --map without changing it.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="Chooses the furniture, the textures and the noise.")]
Height = Annotated[float | None, Option(metavar="M", help="The camera's height above the floor, over the rig's.")]
Pitch = Annotated[float | None, Option(metavar="DEG", help="How far the camera looks down, over the rig's.")]
Topics = Annotated[
    list[str] | None,
    Option("--topic", metavar="ROLE=NAME", help="The topic of image, right, camera_info, odometry or gyro."),
]
View = Annotated[bool, Option("--view", help="Show the run in a browser.")]
ViewAddress = Annotated[str | None, Option(metavar="HOST:PORT", help="Serve --view here. [default: 127.0.0.1:8080]")]
RecordFolder = Annotated[Path | None, Option("--record", metavar="DIR", help="Also save all that comes in.")]


def config_from(arguments: Mapping[str, Any]) -> RunConfig:
    """From a command's own arguments: its `config`, its `assignments`, and those that are named as run options."""
    flags = {name: arguments[name] for name in Options.model_fields if arguments.get(name, False) is not False}
    flags["topics"] = parse_topics(arguments.get("topics"))
    return resolve_config(arguments["config"], arguments["assignments"] or [], flags)


def view_place(view: bool, address: str | None) -> str | None:
    return address or ("127.0.0.1:8080" if view else None)


def new_run_folder(name: str, overwrite: bool) -> Path:
    names = (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))
    return next(folder for folder in names if overwrite or not folder.exists())
