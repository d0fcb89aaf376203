"""Decodes the depth images of ROS: raw ones as REP 118 defines them, and those of `compressedDepth`."""

import re
import struct

import numpy as np

from ptam_robot.io.images import check_size, decode_unchanged
from ptam_robot.io.recordings.ros.messages import Message, encoding_of, pixel_bytes
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# The integers are millimetres, and the floats are metres.
_TYPES = {"16uc1": "u2", "mono16": "u2", "32fc1": "f4"}
# A compressedDepth message begins with the number of its format, and the two parameters of its quantisation.
_HEADER = struct.Struct("<iff")
_PNG_MAGIC = b"\x89PNG"


def may_be_depth(message: Message) -> bool:
    """Return whether an Image or a CompressedImage has an encoding that depth can have."""
    return encoding_of(message).startswith(tuple(_TYPES))


def is_rvl(message: Message) -> bool:
    """Return whether the message is compressed by RVL, which cannot be read."""
    return bool(re.search(r"\brvl\b", encoding_of(message)))


def decode_depth_message(message: Message, name: str) -> Array | None:
    """Return a depth image as uint16 or as float32, or None if it is damaged. `name` identifies it in errors."""
    if hasattr(message, "format"):
        return _decompressed(message, name)
    if (kind := _TYPES.get(encoding_of(message))) is None:
        raise InputError(f"{name}: the encoding {message.encoding!r} is no depth; give a topic of 16UC1 or 32FC1")
    check_size(int(message.width), int(message.height), name)
    stored = np.dtype((">" if message.is_bigendian else "<") + kind)
    rows = pixel_bytes(message, stored.itemsize)
    return None if rows is None else rows.view(stored).astype(kind)


def _decompressed(message: Message, name: str) -> Array | None:
    if is_rvl(message):
        raise InputError(
            f"{name}: depth that is compressed by RVL is not supported; use the raw topic, or set the format of "
            "compressedDepth to png"
        )
    data, encoding = bytes(message.data), encoding_of(message)
    if "compresseddepth" not in encoding or data.startswith(_PNG_MAGIC):
        # Without the header, the quantised form of floats cannot be undone.
        return None if encoding.startswith("32fc1") else decode_unchanged(data, name)
    image = decode_unchanged(data[_HEADER.size :], name)
    if image is None or not encoding.startswith("32fc1"):
        return image
    # Floats are stored as the integers a / depth + b, with zero for a hole.
    _, a, b = _HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(image > 0, a / (image.astype(np.float32) - b), np.nan).astype(np.float32)
