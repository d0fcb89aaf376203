"""Extracts images, lenses, poses and samples from ROS messages, whether from rospy, rclpy or a bag."""

import math
import re
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from ptam_robot.geometry.poses import from_tum
from ptam_robot.io.images import BitDepth, check_size, decode_grey
from ptam_robot.io.rigs.sections import MAX_MAGNITUDE, Values, lens_section, parse_numbers
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

Message = Any

NO_ACCELERATIONS = "its messages lack accelerations or turn rates; for turn rates alone, name it as gyro and not as imu"

# Each colour encoding has this number of channels and this conversion to grey.
_COLOUR_ENCODINGS = {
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
# An encoding that names only an OpenCV type is read as the usual image of that type.
_GENERIC_ENCODINGS = {"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "16uc1": "mono16"}
# Each YUV encoding has this stride and this offset of its luma samples, in bytes. Planar ones begin with their luma.
_YUV_ENCODINGS = {
    "yuv422": (2, 1),
    "uyvy": (2, 1),
    "yuv422_yuy2": (2, 0),
    "yuyv": (2, 0),
    "nv12": (1, 0),
    "nv21": (1, 0),
    "nv24": (1, 0),
}
# A smaller image counts as damaged, since converting a Bayer pattern takes a 3x3 neighbourhood.
_MIN_SIDE_PX = 3
# A quaternion that was never filled in is all zeros, while a valid one has a length of 1.
_MIN_QUATERNION_NORM = 0.5


def stamp_of(message: Message) -> float:
    """Return the header's stamp in seconds, rounded to the microsecond as in the text formats."""
    stamp = message.header.stamp
    seconds, nanoseconds = (stamp.secs, stamp.nsecs) if hasattr(stamp, "secs") else (stamp.sec, stamp.nanosec)
    return (int(seconds) * 10**6 + (int(nanoseconds) + 500) // 1000) / 1e6


def frame_of(message: Message) -> str:
    """Return the name of the header's coordinate frame."""
    return str(message.header.frame_id).lstrip("/")


def encoding_of(message: Message) -> str:
    """Return an Image's encoding or a CompressedImage's format, in lower case."""
    return str(message.format if hasattr(message, "format") else message.encoding).lower()


def pixel_bytes(message: Message, bytes_per_pixel: int) -> Array | None:
    """Return the rows of an Image without their padding, or None if the image is damaged."""
    width, height = int(message.width), int(message.height)
    data = np.frombuffer(message.data, np.uint8)
    row_bytes = width * bytes_per_pixel
    step = max(int(message.step), row_bytes)
    if min(width, height) < _MIN_SIDE_PX or len(data) < step * height:
        return None
    return np.ascontiguousarray(data[: step * height].reshape(height, step)[:, :row_bytes])


def is_depth(message: Message) -> bool:
    """Return whether an Image or a CompressedImage has an encoding that depth cameras use."""
    return encoding_of(message).startswith(("16uc1", "32fc1"))


def decode_image_message(message: Message, name: str, depth: BitDepth) -> Array | None:
    """Decode an Image or a CompressedImage to 8-bit grey, or return None if it is damaged.

    `name` identifies the image in errors, and `depth` is the bit depth that all frames of its source share.
    """
    if hasattr(message, "format"):
        return decode_grey(bytes(message.data), name, depth)
    encoding = _GENERIC_ENCODINGS.get(message.encoding.lower(), message.encoding.lower())
    width, height = int(message.width), int(message.height)
    check_size(width, height, name)
    parts = re.fullmatch(r"(\D+)(8|16)", encoding)
    if encoding in _YUV_ENCODINGS:
        channels, luma = _YUV_ENCODINGS[encoding]
        conversion = None
        sample_bytes = 1
    elif parts and parts[1] in _COLOUR_ENCODINGS:
        channels, conversion = _COLOUR_ENCODINGS[parts[1]]
        luma = 0
        sample_bytes = int(parts[2]) // 8
    else:
        raise InputError(
            f"{name}: the encoding {message.encoding!r} is not supported; give mono, RGB, Bayer or YUV images"
        )
    if (image := pixel_bytes(message, channels * sample_bytes)) is None:
        return None
    if sample_bytes == 2:
        image = image.view(">u2" if message.is_bigendian else "<u2").astype(np.uint16)
    image = image.reshape(height, width, channels)
    return depth.reduce(
        np.ascontiguousarray(image[:, :, luma]) if conversion is None else cv2.cvtColor(image, conversion)
    )


def matrix_of(info: Message, letter: str) -> Array:
    """Return a CameraInfo's K, D, R or P as a flat array. ROS 1 names them in capitals, and ROS 2 in lower case."""
    return parse_numbers(list(getattr(info, letter if hasattr(info, letter) else letter.lower())), letter)


def raw_topic(topic: str) -> str:
    """Return the name of an image topic without the suffix of its compression."""
    return re.sub(r"/compressed(Depth)?$", "", topic)


def is_rectified(topic: str) -> bool:
    """Return whether an image topic's name marks it as rectified, as `image_rect` does."""
    return "rect" in raw_topic(topic).rpartition("/")[2]


def lens_from_camera_info(info: Message, rectified: bool) -> Values:
    """Convert a CameraInfo to a rig file's lens section, which is empty if the camera was never calibrated.

    The lens of `rectified` images comes from the projection matrix. The region of interest and the binning are applied.
    """
    matrix = matrix_of(info, "P" if rectified else "K")
    if not matrix[0] > 0:
        return {}
    values = lens_section("none" if rectified else info.distortion_model, matrix, matrix_of(info, "D"))
    fx, fy, cx, cy = values["intrinsics"]
    roi = info.roi
    bx, by = max(int(info.binning_x), 1), max(int(info.binning_y), 1)
    cx, cy = (cx - roi.x_offset - (bx - 1) / 2) / bx, (cy - roi.y_offset - (by - 1) / 2) / by
    size = [int(roi.width or info.width) // bx, int(roi.height or info.height) // by]
    return values | {"intrinsics": [fx / bx, fy / by, cx, cy], "size": size}


def pose_of(position: Message, q: Message) -> Array | None:
    """Return the 4x4 pose of a position and a quaternion, or None if they are not valid."""
    row = np.array([[position.x, position.y, position.z, q.x, q.y, q.z, q.w]], float)
    return (
        from_tum(row)[0]
        if (abs(row) < MAX_MAGNITUDE).all() and np.linalg.norm(row[0, 3:]) > _MIN_QUATERNION_NORM
        else None
    )


def odometry_row(message: Message) -> tuple[float, float, float]:
    """Return the x, y and yaw of an Odometry message."""
    position, q = message.pose.pose.position, message.pose.pose.orientation
    return (
        position.x,
        position.y,
        math.atan2(2 * (q.w * q.z + q.x * q.y), q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z),
    )


def gyro_row(message: Message) -> tuple[float, float, float]:
    """Return the three angular rates of an Imu message."""
    return message.angular_velocity.x, message.angular_velocity.y, message.angular_velocity.z


def imu_row(message: Message) -> tuple[float, ...]:
    """Return the three angular rates and the three accelerations of an Imu message, or NaNs if it lacks either."""
    force = message.linear_acceleration
    # A covariance that begins with -1 marks a field as not measured. Some drivers just leave the field at zero.
    is_marked = -1 in (message.angular_velocity_covariance[0], message.linear_acceleration_covariance[0])
    if is_marked or not (force.x or force.y or force.z):
        return (math.nan,) * 6
    return *gyro_row(message), force.x, force.y, force.z


# For each sensor, this gives the values that follow the timestamp in a row of its CSV file.
SAMPLE_READERS: dict[str, Callable[[Message], tuple[float, ...]]] = {
    "odometry": odometry_row,
    "gyro": gyro_row,
    "imu": imu_row,
}
