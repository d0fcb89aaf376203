"""The KITTI raw layout, rectified: `image_00/`, `image_01/` and `oxts/`, with the calibration in it or above it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.io.images import list_images
from ptam_robot.io.recordings.listing import Listing, MotionSource
from ptam_robot.io.rigs.plain import kitti, kitti_entry, kitti_table
from ptam_robot.io.text import read_rows
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import mount_at
from ptam_robot.support.errors import InputError

_IMU_HEIGHT_M = 0.93
_SPEED, _RATES = 8, (20, 21, 22)  # vf; wf, wl, wu


def list_kitti_raw(folder: Path) -> Listing | None:
    if not (folder / "image_00/data").is_dir():
        return None
    files = list_images(folder / "image_00/data")
    others = {file.stem: file for file in list_images(folder / "image_01/data")}
    motion = {}
    if (folder / "oxts/data").is_dir():
        motion = {
            name: MotionSource(folder / "oxts", partial(read, folder / "oxts"))
            for name, read in (("odometry", _odometry), ("gyro", _gyro))
        }
    timestamps = _times(folder / "image_00/timestamps.txt", files)
    return Listing(files, timestamps, _calibration(folder), [others.get(file.stem) for file in files], motion)


def _times(file: Path, numbered: list[Path]) -> list[float]:
    """Each file is named after its line."""
    times = []
    for row in read_rows(file):
        try:
            times.append(np.datetime64("T".join(row.fields), "ns").astype(np.int64) / 1e9)
        except ValueError:
            raise row.error("this is no date and time; write it as 2011-09-26 13:04:32.351950336") from None
    if not all(path.stem.isdecimal() and int(path.stem) < len(times) for path in numbered):
        raise InputError(f"{file}: {len(times)} timestamps do not cover the files beside it; give one line for each")
    return [float(times[int(path.stem)]) for path in numbered]


def read_oxts(folder: Path, columns: Sequence[int]) -> Array:
    """Rows of the time and these columns."""
    files, table = sorted((folder / "data").glob("[0-9]*.txt")), []
    for time, file in zip(_times(folder / "timestamps.txt", files), files, strict=True):
        row = next(read_rows(file), None)
        if row is None or len(row.fields) <= max(_RATES):
            raise InputError(f"{file}: it is no line of 30 numbers; restore it, or pass --sensors camera,stereo")
        table.append([time, *map(row.number, columns)])
    return np.reshape(table, (-1, 1 + len(columns)))


def _gyro(folder: Path) -> Array:
    return read_oxts(folder, _RATES)


def _odometry(folder: Path) -> Array:
    """The speed, steered by the gyro."""
    time, speed, rate = read_oxts(folder, (_SPEED, _RATES[2])).T
    travel, turn = (np.append(0, np.diff(time) * (v[1:] + v[:-1]) / 2)[: len(time)] for v in (speed, rate))
    yaw = np.cumsum(turn)
    return np.column_stack(
        [time, np.cumsum(travel * np.cos(yaw - turn / 2)), np.cumsum(travel * np.sin(yaw - turn / 2)), yaw]
    )


def T_imu_camera(folder: Path) -> Array | None:
    home = _home(folder)
    files = [home / "calib_velo_to_cam.txt", home / "calib_imu_to_velo.txt"] if home else []
    if home is None or not all(file.is_file() for file in files):
        return None
    [rectify] = _numbers(home / "calib_cam_to_cam.txt", {"R_rect_00": 9})
    steps = [make_pose(R.reshape(3, 3), t) for R, t in (_numbers(file, {"R": 9, "T": 3}) for file in files)]
    return invert(make_pose(rectify.reshape(3, 3), np.zeros(3)) @ steps[0] @ steps[1])


def _home(folder: Path) -> Path | None:
    return next((home for home in (folder, folder.resolve().parent) if (home / "calib_cam_to_cam.txt").is_file()), None)


def _calibration(folder: Path) -> dict[str, Any]:
    if (home := _home(folder)) is None:
        return {}
    calibration = kitti(home / "calib_cam_to_cam.txt")
    if (T_robot_camera := T_imu_camera(folder)) is not None:
        T_robot_camera[2, 3] += _IMU_HEIGHT_M
        mount = mount_at(T_robot_camera)
        calibration["mount"] = {"position": mount.position, "rpy_deg": mount.rpy_deg}
    return calibration


def _numbers(file: Path, counts: dict[str, int]) -> list[Array]:
    table = kitti_table(file)
    return [kitti_entry(table, key, count, file) for key, count in counts.items()]
