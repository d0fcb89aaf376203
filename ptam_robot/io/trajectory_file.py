"""Trajectory files of camera-to-world poses. They are written in TUM's form, `timestamp tx ty tz qx qy qz qw`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.estimate import NO_POSES, Trajectory
from ptam_robot.geometry.poses import from_tum, to_tum
from ptam_robot.io.recordings.clock import in_seconds
from ptam_robot.io.text import Row, read_columns, read_numeric_table
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_TUM_COLUMNS = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
_COLUMN_ALIASES = {"time": "timestamp", "t": "timestamp", "stamp": "timestamp", "x": "tx", "y": "ty", "z": "tz"}
# A quaternion's length and a rotation matrix's determinant may differ this much from 1. That admits values which were
# rounded to a few digits, but catches columns that hold something else.
_QUATERNION_NORM_TOLERANCE = 0.1
_DETERMINANT_TOLERANCE = 0.1


def trajectory_text(trajectory: Trajectory) -> str:
    """Return the trajectory in TUM's form, with one line for each pose."""
    rows = zip(trajectory.timestamps, to_tum(trajectory.T_world_camera), strict=True)
    return "".join(f"{time:.6f} {' '.join(f'{value:.8f}' for value in pose)}\n" for time, pose in rows)


def write_trajectory(file: Path, trajectory: Trajectory) -> None:
    """Write the trajectory in TUM's form."""
    file.write_text(trajectory_text(trajectory), newline="\n")


def read_trajectory(file: Path, frame_times: Sequence[float] | Array | None = None) -> Trajectory:
    """Read a trajectory in TUM's form, in EuRoC's (known by its header) or in KITTI's (known by its 12 columns).

    A header may name TUM's columns in any order. KITTI's form has no timestamps, so it needs `frame_times`, with one
    for each row.
    """
    header, rows = read_numeric_table(file)
    if not rows:
        return NO_POSES
    if len(rows[0].fields) == 12:
        return _kitti_trajectory(file, rows, frame_times)
    names = [_COLUMN_ALIASES.get(name, name) for name in header]
    euroc = len(names) > 4 and names[4].startswith("q_rs_w")
    named = set(_TUM_COLUMNS) <= set(names)
    for row in rows:
        if len(row.fields) != (len(rows[0].fields) if euroc or named else 8):
            raise row.error(f"{len(row.fields)} fields; a pose is `{' '.join(_TUM_COLUMNS)}`")
    columns: Sequence[int]
    if euroc:
        columns = [0, 1, 2, 3, 5, 6, 7, 4]  # EuRoC's quaternion has w first.
    elif named:
        columns = [names.index(name) for name in _TUM_COLUMNS]
    else:
        columns = range(8)
    table = read_columns(file, columns, rows)
    if (wrong := np.flatnonzero(abs(np.hypot.reduce(table[:, 4:], axis=1) - 1) > _QUATERNION_NORM_TOLERANCE)).size:
        raise rows[wrong[0]].error(f"its quaternion is not of length 1; a pose is `{' '.join(_TUM_COLUMNS)}`")
    table = table[np.argsort(table[:, 0], kind="stable")]
    return Trajectory(in_seconds(table[:, 0], sparse=True), from_tum(table[:, 1:]))


def _kitti_trajectory(file: Path, rows: list[Row], frame_times: Sequence[float] | Array | None) -> Trajectory:
    """Convert rows in KITTI's form, each of which holds the top three rows of a pose matrix."""
    if frame_times is None or len(frame_times) != len(rows):
        raise InputError(
            f"{file}: its {len(rows)} poses are in KITTI's form, without timestamps; "
            "give one for each frame of the recording, or use TUM's form"
        )
    matrices = read_columns(file, range(12), rows).reshape(-1, 3, 4)
    determinants = np.linalg.det(matrices[:, :, :3].clip(-2, 2))  # Clipping keeps huge values from overflowing.
    if (wrong := np.flatnonzero(~(abs(determinants - 1) < _DETERMINANT_TOLERANCE))).size:
        raise rows[wrong[0]].error("this is no rigid transform; give its top three rows, one after the other")
    quaternions = Rotation.from_matrix(matrices[:, :, :3]).as_quat()
    return Trajectory(np.array(frame_times), from_tum(np.hstack([matrices[:, :, 3], quaternions])))
