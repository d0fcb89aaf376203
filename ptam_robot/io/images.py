"""Image files."""

import io
import re
import warnings
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from ptam_robot.kernels.arrays import Array
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError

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


class Depth:
    """Brings one camera's 16-bit images to 8. Many use only 10 or 12 of the bits, and all frames must scale alike."""

    def __init__(self) -> None:
        self._bits = 8

    def reduce(self, image: Array) -> Array:
        if image.dtype == np.uint16 and self._bits < 16 and (used := int(image.max()).bit_length()) > self._bits:
            low = image & 255
            widened = not low.any() or (low == image >> 8).all()  # from 8 bits, however dark
            self._bits = 16 if widened else used + used % 2
        return (image >> (self._bits - 8)).astype(np.uint8) if image.dtype == np.uint16 else image


def check_size(width: int, height: int, name: object) -> None:
    if max(width, height) > limits.IMAGE_SIDE_PX:
        raise InputError(
            f"{name}: the image is larger than the limit of {limits.IMAGE_SIDE_PX} pixels a side; scale it down"
        )


def read_grey(file: Path, depth: Depth | None = None) -> Array | None:
    """An 8-bit grey image, or None if the file is missing or damaged."""
    try:
        data = file.read_bytes()
    except (OSError, ValueError):
        return None
    return decode_grey(data, file, depth)


def decode_grey(data: bytes, name: object, depth: Depth | None = None) -> Array | None:
    # libjpeg would fill the rest of a cut file with grey, and only warn.
    if not data or (data.startswith(b"\xff\xd8") and data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda")):
        return None
    try:  # the header alone, since a small file can unpack to gigabytes
        with warnings.catch_warnings(action="ignore"):
            size = Image.open(io.BytesIO(data)).size
    except Image.DecompressionBombError:
        size = (limits.IMAGE_SIDE_PX + 1, 0)
    except (OSError, ValueError, SyntaxError):
        size = (0, 0)  # OpenCV forgives more
    check_size(*size, name)
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION)
    except cv2.error:
        return None
    if image is None or image.dtype not in (np.uint8, np.uint16):
        return None
    check_size(image.shape[1], image.shape[0], name)
    return (depth or Depth()).reduce(image)


def write_image(file: Path, image: Array) -> None:
    file.write_bytes(cv2.imencode(file.suffix, image)[1].tobytes())
