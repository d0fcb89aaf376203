"""The TUM RGB-D layout: `rgb.txt` lists timestamps and images, and `right.txt` those of a second camera."""

from pathlib import Path

from ptam_robot.sources.listing import Listing, paired, read_index


def list_tum(folder: Path) -> Listing | None:
    if not (folder / "rgb.txt").is_file():
        return None
    files, timestamps = read_index(folder / "rgb.txt", folder)
    right = paired(timestamps, *read_index(folder / "right.txt", folder)) if (folder / "right.txt").is_file() else None
    return Listing(files, timestamps, {}, right)
