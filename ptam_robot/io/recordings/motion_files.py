"""Reading the samples of sensors, as in `odometry.csv` and `imu.csv`, and checking their clock and units."""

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
    """Return a source that reads the sensor's samples from a CSV file when asked."""
    return MotionSource(file, lambda: _read_table(file, sample_columns(sensor)))


def read_motion(source: MotionSource, sensor: str, span: tuple[float, float], height_m: float) -> Array:
    """Read a sensor's samples as rows of `sample_columns`, with their times in seconds on the images' clock.

    Rows whose timestamps do not advance are left out. `span` is the first and last time of the images. `height_m` is
    the camera's height, or 0 if it is unknown, and serves to check that the units are plausible.
    """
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
    table = table[np.diff(seconds, prepend=-np.inf) > 0]  # The conversion rounds, which can make two times equal.
    try:
        sampled_sensors()[sensor].check_units(table, height_m)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return table


def _read_table(file: Path, names: tuple[str, ...]) -> Array:
    """Read the columns with these `names`: by name if the header has them all, and otherwise by position."""
    header, rows = read_numeric_table(file)
    if set(names) <= set(header):
        return read_columns(file, [header.index(name) for name in names], rows)
    if rows and len(rows[0].fields) < len(names):
        raise InputError(f"{file}: it has only {len(rows[0].fields)} columns; give {','.join(names)}")
    if rows and len(rows[0].fields) > len(names):
        raise InputError(f"{file}: its columns are not known; name them {','.join(names)}")
    # A known name in the wrong place shows that the columns are in another order.
    misplaced = any(name in header and header.index(name) != index for index, name in enumerate(names))
    if len(header) == len(names) and misplaced:
        raise InputError(f"{file}: its columns are {','.join(header)}; name them {','.join(names)}")
    return read_columns(file, range(len(names)), rows)
