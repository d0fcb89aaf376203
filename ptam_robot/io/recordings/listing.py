"""What each dataset layout yields."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptam_robot.io.images import is_image_name
from ptam_robot.io.recordings.clock import in_seconds
from ptam_robot.io.text import is_number, read_rows
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.timeline import nearest_times

SAME_MOMENT_S = 0.003


class MotionSource(NamedTuple):
    path: Path
    read: Callable[[], Array]  # rows as odometry.csv or gyro.csv has them
    axes_known: bool = True


class Listing(NamedTuple):
    files: list[Path]
    timestamps: list[float] | None  # seconds
    calibration: dict[str, Any]  # in the rig file's terms; empty if the dataset carries none
    right: list[Path | None] | None = None  # for each file
    motion: Mapping[str, MotionSource] = {}  # by sensor


def paired(timestamps: list[float], files: list[Path], their_timestamps: list[float]) -> list[Path | None]:
    """For each timestamp, the file that was taken at the same moment."""
    if not files:
        return [None] * len(timestamps)
    nearest, gap_s = nearest_times(np.array(their_timestamps), np.array(timestamps))
    return [files[index] if gap < SAME_MOMENT_S else None for index, gap in zip(nearest, gap_s, strict=True)]


def read_index(file: Path, folder: Path) -> tuple[list[Path], list[float]]:
    """A file of `timestamp name` rows, with names relative to `folder`."""
    files: list[Path] = []
    timestamps = []
    for row in read_rows(file):
        named = next((index for index, field in enumerate(row.fields) if is_image_name(field)), None)
        if named is None and not files and not is_number(row.fields[0]):
            continue  # a title or a header
        if named is None or len(row.fields) < 2:
            raise row.error("it lacks a timestamp or an image's name; complete or remove the line")
        timestamps.append(row.number(0 if named else 1))
        name = " ".join(row.fields[min(named, 1) : named + 1])  # its spaces may have split it
        files.append(folder / name.replace("\\", "/"))
    return files, in_seconds(np.array(timestamps)).tolist()
