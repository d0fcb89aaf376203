"""`odometry.csv` and `gyro.csv`, checked against the images that they go with."""

from pathlib import Path

import numpy as np

from ptam_robot.io.recordings.clock import on_clock
from ptam_robot.io.recordings.listing import MotionSource
from ptam_robot.io.text import read_columns, read_numbered_rows
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

COLUMNS = {"odometry": ("timestamp", "x", "y", "yaw"), "gyro": ("timestamp", "wx", "wy", "wz")}
_FASTEST_HEIGHTS_S = 35.0  # a car at 200 km/h
_FASTEST_RAD_S = 8.0


def motion_file(file: Path, sensor: str) -> MotionSource:
    return MotionSource(file, lambda: _table(file, COLUMNS[sensor]))


def read_motion(source: MotionSource, sensor: str, span: tuple[float, float], height_m: float) -> Array:
    """(N, 4) samples in the order of `COLUMNS`, without those whose timestamps do not advance."""
    file, table = source.path, source.read()
    table = table[table[:, 0] > np.maximum.accumulate(np.append(-np.inf, table[:-1, 0]))]
    if len(table) < 2:
        raise InputError(f"{file}: it holds fewer than two samples; give rows of {','.join(COLUMNS[sensor])}")
    if (seconds := on_clock(table[:, 0], *span)) is None:
        raise InputError(
            f"{file}: its {sensor}'s clock runs from {table[0, 0]:.3f} to {table[-1, 0]:.3f} and the images' from "
            f"{span[0]:.3f} to {span[1]:.3f}; give seconds on the images' clock, or leave it out of --sensors"
        )
    table[:, 0] = seconds
    table = table[np.diff(seconds, prepend=-np.inf) > 0]
    if sensor == "odometry":
        _check_wheels(file, table, height_m)
    elif (rate := np.percentile(np.linalg.norm(table[:, 1:], axis=1), 99)) > _FASTEST_RAD_S:
        raise InputError(f"{file}: its rates reach {rate:.0f}, so its units are wrong; give rad/s, not degrees")
    return table


def _table(file: Path, names: tuple[str, ...]) -> Array:
    header, rows = read_numbered_rows(file)
    named = set(names) <= set(header)
    if rows and not named and len(rows[0].fields) != len(names):
        raise InputError(f"{file}: its columns are not known; name them {','.join(names)}")
    if (
        not named
        and len(header) == len(names)
        and any(name in header and header.index(name) != index for index, name in enumerate(names))
    ):
        raise InputError(f"{file}: its columns are {','.join(header)}; name them {','.join(names)}")
    indices = [header.index(name) for name in names] if named else range(len(names))
    return read_columns(file, indices, rows)


def _check_wheels(file: Path, table: Array, height_m: float) -> None:
    # Over several samples, so that a burst of close timestamps is not a burst of speed.
    samples = table[:: max(round(0.1 / np.median(np.diff(table[:, 0]))), 1)]
    if len(samples) < 3:
        return
    elapsed, dx, dy, turn = np.diff(samples, axis=0).T
    travel, heading = np.hypot(dx, dy), samples[:-1, 3] + ((turn + np.pi) % (2 * np.pi) - np.pi) / 2
    speeds = (travel / elapsed)[travel > 0]
    if len(speeds) > 3 and (speed := np.percentile(speeds, 75)) > _FASTEST_HEIGHTS_S * height_m:
        raise InputError(f"{file}: the robot moves {speed:.0f} a second, so its units are wrong; give metres")
    driving = travel > 0.3 * np.percentile(travel, 90)
    sideways = np.abs(dy * np.cos(heading) - dx * np.sin(heading))[driving] > 0.5 * travel[driving]
    spinning = (np.abs(turn) / elapsed > _FASTEST_RAD_S) & (np.abs(np.abs(turn) - 2 * np.pi) > 1)
    if np.abs(table[:, 3]).max() > 2 * np.pi + 0.1 and (spinning.sum() > 3 or sideways.sum() > 0.3 * driving.sum()):
        raise InputError(f"{file}: its yaw reaches {np.abs(table[:, 3]).max():.0f}; give it in radians, not degrees")
