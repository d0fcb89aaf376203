"""Write a simulation as an ordinary recording, in the TUM layout."""

import math
import shutil
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.sources.images import write_image
from ptam_robot.sources.rig_file import save_rig
from ptam_robot.sources.trajectory_file import write_trajectory

RECORDING_FILES = ("rgb.txt", "right.txt", "rgb", "right", "rig.yaml", "reference.txt", "odometry.csv", "gyro.csv")
_MARK = "# simulated by ptam-robot"


def is_simulated(folder: Path) -> bool:
    return (folder / "rgb.txt").is_file() and (folder / "rgb.txt").read_bytes().startswith(_MARK.encode())


def remove_recording(folder: Path) -> None:
    for path in (folder / name for name in RECORDING_FILES):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def write_recording(
    simulator: Simulator, folder: Path, frames: int, sensors: Collection[str], on_frame: Callable[[], None]
) -> None:
    """The lists of images grow with them, so that an interrupted recording is a whole shorter one."""
    times, cameras = simulator.timestamps[:frames], ("rgb", "right") if simulator.rig.stereo else ("rgb",)
    for camera in cameras:
        (folder / camera).mkdir(parents=True)
        (folder / f"{camera}.txt").write_text(f"{_MARK}\n# timestamp filename\n")
    save_rig(simulator.rig, folder / "rig.yaml")
    poses = np.array([simulator.T_world_camera(frame) for frame in range(len(times))])
    write_trajectory(folder / "reference.txt", Trajectory(times, poses))
    for name, columns, read in (("odometry", "x,y,yaw", simulator.odometry), ("gyro", "wx,wy,wz", simulator.gyro)):
        if name in sensors:
            table = read()
            table = table[table[:, 0] <= math.ceil(times[-1])]
            np.savetxt(folder / f"{name}.csv", table, "%.6f", ",", header=f"timestamp,{columns}", comments="")

    def render(frame: int) -> int:
        for camera in cameras:
            write_image(folder / camera / f"{frame:06d}.png", simulator.image(frame, right=camera == "right"))
        return frame

    with ThreadPoolExecutor() as pool:
        try:
            for frame in pool.map(render, range(len(times))):
                for camera in cameras:
                    with (folder / f"{camera}.txt").open("a") as index:
                        index.write(f"{times[frame]:.6f} {camera}/{frame:06d}.png\n")
                on_frame()
        finally:
            pool.shutdown(cancel_futures=True)
