"""Image files."""

import re
from pathlib import Path

import cv2
import numpy as np

from ptam_robot.arrays import Array

_SUFFIXES = (".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")


def is_image_name(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def list_images(folder: Path) -> list[Path]:
    """In natural order, so that 2.png comes before 10.png and 1.25.png before 1.5.png."""

    def order(file: Path) -> list[str | float]:
        parts = re.split(r"(\d+)", file.stem.lower())
        if re.fullmatch(r"\d+\.\d+", file.stem):
            return ["", int(parts[1]), "", float("0." + parts[3])]
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return sorted((f for f in files if is_image_name(f.name) and not f.name.startswith(".")), key=order)


def read_grey(file: Path) -> Array | None:
    """An 8-bit grey image, or None if the file is missing or damaged."""
    try:
        data = file.read_bytes()
    except (OSError, ValueError):
        return None
    # libjpeg would fill the rest of a cut file with grey, and only warn.
    if not data or (data.startswith(b"\xff\xd8") and data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda")):
        return None
    try:
        return cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION)
    except cv2.error:
        return None


def write_image(file: Path, image: Array) -> None:
    file.write_bytes(cv2.imencode(file.suffix, image)[1].tobytes())
