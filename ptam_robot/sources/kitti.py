"""The KITTI odometry layout: `image_0/` (or the colour `image_2/`), `times.txt` and `calib.txt`."""

from pathlib import Path
from typing import Any

from ptam_robot.errors import InputError
from ptam_robot.sources.images import list_images, read_grey
from ptam_robot.sources.listing import Listing
from ptam_robot.sources.text import read_numbered_rows, read_rows


def list_kitti(folder: Path) -> Listing | None:
    for camera in (0, 2):
        if (folder / f"image_{camera}").is_dir():
            files = list_images(folder / f"image_{camera}")
            return Listing(
                files, _times(folder / "times.txt", files), _calibration(folder / "calib.txt", camera, files)
            )
    return None


def _times(file: Path, images: list[Path]) -> list[float] | None:
    if not file.exists():
        return None
    times = [row.number(0) for row in read_numbered_rows(file)[1]]
    if len(times) == len(images):
        return times
    # An image is named after its line, so a missing one must not shift the rest.
    if all(image.stem.isdecimal() and int(image.stem) < len(times) for image in images):
        return [times[int(image.stem)] for image in images]
    raise InputError(f"{file}: {len(times)} timestamps for {len(images)} images; give one line for each image")


def _calibration(file: Path, camera: int, images: list[Path]) -> dict[str, Any]:
    if not file.exists():
        return {}
    row = next((row for row in read_rows(file) if row.fields[0].rstrip(":").upper() == f"P{camera}"), None)
    if row is None or len(row.fields) != 13:
        raise InputError(f"{file}: no line of `P{camera}:` and 12 numbers; restore the dataset's calibration file")
    lens: dict[str, Any] = {"model": "pinhole", "intrinsics": [row.number(index) for index in (1, 6, 3, 7)]}
    # KITTI states no image size.
    first = next((image for image in map(read_grey, images) if image is not None), None)
    return {"camera": lens if first is None else {**lens, "size": first.shape[::-1]}}
