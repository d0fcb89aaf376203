"""What ROS's messages hold. rospy's, rclpy's and those read from bags all have the same fields."""

import math
import re
from typing import Any

import cv2
import numpy as np

from ptam_robot.geometry.poses import from_tum
from ptam_robot.io.images import Depth, check_size, decode_grey
from ptam_robot.io.rigs.terms import Values, lens, numbers
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

Message = Any

_COLOURS = {
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    "mono": (1, None),
    "bayer_rggb": (1, cv2.COLOR_BayerRGGB2GRAY),
    "bayer_bggr": (1, cv2.COLOR_BayerBGGR2GRAY),
    "bayer_gbrg": (1, cv2.COLOR_BayerGBRG2GRAY),
    "bayer_grbg": (1, cv2.COLOR_BayerGRBG2GRAY),
}
_GENERIC = {"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "16uc1": "mono16"}
# The bytes from one luma sample to the next, and the first one's place. Planar forms begin with their luma.
_LUMA = {
    "yuv422": (2, 1),
    "uyvy": (2, 1),
    "yuv422_yuy2": (2, 0),
    "yuyv": (2, 0),
    "nv12": (1, 0),
    "nv21": (1, 0),
    "nv24": (1, 0),
}


def stamp_of(message: Message) -> float:
    """To the microsecond, as the text formats have it."""
    stamp = message.header.stamp
    seconds, nanoseconds = (stamp.secs, stamp.nsecs) if hasattr(stamp, "secs") else (stamp.sec, stamp.nanosec)
    return (int(seconds) * 10**6 + (int(nanoseconds) + 500) // 1000) / 1e6


def is_depth(message: Message) -> bool:
    kind = message.format if hasattr(message, "format") else message.encoding
    return bool(re.match(r"(16uc1|32fc1)", kind.lower()))


def grey_of(message: Message, name: str, depth: Depth) -> Array | None:
    """Of an Image or a CompressedImage; None if it is damaged."""
    if hasattr(message, "format"):
        return decode_grey(bytes(message.data), name, depth)
    encoding, width, height = (
        _GENERIC.get(message.encoding.lower(), message.encoding.lower()),
        int(message.width),
        int(message.height),
    )
    check_size(width, height, name)
    parts = re.fullmatch(r"(\D+)(8|16)", encoding)
    if encoding in _LUMA:
        (channels, luma), conversion, size = _LUMA[encoding], None, 1
    elif parts and parts[1] in _COLOURS:
        (channels, conversion), luma, size = _COLOURS[parts[1]], 0, int(parts[2]) // 8
    else:
        raise InputError(
            f"{name}: the encoding {message.encoding!r} is not supported; give mono, RGB, Bayer or YUV images"
        )
    data, row = np.frombuffer(message.data, np.uint8), width * channels * size
    step = max(int(message.step), row)
    if min(width, height) < 3 or len(data) < step * height:
        return None
    image = np.ascontiguousarray(data[: step * height].reshape(height, step)[:, :row])
    if size == 2:
        image = image.view(">u2" if message.is_bigendian else "<u2").astype(np.uint16)
    image = image.reshape(height, width, channels)
    return depth.reduce(
        np.ascontiguousarray(image[:, :, luma]) if conversion is None else cv2.cvtColor(image, conversion)
    )


def matrix_of(info: Message, letter: str) -> Array:
    """ROS 1 names a CameraInfo's matrices in capitals."""
    return numbers(list(getattr(info, letter if hasattr(info, letter) else letter.lower())), letter)


def is_rectified(topic: str) -> bool:
    return "rect" in topic.removesuffix("/compressed").rpartition("/")[2]


def lens_of_info(info: Message, rectified: bool) -> Values:
    """Empty if the camera was never calibrated."""
    matrix = matrix_of(info, "P" if rectified else "K")
    if not matrix[0] > 0:
        return {}
    values = lens("none" if rectified else info.distortion_model, matrix, matrix_of(info, "D"))
    (fx, fy, cx, cy), roi = values["intrinsics"], info.roi
    bx, by = max(int(info.binning_x), 1), max(int(info.binning_y), 1)
    cx, cy = (cx - roi.x_offset - (bx - 1) / 2) / bx, (cy - roi.y_offset - (by - 1) / 2) / by
    size = [int(roi.width or info.width) // bx, int(roi.height or info.height) // by]
    return values | {"intrinsics": [fx / bx, fy / by, cx, cy], "size": size}


def pose_of(place: Message, turn: Message) -> Array | None:
    row = np.array([[place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w]], float)
    return from_tum(row)[0] if (abs(row) < 1e12).all() and np.linalg.norm(row[0, 3:]) > 0.5 else None


def odometry_row(message: Message) -> tuple[float, float, float]:
    place, q = message.pose.pose.position, message.pose.pose.orientation
    return place.x, place.y, math.atan2(2 * (q.w * q.z + q.x * q.y), q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z)


def gyro_row(message: Message) -> tuple[float, float, float]:
    return message.angular_velocity.x, message.angular_velocity.y, message.angular_velocity.z


ROWS = {"odometry": odometry_row, "gyro": gyro_row}
