"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Option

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
