"""Trajectory files of camera-to-world poses. They are written in TUM's form, `timestamp tx ty tz qx qy qz qw`."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.estimate import NO_POSES, Trajectory
from ptam_robot.geometry.poses import from_tum, tum_row
from ptam_robot.io.columns import read_table
from ptam_robot.io.recordings.clock import in_seconds
from ptam_robot.io.text import Row, read_columns
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import write_whole

_TUM_COLUMNS = ("timestamp", "x", "y", "z", "qx", "qy", "qz", "qw")
_TUM_LINE = "%.6f" + 7 * " %.8f" + "\n"
_POSE_FORM = "a pose is `timestamp tx ty tz qx qy qz qw`, unless a header names the columns"
_KITTI_COLUMNS = 12
# A timestamp above this counts nanoseconds from 1970.
_MIN_NANOSECOND_DATE = 1e17
# A quaternion's length and a rotation matrix's determinant may differ this much from 1. That admits values which were
# rounded to a few digits, but catches columns that hold something else.
_QUATERNION_NORM_TOLERANCE = 0.1
_DETERMINANT_TOLERANCE = 0.1


def trajectory_text(trajectory: Trajectory) -> str:
    """Return the trajectory in TUM's form, with one line for each pose."""
    return "".join(pose_line(*row) for row in zip(trajectory.timestamps, trajectory.T_world_camera, strict=True))


def pose_line(timestamp: float, T_world_camera: Array) -> str:
    """Return one line of a trajectory in TUM's form."""
    return _TUM_LINE % (timestamp, *tum_row(T_world_camera))


def write_trajectory(file: Path, trajectory: Trajectory) -> None:
    """Write the trajectory in TUM's form."""
    write_whole(file, trajectory_text(trajectory).encode())


def read_trajectory(
    file: Path, frame_times: Sequence[float] | Array | None = None, in_time_order: bool = True
) -> Trajectory:
    """Read a trajectory whose header names its columns, as EuRoC's does, or one in TUM's or KITTI's form.

    KITTI's form is known by its 12 columns. It has no timestamps, so it needs `frame_times`, with one for each row.
    Unless the poses are wanted `in_time_order` they keep the file's, which differs after a clock has stepped back.
    """
    table = read_table(file)
    if not (rows := table.rows):
        return NO_POSES
    if (columns := table.find(_TUM_COLUMNS)) is None and table.width == _KITTI_COLUMNS:
        return _kitti_trajectory(file, rows, frame_times)
    for row in rows:
        if len(row.fields) != (table.width if columns else len(_TUM_COLUMNS)):
            raise row.error(f"{len(row.fields)} fields; {_POSE_FORM}")
    columns = columns or table.by_position(_TUM_COLUMNS)
    poses = table.read(columns, _TUM_COLUMNS)
    if (wrong := np.flatnonzero(abs(np.hypot.reduce(poses[:, 4:], axis=1) - 1) > _QUATERNION_NORM_TOLERANCE)).size:
        raise rows[wrong[0]].error(f"its quaternion is not of length 1; {_POSE_FORM}")
    if not table.columns and _may_have_w_first(poses[0]):
        logging.getLogger("ptam_robot").warning(
            "%s: it has no header, so its quaternions are taken as qx qy qz qw; if w comes first, as in EuRoC's files, "
            "add the line `# timestamp tx ty tz qw qx qy qz`",
            file,
        )
    if (seconds := table.seconds(columns[0])) is None:
        seconds = in_seconds(poses[:, 0], sparse=True)
    order = np.argsort(seconds, kind="stable") if in_time_order else slice(None)
    return Trajectory(seconds[order], from_tum(poses[order, 1:]))


def _may_have_w_first(first: Array) -> bool:
    """Return whether a first row begins unturned with w first, or has EuRoC's nanoseconds and is not clearly TUM's."""
    return first[4] == 1 or (first[0] > _MIN_NANOSECOND_DATE and first[7] != 1)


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
