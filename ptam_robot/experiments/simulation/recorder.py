"""Write a simulation as an ordinary recording."""

import math
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.experiments.simulation.simulator import Simulator
from ptam_robot.io.recordings.recording_writer import RecordingWriter
from ptam_robot.io.trajectory_file import write_trajectory
from ptam_robot.kernels.arrays import Array

_TITLE = "simulated by ptam-robot"
_AHEAD = 16  # frames rendered before they are written


def is_simulated(folder: Path) -> bool:
    return (folder / "rgb.txt").is_file() and (folder / "rgb.txt").read_bytes().startswith(f"# {_TITLE}".encode())


def write_recording(
    simulator: Simulator, folder: Path, frames: int, sensors: Collection[str], on_frame: Callable[[], None]
) -> None:
    times, writer = simulator.timestamps[:frames], RecordingWriter(folder, simulator.rig, _TITLE)
    poses = np.array([simulator.T_world_camera(frame) for frame in range(len(times))])
    write_trajectory(folder / "reference.txt", Trajectory(times, poses))
    for name, read in (("odometry", simulator.odometry), ("gyro", simulator.gyro)):
        if name in sensors:
            table = read()
            writer.add_samples(name, table[table[:, 0] <= math.ceil(times[-1])])

    def render(frame: int) -> tuple[float, Array, Array | None]:
        return times[frame], simulator.image(frame), simulator.image(frame, True) if simulator.rig.stereo else None

    with ThreadPoolExecutor() as pool:
        for start in range(0, len(times), _AHEAD):
            for shot in pool.map(render, range(len(times))[start : start + _AHEAD]):
                writer.add_frame(*shot)
                on_frame()
