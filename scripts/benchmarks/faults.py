"""A real drive with a wrong rig file or a failing camera: how far off it ends, and whether it says so."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptam_robot import Mount, Rig, Slam
from ptam_robot.evaluation.metrics import score
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.kernels.arrays import Array
from scripts.tables import Table

# The camera fails during these frames, which are three seconds of the TurtleBot's second straight.
_FAILING = range(222, 285)


class Fault(NamedTuple):
    focal_factor: float = 1.0
    pitch_error_deg: float = 0.0
    height_factor: float = 1.0
    wheels: bool = False
    failure: Callable[[Array], Array] | None = None  # This gives what the camera sends, from its last image.


FAULTS = {
    "None": Fault(),
    "Focal length 15 % too long": Fault(focal_factor=1.15),
    "Focal length 15 % too short": Fault(focal_factor=0.85),
    "Pitch 10° off": Fault(pitch_error_deg=10),
    "Height 25 % too large": Fault(height_factor=1.25),
    "Height 25 % too large, with wheels": Fault(height_factor=1.25, wheels=True),
    "Image frozen for 3 s": Fault(failure=np.copy),
    "Image frozen for 3 s, with wheels": Fault(failure=np.copy, wheels=True),
    "Dark for 3 s": Fault(failure=np.zeros_like),
    "Dark for 3 s, with wheels": Fault(failure=np.zeros_like, wheels=True),
}


def faults(source: Path) -> Table:
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(_row, repeat(source), FAULTS))
    return Table(["Fault", "Coverage", "ate_se3, m", "Scale error, %", "Warnings"], rows)


def _row(source: Path, name: str) -> list[Any]:
    recording, fault = open_recording(source), FAULTS[name]
    with Slam(_wrong_rig(recording.rig, fault)) as slam:
        for sample in np.loadtxt(source / "odometry.csv", delimiter=",", skiprows=1) if fault.wheels else ():
            slam.add_odometry(*sample)
        image = np.zeros(0)
        for index, frame in enumerate(recording.footage.lazy_frames()):
            image = fault.failure(image) if fault.failure and index in _FAILING else frame.left.read()
            slam.track(image, frame.timestamp)
    result = score(read_trajectory(source / "reference.txt"), slam.trajectory())
    kinds = ", ".join(dict.fromkeys(f"`{warning.kind}`" for warning in slam.warnings))
    return [name, result.coverage, result.ate_se3, f"{100 / result.scale - 100:+.1f}", kinds or "none"]


def _wrong_rig(rig: Rig, fault: Fault) -> Rig:
    intrinsics = np.multiply(rig.camera.intrinsics, [fault.focal_factor, fault.focal_factor, 1, 1])
    position = np.multiply(rig.mount.position, [1, 1, fault.height_factor])
    mount = Mount(position, np.add(rig.mount.rpy_deg, [0, fault.pitch_error_deg, 0]))
    return replace(rig, camera=replace(rig.camera, intrinsics=intrinsics), mount=mount)
