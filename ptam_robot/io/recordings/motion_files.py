"""`odometry.csv` and `gyro.csv`, checked against the images that they go with."""

from pathlib import Path

import numpy as np

from ptam_robot.estimation.registry import sampled_sensors
from ptam_robot.io.recordings.clock import to_image_clock
from ptam_robot.io.recordings.listing import MotionSource
from ptam_robot.io.text import read_columns, read_numeric_table
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError


def sample_columns(sensor: str) -> tuple[str, ...]:
    """Return the names of the columns in a sensor's CSV file."""
    return ("timestamp", *sampled_sensors()[sensor].columns)


def motion_file(file: Path, sensor: str) -> MotionSource:
    return MotionSource(file, lambda: _table(file, sample_columns(sensor)))


def read_motion(source: MotionSource, sensor: str, span: tuple[float, float], height_m: float) -> Array:
    """(N, 4) samples in the order of `sample_columns`, without those whose timestamps do not advance."""
    file, table = source.path, source.read()
    table = table[table[:, 0] > np.maximum.accumulate(np.append(-np.inf, table[:-1, 0]))]
    if len(table) < 2:
        raise InputError(f"{file}: it holds fewer than two samples; give rows of {','.join(sample_columns(sensor))}")
    if (seconds := to_image_clock(table[:, 0], *span)) is None:
        raise InputError(
            f"{file}: its {sensor}'s clock runs from {table[0, 0]:.3f} to {table[-1, 0]:.3f} and the images' from "
            f"{span[0]:.3f} to {span[1]:.3f}; give seconds on the images' clock, or leave it out of --sensors"
        )
    table[:, 0] = seconds
    table = table[np.diff(seconds, prepend=-np.inf) > 0]
    try:
        sampled_sensors()[sensor].check_units(table, height_m)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return table


def _table(file: Path, names: tuple[str, ...]) -> Array:
    header, rows = read_numeric_table(file)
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
