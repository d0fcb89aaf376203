"""Trajectories in TUM format: `timestamp tx ty tz qx qy qz qw`, camera to world."""

from pathlib import Path

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.geometry.poses import from_tum, to_tum
from ptam_robot.sources.text import read_numbered_rows


def trajectory_text(trajectory: Trajectory) -> str:
    rows = zip(trajectory.timestamps, to_tum(trajectory.T_world_camera), strict=True)
    return "".join(f"{time:.6f} {' '.join(f'{value:.8f}' for value in pose)}\n" for time, pose in rows)


def write_trajectory(file: Path, trajectory: Trajectory) -> None:
    file.write_text(trajectory_text(trajectory), newline="\n")


def read_trajectory(file: Path) -> Trajectory:
    rows = read_numbered_rows(file)[1]
    for row in rows:
        if len(row.fields) != 8:
            raise row.error(f"{len(row.fields)} fields; a pose is `timestamp tx ty tz qx qy qz qw`")
    table = np.array([[row.number(index) for index in range(8)] for row in rows]).reshape(-1, 8)
    return Trajectory(table[:, 0], from_tum(table[:, 1:]) if rows else np.zeros((0, 4, 4)))
