"""`ptam-robot run`."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ptam_robot.arrays import Array
from ptam_robot.cli.commentary import Commentary, described
from ptam_robot.cli.console import Warnings, fail, note, prepare_kernels, progress_bar
from ptam_robot.errors import InputError
from ptam_robot.estimate import Estimate
from ptam_robot.pipeline.config import resolve_config
from ptam_robot.pipeline.inputs import Inputs, open_inputs
from ptam_robot.pipeline.replay import replay
from ptam_robot.pipeline.run_folder import RUN_FILES, check_folder

Overwrite = Annotated[bool, Option("--overwrite", help="Replace what an earlier run left in the folder.")]


def run(
    source: Annotated[Path, Argument(help="A TUM, KITTI or EuRoC recording, or a folder of images.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the trajectory and the map.")],
    mode: Annotated[str | None, Option(help="keyframe, filter or hybrid. [default: keyframe]")] = None,
    rig: Annotated[Path | None, Option(metavar="FILE", help="[default: rig.yaml in SOURCE]")] = None,
    sensors: Annotated[str | None, Option(metavar="LIST", help="Separated by commas. [default: all usable]")] = None,
    config: Annotated[Path | None, Option(metavar="FILE", help="Settings, such as a run's config.yaml.")] = None,
    assignments: Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change one setting.")] = None,
    fps: Annotated[float | None, Option(help="The frame rate of a source without timestamps.")] = None,
    max_frames: Annotated[int | None, Option(metavar="N", help="Take only the first N frames.")] = None,
    realtime: Annotated[bool, Option("--realtime", help="Pace the frames, and never wait for the mapper.")] = False,
    odometry: Annotated[Path | None, Option(metavar="FILE", help="[default: odometry.csv in SOURCE]")] = None,
    gyro: Annotated[Path | None, Option(metavar="FILE", help="[default: gyro.csv in SOURCE]")] = None,
    map: Annotated[Path | None, Option(metavar="FILE", help="A saved map.npz to continue.")] = None,
    localize_only: Annotated[bool, Option("--localize-only", help="Track in --map without changing it.")] = False,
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
    with _stopping_on_signals(stop) as signals, progress_bar() as bar:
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


@contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM end the run between two frames, so that nothing is left half written."""
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            stop.set()

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
