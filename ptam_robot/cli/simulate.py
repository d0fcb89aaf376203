"""`ptam-robot simulate`."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.cli.console import prepare_kernels, progress_bar
from ptam_robot.cli.options import Overwrite, Seed
from ptam_robot.io.pipeline.config import parse_sensors
from ptam_robot.io.pipeline.run_folder import check_folder
from ptam_robot.io.recordings.recording_writer import RECORDING_FILES, remove_recording
from ptam_robot.support.errors import InputError


def simulate(
    scene: Annotated[str, Argument(help="room (the demo's lap), square, corridor, loop, hazards or stairs.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the recording.")],
    seed: Seed = 0,
    sensors: Annotated[str, Option(metavar="LIST", help="Any of camera,stereo,odometry,gyro.")] = "camera",
    max_frames: Annotated[int | None, Option(min=1, metavar="N", help="Render only the first N frames.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Render a Pioneer's drive as a recording, with its exact poses."""
    frames = record(scene, out, seed, parse_sensors(sensors), max_frames, overwrite)
    print(f"Saved {frames} frames in {out}")


def record(scene: str, out: Path, seed: int, sensors: Collection[str], max_frames: int | None, overwrite: bool) -> int:
    # Imported here, so that `run` need not compile the renderer.
    from ptam_robot.experiments.simulation.recorder import is_simulated, write_recording
    from ptam_robot.experiments.simulation.simulator import Simulator, find_scene

    find_scene(scene)
    if not is_simulated(out) and any((out / name).exists() for name in RECORDING_FILES):
        raise InputError(f"{out}: it holds a recording that was not simulated; choose another --out")
    check_folder(out, RECORDING_FILES, overwrite)
    prepare_kernels()
    simulator = Simulator(scene, seed, stereo="stereo" in sensors)
    frames = len(simulator.timestamps[:max_frames])
    remove_recording(out)
    with progress_bar() as bar:
        task = bar.add_task("rendering", total=frames)
        write_recording(simulator, out, frames, sensors, lambda: bar.advance(task))
    return frames
