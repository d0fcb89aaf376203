"""Reads all samples of a bag's wheels, gyro or IMU."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ptam_robot.io.recordings.ros.bag_file import BagFile
from ptam_robot.io.recordings.ros.messages import (
    NO_ACCELERATIONS,
    NO_RATES,
    Message,
    acceleration_row,
    gyro_row,
    imu_row,
    odometry_row,
    timestamp_of,
)
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# An accelerometer's own samples are not interpolated across a longer gap than this.
_MAX_ACCELERATION_GAP_S = 0.1


def read_odometry(bag: BagFile, topic: str, T_child_base: Array | None) -> Array:
    """Return the rows of the base's pose. The messages give that of their child frame, which may lie beside it."""
    table = _rows(bag, topic, odometry_row, 3)
    if T_child_base is not None and T_child_base[2, 2] > 0:
        (x, y), cos, sin = T_child_base[:2, 3], np.cos(table[:, 3]), np.sin(table[:, 3])
        table[:, 1] += cos * x - sin * y
        table[:, 2] += sin * x + cos * y
        table[:, 3] += math.atan2(T_child_base[1, 0], T_child_base[0, 0])
    return table


def read_gyro(bag: BagFile, topic: str) -> Array:
    if len(table := _rows(bag, topic, gyro_row, 3)) == 0:
        raise InputError(f"{bag.path}, {topic}: {NO_RATES}")
    return table


def read_imu(bag: BagFile, topics: Mapping[str, str]) -> Array:
    """Return the IMU's rows. Accelerations that have a topic of their own are interpolated at the turn rates' times."""
    if "accelerometer" in topics:
        rates, forces = read_gyro(bag, topics["imu"]), _rows(bag, topics["accelerometer"], acceleration_row, 3)
        forces = forces[np.argsort(forces[:, 0])]
        gaps = np.diff(forces[:, 0], prepend=-np.inf, append=np.inf)
        rates = rates[gaps[np.searchsorted(forces[:, 0], rates[:, 0], "right")] < _MAX_ACCELERATION_GAP_S]
        table = np.column_stack([rates, *(np.interp(rates[:, 0], forces[:, 0], axis) for axis in forces.T[1:])])
    else:
        table = _rows(bag, topics["imu"], imu_row, 6)
    if len(table) == 0:
        raise InputError(f"{bag.path}, {topics['imu']}: {NO_ACCELERATIONS}")
    return table


def _rows(bag: BagFile, topic: str, values: Callable[[Message], tuple[float, ...]], count: int) -> Array:
    """Return the timestamp and the `count` values of each message, without those that are not finite."""
    rows = ((timestamp_of(message, recorded_s), *values(message)) for _, recorded_s, message in bag.messages([topic]))
    return np.fromiter((row for row in rows if all(map(math.isfinite, row))), np.dtype((float, 1 + count)))
