"""The calibration commands on real input, against what is known of its camera."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ptam_robot import Rig, load_rig
from scripts.benchmarks.runs import COMMAND
from scripts.tables import Table


def calibrations(data: Path) -> Table:
    formats, drive = data.parent / "formats", data / "turtlebot_square"
    lens = _calibrated("camera", *sorted(formats.glob("chessboard/left*"))).camera
    opencvs = load_rig(formats / "opencv_left_intrinsics.yml").camera
    found, stated = _calibrated("mount", drive), load_rig(drive / "rig.yaml")
    apart_cm = 100 * np.linalg.norm(np.subtract(found.mount.position, stated.mount.position))
    apart_deg = np.linalg.norm(np.subtract(found.mount.rpy_deg, stated.mount.rpy_deg))
    focal = f"The focal length is {lens.intrinsics[0]:.1f} pixels, against OpenCV's own {opencvs.intrinsics[0]:.1f}."
    mount = f"It is {apart_cm:.1f} cm and {apart_deg:.1f}° from the rig file's."
    clock = f"The wheels' time offset is {1e3 * found.odometry_offset_s:.0f} ms."
    rows = [["`camera`", "OpenCV's left photographs", focal], ["`mount`", drive.name, f"{mount} {clock}"]]
    return Table(["Command", "Input", "Result"], rows)


def _calibrated(*arguments: str | Path) -> Rig:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "rig.yaml")
        subprocess.run([*COMMAND, "calibrate", *arguments, "--out", out], check=True, capture_output=True)
        return load_rig(out)
