"""`ptam-robot run`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.cli import options
from ptam_robot.cli.commentary import FrameWarnings
from ptam_robot.cli.reporting import Stage, staged
from ptam_robot.io.pipeline.feed import Feed
from ptam_robot.io.pipeline.inputs import Inputs, open_inputs
from ptam_robot.io.pipeline.run_folder import RUN_FILES, check_folder
from ptam_robot.io.pipeline.session import Session
from ptam_robot.io.recordings.footage import ImageFiles
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError


def run(
    source: Annotated[Path, Argument(help="A bag, a video, a folder of images, or a TUM, KITTI or EuRoC recording.")],
    out: options.RunOut,
    mode: options.Mode = None,
    rig: options.RigFile = None,
    height: options.Height = None,
    pitch: options.Pitch = None,
    sensors: options.Sensors = None,
    topics: options.Topics = None,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
    fps: options.Fps = None,
    max_frames: options.MaxFrames = None,
    realtime: Annotated[bool, Option("--realtime", help="Pace the frames, and never wait for the mapper.")] = False,
    odometry: options.OdometryFile = None,
    gyro: options.GyroFile = None,
    map: options.MapFile = None,
    localize_only: options.LocalizeOnly = False,
    view: options.View = False,
    view_address: options.ViewAddress = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Track a recording, and write its trajectory and map."""
    inputs = open_inputs(source, options.config_from(locals()))
    check_out(out, inputs, overwrite)
    with staged(options.view_place(view, view_address)) as stage:
        replay(stage, inputs, out)


def check_out(out: Path, inputs: Inputs | None, overwrite: bool) -> None:
    footage = inputs and inputs.recording.footage
    if isinstance(footage, ImageFiles) and out.resolve() == footage.files[0].parent.resolve():
        raise InputError(f"{out}: the recording's images are here; give --out a folder of its own")
    check_folder(out, RUN_FILES, overwrite)


def replay(stage: Stage, inputs: Inputs, out: Path, truth: Array | None = None) -> None:
    recording, own = inputs.recording, inputs.config.options
    feed = Feed(recording, own.max_frames, own.realtime, stage.stop, FrameWarnings(), inputs.motion, own.seed)
    session = Session(recording.path.resolve().name, recording.rig, inputs.config, inputs.map, out, truth)
    stage.track(session, feed, feed, min(recording.footage.frames, own.max_frames or recording.footage.frames) or None)
