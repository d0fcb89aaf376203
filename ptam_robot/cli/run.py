"""`ptam-robot run`."""

import logging
import threading
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ptam_robot.arrays import Array
from ptam_robot.cli.commentary import Commentary, described
from ptam_robot.cli.console import Warnings, fail, note, prepare_kernels, progress_bar
from ptam_robot.cli.options import (
    Assignments,
    ConfigFile,
    Fps,
    GyroFile,
    LocalizeOnly,
    MapFile,
    MaxFrames,
    Mode,
    OdometryFile,
    Overwrite,
    RigFile,
    RunOut,
    Sensors,
)
from ptam_robot.cli.signals import stopping_on_signals
from ptam_robot.errors import InputError
from ptam_robot.estimate import Estimate
from ptam_robot.pipeline.config import resolve_config
from ptam_robot.pipeline.inputs import Inputs, open_inputs
from ptam_robot.pipeline.replay import replay
from ptam_robot.pipeline.run_folder import RUN_FILES, check_folder


def run(
    source: Annotated[Path, Argument(help="A TUM, KITTI or EuRoC recording, or a folder of images.")],
    out: RunOut,
    mode: Mode = None,
    rig: RigFile = None,
    sensors: Sensors = None,
    config: ConfigFile = None,
    assignments: Assignments = None,
    fps: Fps = None,
    max_frames: MaxFrames = None,
    realtime: Annotated[bool, Option("--realtime", help="Pace the frames, and never wait for the mapper.")] = False,
    odometry: OdometryFile = None,
    gyro: GyroFile = None,
    map: MapFile = None,
    localize_only: LocalizeOnly = False,
    overwrite: Overwrite = False,
) -> None:
    """Track a recording, and write its trajectory and map."""
    flags = {"mode": mode, "rig": rig, "sensors": sensors, "fps": fps, "max_frames": max_frames}
    flags |= {"odometry": odometry, "gyro": gyro, "map": map}
    switches = {"realtime": realtime or None, "localize_only": localize_only or None}
    inputs = open_inputs(source, resolve_config(config, assignments or [], flags | switches))
    if out.resolve() == inputs.recording.files[0].parent.resolve():
        raise InputError(f"{out}: the recording's images are here; give --out a folder of its own")
    check_folder(out, RUN_FILES, overwrite)
    run_and_report(inputs, out)


def run_and_report(inputs: Inputs, out: Path, truth: Array | None = None) -> None:
    """Exits, after saving, if the run was interrupted or tracked nothing."""
    prepare_kernels()
    recording, config = inputs.recording, inputs.config
    logging.getLogger("ptam_robot").addHandler(Warnings())
    stop, commentary = threading.Event(), Commentary(recording.rig.mount is not None)
    with stopping_on_signals(stop) as signals, progress_bar() as bar:
        task = bar.add_task("", total=len(recording.files[: config.options.max_frames]))

        def on_frame(done: int, estimate: Estimate, scale_source: str | None) -> None:
            commentary.follow(estimate, scale_source)
            bar.update(task, completed=done, description=f"{estimate.state} {estimate.reason.partition(':')[0]}")

        summary = replay(inputs, out, stop=stop, warn=commentary.warn, on_frame=on_frame, truth=truth)
    print(described(summary, out))
    if signals:
        note("Interrupted. Everything so far is saved.")
        raise typer.Exit(128 + signals[0])
    if summary["tracked"] == 0:
        fail(f"{recording.path}: no frame was tracked; {next(iter(summary['reasons']), 'no frame could be used')}")
        raise typer.Exit(1)
