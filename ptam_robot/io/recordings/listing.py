"""What the reader of each dataset layout returns, and the helpers that those readers share."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptam_robot.io.columns import SplitStamp, parse_header
from ptam_robot.io.images import is_image_name
from ptam_robot.io.recordings.clock import in_seconds, in_stated_unit
from ptam_robot.io.recordings.footage import DepthFiles, DepthNotes
from ptam_robot.io.rigs.calibration import Calibration
from ptam_robot.io.text import is_number, read_log_lines, read_text
from ptam_robot.io.timeline import nearest_times
from ptam_robot.io.units import TIMES
from ptam_robot.kernels.arrays import Array

# A left and a right image form a pair if their timestamps are closer than this. It allows for jitter in the stamps, and
# is well below the time between two frames.
MAX_STEREO_GAP_S = 0.003


class MotionSource(NamedTuple):
    """The wheel odometry, the gyro or the IMU of a recording, which is read only on request."""

    path: Path
    read: Callable[[], Array]  # the reader of its rows, with the columns of the sensor's CSV file
    axes_known: bool = True  # false for a gyro or an IMU with axes of its own that the source does not give
    topic: str = ""


class Listing(NamedTuple):
    """The image files of a dataset, with whatever timestamps, calibration and other sensors it has."""

    layout: str  # its name, for the user
    files: list[Path]
    timestamps: list[float] | None  # seconds
    calibration: Calibration  # empty if the dataset carries none
    right: list[Path | None] | None = None  # the right image of each file, where it has one
    motion: Mapping[str, MotionSource] = {}  # by sensor
    depth: DepthFiles | None = None
    depth_notes: DepthNotes = DepthNotes()


def pair_by_time(timestamps: list[float], files: list[Path], file_timestamps: list[float]) -> list[Path | None]:
    """Return for each of the `timestamps` the file that was taken at the same moment, or None if there is none."""
    if not files:
        return [None] * len(timestamps)
    nearest, gap_s = nearest_times(np.array(file_timestamps), np.array(timestamps))
    return [files[index] if gap < MAX_STEREO_GAP_S else None for index, gap in zip(nearest, gap_s, strict=True)]


def without_untimed_last(files: list[Path], times_file: Path, count: int) -> list[Path]:
    """Leave out the last of the files that are named by their line, if a power cut has torn that line."""
    is_untimed = bool(files) and files[-1].stem.isdecimal() and int(files[-1].stem) == count
    return files[:-1] if is_untimed and not read_text(times_file).endswith("\n") else files


def read_index(file: Path, folder: Path) -> tuple[list[Path], list[float]]:
    """Read a file of `timestamp name` or `name timestamp` rows, and return the images' paths and times in seconds.

    The names are relative to `folder`.
    """
    files: list[Path] = []
    timestamps, unit_s, split = [], None, None
    for row, is_comment in read_log_lines(file):
        name_column = next((index for index, field in enumerate(row.fields) if is_image_name(field)), None)
        if is_comment or (name_column is None and not files and not is_number(row.fields[0])):
            if not files:  # This is a title or a header.
                columns = parse_header([field.lower() for field in row.fields])
                unit_s = next((TIMES.get(c.unit) for c in columns if c.quantity == "timestamp"), unit_s)
                split = SplitStamp.among(columns) or split
            continue
        if name_column is None or len(row.fields) < 2:
            raise row.error("it lacks a timestamp or an image's name; complete or remove the line")
        if split and len(row.fields) > max(2, split.whole, split.fraction):
            timestamps.append(row.number(split.whole) + round(row.number(split.fraction) * split.unit_s, 6))
            unit_s, stamp_fields = 1.0, 2
        else:
            timestamps.append(row.number(0 if name_column else 1))
            stamp_fields = 1
        # Spaces in a name may have split it.
        name = " ".join(row.fields[min(name_column, stamp_fields) : name_column + 1])
        files.append(folder / name.replace("\\", "/"))
    seconds = in_stated_unit(np.array(timestamps), unit_s, file)
    return files, (in_seconds(np.array(timestamps)) if seconds is None else seconds).tolist()
