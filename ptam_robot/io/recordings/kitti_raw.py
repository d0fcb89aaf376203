"""The KITTI raw layout, rectified: the grey or else the colour cameras and `oxts/`, with the calibration nearby."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.io.images import list_images
from ptam_robot.io.recordings.listing import Listing, MotionSource, without_untimed_last
from ptam_robot.io.rigs.calibration import Calibration
from ptam_robot.io.rigs.sections import invert, projection_centre
from ptam_robot.io.rigs.text_formats import kitti_entry, read_kitti_calibration, read_kitti_table
from ptam_robot.io.text import read_log_lines, read_rows
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import mount_at
from ptam_robot.support.errors import InputError

# The IMU of KITTI's car is this high above the road.
_IMU_HEIGHT_M = 0.93
# In an OXTS record, these columns hold the forward speed (vf) and the rates about forward, left and up (wf, wl, wu).
_SPEED_COLUMN = 8
_RATE_COLUMNS = (20, 21, 22)


def list_kitti_raw(folder: Path) -> Listing | None:
    """List a recording in the KITTI raw layout, or return None if the folder has another layout."""
    left = folder / f"image_0{_left_camera(folder)}"
    if not (left / "data").is_dir():
        return None
    files, timestamps = _timed(list_images(left / "data"), left / "timestamps.txt")
    right_by_stem = {file.stem: file for file in list_images(folder / f"image_0{_left_camera(folder) + 1}/data")}
    motion = {}
    if (folder / "oxts/data").is_dir():
        motion = {
            name: MotionSource(folder / "oxts", partial(read, folder / "oxts"))
            for name, read in (("odometry", _odometry), ("gyro", _gyro))
        }
    right = [right_by_stem.get(file.stem) for file in files]
    return Listing("the KITTI raw layout", files, timestamps, _calibration(folder), right, motion)


def _left_camera(folder: Path) -> int:
    """Return the number of the left camera in use, which is the grey one if the recording has it."""
    return 2 if (folder / "image_02/data").is_dir() and not (folder / "image_00/data").is_dir() else 0


def _timed(data_files: list[Path], file: Path) -> tuple[list[Path], list[float]]:
    """Return the data files, and their times in seconds. A data file's name is the number of its line in `file`."""
    times = []
    for row in (row for row, is_comment in read_log_lines(file) if not is_comment):
        try:
            times.append(np.datetime64("T".join(row.fields), "ns").astype(np.int64) / 1e9)
        except ValueError:
            raise row.error("this is no date and time; write it as 2011-09-26 13:04:32.351950336") from None
    data_files = without_untimed_last(data_files, file, len(times))
    if not all(path.stem.isdecimal() and int(path.stem) < len(times) for path in data_files):
        raise InputError(f"{file}: {len(times)} timestamps do not cover the files beside it; give one line for each")
    return data_files, [float(times[int(path.stem)]) for path in data_files]


def read_oxts(folder: Path, columns: Sequence[int]) -> Array:
    """Read the `oxts` folder of the GPS and IMU. Each row holds a sample's time and then its `columns`."""
    files, times = _timed(sorted((folder / "data").glob("[0-9]*.txt")), folder / "timestamps.txt")
    table = []
    for time, file in zip(times, files, strict=True):
        row = next(read_rows(file), None)
        if row is None or len(row.fields) <= max(_RATE_COLUMNS):
            raise InputError(f"{file}: it is no line of 30 numbers; restore it, or pass --sensors camera,stereo")
        table.append([time, *map(row.number, columns)])
    return np.reshape(table, (-1, 1 + len(columns)))


def _gyro(folder: Path) -> Array:
    """Return rows of the time and the angular rates about the car's forward, left and up axes."""
    return read_oxts(folder, _RATE_COLUMNS)


def _odometry(folder: Path) -> Array:
    """Return rows of time, x, y and yaw, by dead reckoning from the forward speed and the yaw rate.

    Both are integrated by the trapezoidal rule, and each step is taken along the heading at its middle.
    """
    time, speed, rate = read_oxts(folder, (_SPEED_COLUMN, _RATE_COLUMNS[2])).T
    travel, turn = (np.append(0, np.diff(time) * (v[1:] + v[:-1]) / 2)[: len(time)] for v in (speed, rate))
    yaw = np.cumsum(turn)
    return np.column_stack(
        [time, np.cumsum(travel * np.cos(yaw - turn / 2)), np.cumsum(travel * np.sin(yaw - turn / 2)), yaw]
    )


def T_imu_camera(folder: Path) -> Array | None:
    """Return the pose of the rectified left camera in the IMU's axes, or None if a calibration file is missing."""
    place = _calibration_folder(folder)
    files = [place / "calib_velo_to_cam.txt", place / "calib_imu_to_velo.txt"] if place else []
    if place is None or not all(file.is_file() for file in files):
        return None
    [R_rectify] = _read_entries(place / "calib_cam_to_cam.txt", {"R_rect_00": 9})
    T_camera_lidar, T_lidar_imu = [
        make_pose(R.reshape(3, 3), t) for R, t in (_read_entries(file, {"R": 9, "T": 3}) for file in files)
    ]
    T_imu_grey = invert(make_pose(R_rectify.reshape(3, 3), np.zeros(3)) @ T_camera_lidar @ T_lidar_imu)
    if _left_camera(folder) == 0:
        return T_imu_grey
    [P] = _read_entries(place / "calib_cam_to_cam.txt", {"P_rect_02": 12})
    return T_imu_grey @ make_pose(np.eye(3), projection_centre(P))


def _calibration_folder(folder: Path) -> Path | None:
    """Return the folder with the calibration files, which is the recording's own or its parent, or else None."""
    return next(
        (place for place in (folder, folder.resolve().parent) if (place / "calib_cam_to_cam.txt").is_file()), None
    )


def _calibration(folder: Path) -> Calibration:
    """Return the rig's values. The mount is that of a robot whose origin is on the road under the IMU."""
    if (place := _calibration_folder(folder)) is None:
        return Calibration()
    file = place / "calib_cam_to_cam.txt"
    calibration = read_kitti_calibration(file, _left_camera(folder))._replace(origin=str(file))
    if (T_robot_camera := T_imu_camera(folder)) is not None:
        T_robot_camera[2, 3] += _IMU_HEIGHT_M
        return calibration.adding({"mount": asdict(mount_at(T_robot_camera))})
    return calibration


def _read_entries(file: Path, counts: dict[str, int]) -> list[Array]:
    """Return the entries of a calibration file that `counts` names, each checked to have that many numbers."""
    table = read_kitti_table(file)
    return [kitti_entry(table, key, count, file) for key, count in counts.items()]
