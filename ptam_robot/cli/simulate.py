"""`ptam-robot simulate`, which renders a scene as a recording."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.cli.options import Overwrite, Seed
from ptam_robot.cli.scenes import record_scene
from ptam_robot.io.pipeline.config import parse_sensors


def simulate(
    scene: Annotated[
        str, Argument(help="room (the demo's lap), square, corridor, loop, hazards, stairs, office or straight.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the recording.")],
    seed: Seed = 0,
    sensors: Annotated[str, Option(metavar="LIST", help="Any of camera,stereo,depth,odometry,gyro,imu.")] = "camera",
    max_frames: Annotated[int | None, Option(min=1, metavar="N", help="Render only the first N frames.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Render a Pioneer's drive as a recording, with its exact poses."""
    frames = record_scene(scene, out, seed, parse_sensors(sensors), max_frames, overwrite)
    print(f"Saved {frames} frames in {out}")
