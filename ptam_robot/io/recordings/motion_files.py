"""Reading the samples of sensors, as in `odometry.csv` and `imu.csv`, and checking their clock and units."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

import numpy as np

from ptam_robot.io.columns import Table, read_table
from ptam_robot.io.recordings.clock import to_image_clock
from ptam_robot.io.recordings.footage import Footage
from ptam_robot.io.recordings.listing import MotionSource
from ptam_robot.io.recordings.steady_time import outlasts, steadied
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.registry import sampled_sensors
from ptam_robot.sensors.clock import SLACK_S, Clock, ClockLog
from ptam_robot.support.errors import InputError

# Odometry may give its heading as a quaternion, as a table of ROS's messages does.
_POSE_COLUMNS = ("timestamp", "x", "y", "qx", "qy", "qz", "qw")


def sample_columns(sensor: str) -> tuple[str, ...]:
    """Return the names of the columns in a sensor's CSV file."""
    return ("timestamp", *sampled_sensors()[sensor].columns)


def motion_file(file: Path, sensor: str) -> MotionSource:
    """Return a source that reads the sensor's samples from a CSV file when asked."""
    return MotionSource(file, lambda: read_samples(file, sensor))


def read_motion(source: MotionSource, sensor: str, footage: Footage, log: ClockLog, height_m: float) -> Array:
    """Read a sensor's samples as rows of `sample_columns`, with their times in steady seconds on the images' clock.

    The `log` is told of stamps that are left out, and of a clock that steps. `height_m` is the camera's height, or 0 if
    it is unknown, and serves to check that the units are plausible.
    """
    file, rows, span = source.path, source.read(), footage.span()
    table = _without_repeats(rows)
    if len(table) >= 2:
        if (seconds := to_image_clock(table[:, 0], *span)) is None:
            raise InputError(
                f"{file}: its {sensor}'s clock runs from {table[0, 0]:.3f} to {table[-1, 0]:.3f} and the images' from "
                f"{span[0]:.3f} to {span[1]:.3f}; give seconds on the images' clock, or leave it out of --sensors"
            )
        if len(rows) >= 2 * len(table) and (seconds == seconds.round()).all():
            raise InputError(
                f"{file}: its rows share stamps of whole seconds, so the fractions are missing; "
                "give them in the timestamp, or name the two columns secs and nsecs"
            )
        table[:, 0] = seconds
        table = _on_steady_time(_without_repeats(table), Clock(sensor, log), footage)  # The conversion has rounded.
    if len(table) < 2:
        raise InputError(f"{file}: it holds fewer than two samples; give rows of {','.join(sample_columns(sensor))}")
    try:
        sampled_sensors()[sensor].check_units(table, height_m)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return table


def _without_repeats(table: Array) -> Array:
    """Leave out the rows that repeat the stamp before them, as many drivers' do."""
    return table[np.diff(table[:, 0], prepend=-np.inf) != 0]


def _on_steady_time(table: Array, clock: Clock[int], footage: Footage) -> Array:
    stamps = table[:, 0]
    if ((steps_s := np.diff(stamps)) > 0).all() and (steps_s <= SLACK_S).all():
        return table
    (first_s, last_s), frames = footage.span(), footage.lazy_frames()  # They are read only as far as a long leap.

    def is_step(clock: Clock[int]) -> bool:
        if outlasts(clock.leap_s, stamps[-1] + clock.offset_s - last_s):
            return True
        # If the images leap too, the clock that stamps both was set. If they go on, a robot that stood fell silent.
        start, end = clock.stamp + SLACK_S, clock.held[0][0] - SLACK_S
        later = (frame.timestamp for frame in frames if frame.timestamp > start)
        return clock.is_long_leap and first_s < start and next(later, start) > end

    times, rows = zip(*steadied(zip(stamps.tolist(), count()), clock, is_step), strict=True)
    return np.column_stack([times, table[list(rows), 1:]])


def read_samples(file: Path, sensor: str, may_have_more: bool = False) -> Array:
    """Read a sensor's columns: by their names if the header has them all, and otherwise by their positions.

    Unless the file `may_have_more`, further columns without known names are an error.
    """
    table, names = read_table(file), sample_columns(sensor)
    if sensor == "gyro" and table.find(names) is None and table.width == len(names):
        table = table.renamed({axis: f"w{axis}" for axis in "xyz"})
    if sensor == "odometry" and table.find(names) is None and table.find(_POSE_COLUMNS):
        time, x, y, qx, qy, qz, qw = _read_in_seconds(table, _POSE_COLUMNS).T
        with np.errstate(all="ignore"):
            return np.column_stack([time, x, y, np.arctan2(2 * (qw * qz + qx * qy), qw**2 + qx**2 - qy**2 - qz**2)])
    if table.find(names) is None and table.rows:
        if table.width < len(names):
            raise InputError(
                f"{file}: a column is missing, as it has only {table.width} columns; give {','.join(names)}"
            )
        if table.width > len(names) and not may_have_more:
            raise InputError(f"{file}: its columns are not known; name them {','.join(names)}")
    return _read_in_seconds(table, names)


def _read_in_seconds(table: Table, names: Sequence[str]) -> Array:
    """Return the named columns. The timestamps are in seconds if the header states their unit."""
    if not table.rows:
        return np.zeros((0, len(names)))
    indices = table.find(names) or table.by_position(names)
    samples = table.read(indices, names)
    if (seconds := table.seconds(indices[0])) is not None:
        samples[:, 0] = seconds
    return samples
