"""Trajectory files, camera to world. TUM's form is `timestamp tx ty tz qx qy qz qw`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.estimate import NO_POSES, Trajectory
from ptam_robot.geometry.poses import from_tum, to_tum
from ptam_robot.io.recordings.clock import in_seconds
from ptam_robot.io.text import Row, read_columns, read_numbered_rows
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_TUM = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
_ALIASES = {"time": "timestamp", "t": "timestamp", "stamp": "timestamp", "x": "tx", "y": "ty", "z": "tz"}


def trajectory_text(trajectory: Trajectory) -> str:
    rows = zip(trajectory.timestamps, to_tum(trajectory.T_world_camera), strict=True)
    return "".join(f"{time:.6f} {' '.join(f'{value:.8f}' for value in pose)}\n" for time, pose in rows)


def write_trajectory(file: Path, trajectory: Trajectory) -> None:
    file.write_text(trajectory_text(trajectory), newline="\n")


def read_trajectory(file: Path, frame_times: Sequence[float] | Array | None = None) -> Trajectory:
    """In TUM's form, in EuRoC's (known by its header), or in KITTI's, whose rows are at the `frame_times`."""
    header, rows = read_numbered_rows(file)
    if not rows:
        return NO_POSES
    if len(rows[0].fields) == 12:
        return _kitti(file, rows, frame_times)
    names = [_ALIASES.get(name, name) for name in header]
    euroc = len(names) > 4 and names[4].startswith("q_rs_w")
    named = set(_TUM) <= set(names)
    for row in rows:
        if len(row.fields) != (len(rows[0].fields) if euroc or named else 8):
            raise row.error(f"{len(row.fields)} fields; a pose is `{' '.join(_TUM)}`")
    columns = [0, 1, 2, 3, 5, 6, 7, 4] if euroc else [names.index(name) for name in _TUM] if named else range(8)
    table = read_columns(file, columns, rows)
    if (wrong := np.flatnonzero(abs(np.hypot.reduce(table[:, 4:], axis=1) - 1) > 0.1)).size:
        raise rows[wrong[0]].error(f"its quaternion is not of length 1; a pose is `{' '.join(_TUM)}`")
    table = table[np.argsort(table[:, 0], kind="stable")]
    return Trajectory(in_seconds(table[:, 0], sparse=True), from_tum(table[:, 1:]))


def _kitti(file: Path, rows: list[Row], frame_times: Sequence[float] | Array | None) -> Trajectory:
    if frame_times is None or len(frame_times) != len(rows):
        raise InputError(
            f"{file}: its {len(rows)} poses are in KITTI's form, without timestamps; "
            "give one for each frame of the recording, or use TUM's form"
        )
    matrices = read_columns(file, range(12), rows).reshape(-1, 3, 4)
    if (wrong := np.flatnonzero(~(abs(np.linalg.det(matrices[:, :, :3].clip(-2, 2)) - 1) < 0.1))).size:
        raise rows[wrong[0]].error("this is no rigid transform; give its top three rows, one after the other")
    turns = Rotation.from_matrix(matrices[:, :, :3]).as_quat()
    return Trajectory(np.array(frame_times), from_tum(np.hstack([matrices[:, :, 3], turns])))
