"""The KITTI odometry layout: `image_0/` (or the colour `image_2/`), `times.txt` and `calib.txt`."""

from pathlib import Path
from typing import Any

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.errors import InputError
from ptam_robot.sources.clock import in_seconds
from ptam_robot.sources.images import list_images, read_grey
from ptam_robot.sources.listing import Listing
from ptam_robot.sources.text import Row, read_columns, read_rows


def list_kitti(folder: Path) -> Listing | None:
    for camera in (0, 2):
        if (folder / f"image_{camera}").is_dir():
            files = list_images(folder / f"image_{camera}")
            others = {file.stem: file for file in list_images(folder / f"image_{camera + 1}")}
            right = [others.get(file.stem) for file in files] if others else None
            calibration = _calibration(folder / "calib.txt", camera, files, stereo=bool(others))
            return Listing(files, _times(folder / "times.txt", files), calibration, right)
    return None


def read_times(file: Path) -> list[float]:
    return in_seconds(read_columns(file, [0])[:, 0]).tolist()


def T_grey_used(folder: Path) -> Array:
    """The ground truth is for the left grey camera. This is where the camera in use sits in that one's axes."""
    T, file = np.eye(4), folder / "calib.txt"
    if not (folder / "image_0").is_dir() and file.exists() and (row := _projections(file).get("P2")):
        P = np.reshape([row.number(index) for index in range(1, 13)], (3, 4))
        T[:3, 3] = -np.linalg.lstsq(P[:, :3], P[:, 3])[0]
    return T


def _projections(file: Path) -> dict[str, Row]:
    return {row.fields[0].rstrip(":").upper(): row for row in read_rows(file) if len(row.fields) == 13}


def _times(file: Path, images: list[Path]) -> list[float] | None:
    if not file.exists():
        return None
    times = read_times(file)
    if len(times) == len(images):
        return times
    # An image is named after its line, so a missing one must not shift the rest.
    if all(image.stem.isdecimal() and int(image.stem) < len(times) for image in images):
        return [times[int(image.stem)] for image in images]
    raise InputError(f"{file}: {len(times)} timestamps for {len(images)} images; give one line for each image")


def _calibration(file: Path, camera: int, images: list[Path], stereo: bool) -> dict[str, Any]:
    if not file.exists():
        return {}
    rows = _projections(file)
    left, right = rows.get(f"P{camera}"), rows.get(f"P{camera + 1}")
    if left is None:
        raise InputError(f"{file}: no line of `P{camera}:` and 12 numbers; restore the dataset's calibration file")
    lens: dict[str, Any] = {"model": "pinhole", "intrinsics": [left.number(index) for index in (1, 6, 3, 7)]}
    # KITTI states no image size.
    first = next((image for image in map(read_grey, images) if image is not None), None)
    calibration = {"camera": lens if first is None else {**lens, "size": first.shape[::-1]}}
    if stereo and right is not None and left.number(1) > 0:
        calibration["stereo"] = {"position": [(left.number(4) - right.number(4)) / left.number(1), 0, 0]}
    return calibration
