"""The TUM RGB-D layout: `rgb.txt` lists timestamps and images."""

from pathlib import Path

from ptam_robot.sources.listing import Listing, read_index


def list_tum(folder: Path) -> Listing | None:
    if not (folder / "rgb.txt").is_file():
        return None
    return Listing(*read_index(folder / "rgb.txt", folder), calibration={})
