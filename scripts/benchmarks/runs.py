"""The command, run as a user would, and scored."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from ptam_robot.evaluation.metrics import score
from ptam_robot.io.trajectory_file import read_trajectory

COMMAND = [sys.executable, "-m", "ptam_robot"]


def run(source: Path, *options: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        subprocess.run([*COMMAND, "run", ".", "--out", out, *options], cwd=source, check=True, capture_output=True)
        return results(source, Path(out))


def simulate(scene: str, out: Path, *options: str) -> Path:
    subprocess.run([*COMMAND, "simulate", scene, "--out", out, *options], check=True, capture_output=True)
    return out


def results(source: Path, out: Path) -> dict[str, Any]:
    """The run's summary and its score."""
    return json.loads((out / "summary.json").read_text()) | scored(source, out / "trajectory.txt")


def scored(source: Path, trajectory: Path) -> dict[str, Any]:
    return score(read_trajectory(source / "reference.txt"), read_trajectory(trajectory))._asdict()


def recordings(data: Path) -> list[Path]:
    return sorted(file.parent for file in data.glob("*/reference.txt"))
