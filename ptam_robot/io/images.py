"""Listing, decoding and writing image files. Every image but a depth image is read as 8-bit grey."""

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
    """Return whether a file name has the extension of a supported image format."""
    return name.lower().endswith(_SUFFIXES)


def list_images(folder: Path) -> list[Path]:
    """Return a folder's image files, without hidden ones, or an empty list if there is no such folder.

    The order is natural, so that 2.png comes before 10.png and 1.25.png before 1.5.png. natsort reads either
    all numbers as integers, which breaks the latter, or all as floats, which cannot tell stamps in nanoseconds apart.
    """

    def natural_key(file: Path) -> list[str | float]:
        parts = re.split(r"(\d+)", file.stem.lower())
        if re.fullmatch(r"\d+\.\d+", file.stem):
            return ["", int(parts[1]), "", float("0." + parts[3])]
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return sorted((f for f in files if is_image_name(f.name) and not f.name.startswith(".")), key=natural_key)


class BitDepth:
    """The bit depth of one source, by which its 16-bit images are reduced to 8 bits.

    Many cameras use only 10 or 12 of the 16 bits, and all frames must be scaled alike. The depth is therefore the
    largest that the source has used so far, rounded up to an even number of bits.
    """

    def __init__(self) -> None:
        self._bits = 8

    def reduce(self, image: Array) -> Array:
        """Return the image in 8 bits, after raising the bit depth if this image uses more bits than any before it."""
        if image.dtype == np.uint16 and self._bits < 16 and (used := int(image.max()).bit_length()) > self._bits:
            low_byte = image & 255
            # An 8-bit image that was widened by 256 or 257 has a depth of 16 bits, however dark it is.
            widened = not low_byte.any() or (low_byte == image >> 8).all()
            self._bits = 16 if widened else used + used % 2
        return (image >> (self._bits - 8)).astype(np.uint8) if image.dtype == np.uint16 else image


def check_size(width: int, height: int, name: object) -> None:
    """Raise `InputError` if an image of this size exceeds the limit. `name` identifies it in the message."""
    if max(width, height) > limits.MAX_IMAGE_SIDE_PX:
        raise InputError(
            f"{name}: the image is larger than the limit of {limits.MAX_IMAGE_SIDE_PX} pixels a side; scale it down"
        )


def check_file_size(file: Path) -> int:
    """Return an image file's size in bytes, or raise `InputError` if no image within the limits is that large."""
    if (size := file.stat().st_size) > limits.MAX_IMAGE_MB * 2**20:
        raise InputError(
            f"{file}: the file has {size / 2**20:.0f} MB, and the limit for an image is {limits.MAX_IMAGE_MB} MB; "
            "remove it, or scale it down"
        )
    return size


def _file_bytes(file: Path) -> bytes:
    """Return an image file's content, which is empty if it cannot be read, or is a device or a pipe."""
    try:
        return file.read_bytes() if check_file_size(file) else b""
    except InputError:
        raise
    except (OSError, ValueError):
        return b""


def read_grey(file: Path, depth: BitDepth | None = None) -> Array | None:
    """Return the file's image in 8-bit grey, or None if the file is missing or damaged.

    Pass one `depth` for all frames of a source, so that its 16-bit images are scaled alike.
    """
    return decode_grey(_file_bytes(file), file, depth)


def decode_grey(data: bytes, name: object, depth: BitDepth | None = None) -> Array | None:
    """Decode an image file's bytes to 8-bit grey, or return None if they are damaged.

    An image above the size limit raises `InputError`, in whose message `name` identifies it.
    """
    image = _decode(data, name, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION)
    if image is None or image.dtype not in (np.uint8, np.uint16):
        return None
    return (depth or BitDepth()).reduce(image)


def read_unchanged(file: Path) -> Array | None:
    """Return the file's pixels as they are stored, as a depth image needs, or None if it is missing or damaged."""
    return decode_unchanged(_file_bytes(file), file)


def decode_unchanged(data: bytes, name: object) -> Array | None:
    """Decode like `decode_grey`, but keep the pixels' type and channels."""
    return _decode(data, name, cv2.IMREAD_UNCHANGED)


def _decode(data: bytes, name: object, flags: int) -> Array | None:
    """Decode with OpenCV, since Pillow cuts 16-bit colour to 8 bits and cannot open a TIFF of 64-bit floats."""
    # A JPEG with no end marker after its last scan is truncated. libjpeg would fill the rest with grey, and only warn.
    if not data or (data.startswith(b"\xff\xd8") and data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda")):
        return None
    # The size is first checked from the header alone, since a small file can unpack to gigabytes.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            size = Image.open(io.BytesIO(data)).size
    except Image.DecompressionBombError:
        size = (limits.MAX_IMAGE_SIDE_PX + 1, 0)
    except (OSError, ValueError, SyntaxError):
        size = (0, 0)  # OpenCV may still decode a file that Pillow rejects.
    check_size(*size, name)
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        return None
    if image is not None:
        check_size(image.shape[1], image.shape[0], name)
    return image


def write_image(file: Path, image: Array) -> None:
    """Write the image in the format that the file's extension names."""
    file.write_bytes(cv2.imencode(file.suffix, image)[1].tobytes())
