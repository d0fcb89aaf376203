"""What each dataset layout yields."""

from pathlib import Path
from typing import Any, NamedTuple

from ptam_robot.sources.text import read_numbered_rows


class Listing(NamedTuple):
    files: list[Path]
    timestamps: list[float] | None  # seconds
    calibration: dict[str, Any]  # in the rig file's terms; empty if the dataset carries none


def read_index(file: Path, folder: Path, per_second: float = 1.0) -> tuple[list[Path], list[float]]:
    """A file of `timestamp name` rows, with names relative to `folder`."""
    rows = read_numbered_rows(file, columns=2)
    timestamps = [row.number(0) / per_second for row in rows]
    for row in rows:
        if len(row.fields) < 2:
            raise row.error("no file name follows the timestamp; complete or remove the line")
    return [folder / row.fields[1].replace("\\", "/") for row in rows], timestamps
