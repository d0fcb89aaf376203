"""Writing a simulation as an ordinary recording."""

import math
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.io.recordings.recording_writer import RecordingWriter
from ptam_robot.io.trajectory_file import write_trajectory
from ptam_robot.kernels.arrays import Array
from ptam_robot.simulation.simulator import Simulator

# This title in rgb.txt marks a recording as simulated, and so as one that may be replaced.
_TITLE = "simulated by ptam-robot"
# Frames are rendered in parallel in batches of this size, which bounds how many wait in memory to be written.
_BATCH_FRAMES = 16


def is_simulated(folder: Path) -> bool:
    """Return whether the folder holds a recording that `write_recording` made."""
    return (folder / "rgb.txt").is_file() and (folder / "rgb.txt").read_bytes().startswith(f"# {_TITLE}".encode())


def write_recording(
    simulator: Simulator, folder: Path, frames: int, sensors: Collection[str], on_frame: Callable[[], None]
) -> None:
    """Write the first `frames` frames, their true poses, and the samples of those `sensors` that are named.

    Right and depth images are written if the simulator's rig has those cameras. `on_frame` is called after each frame.
    """
    times = simulator.timestamps[:frames]
    writer = RecordingWriter(folder, simulator.rig, _TITLE)
    poses = np.array([simulator.T_world_camera(frame) for frame in range(len(times))])
    write_trajectory(folder / "reference.txt", Trajectory(times, poses))
    for name, read in (("odometry", simulator.odometry), ("gyro", simulator.gyro), ("imu", simulator.imu)):
        if name in sensors:
            table = read()
            writer.add_samples(name, table[table[:, 0] <= math.ceil(times[-1])])

    def render(frame: int) -> tuple[float, Array, Array | None, Array | None]:
        left = simulator.image(frame)
        right = simulator.image(frame, right=True) if simulator.rig.stereo else None
        return times[frame], left, right, simulator.depth_image(frame) if simulator.rig.depth else None

    with ThreadPoolExecutor() as pool:
        for start in range(0, len(times), _BATCH_FRAMES):
            for rendered in pool.map(render, range(len(times))[start : start + _BATCH_FRAMES]):
                writer.add_frame(*rendered)
                on_frame()
