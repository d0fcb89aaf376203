"""Extracts images, poses and samples from ROS messages, whether from rospy, rclpy or a bag."""

import math
import re
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from ptam_robot.geometry.poses import from_tum
from ptam_robot.io.images import BitDepth, check_size, decode_grey
from ptam_robot.io.rigs.sections import MAX_MAGNITUDE
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

Message = Any

NO_ACCELERATIONS = "its messages lack accelerations or turn rates; for turn rates alone, name it as gyro and not as imu"
NO_RATES = "its messages mark their turn rates as not measured; name another topic, or leave gyro out of --sensors"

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
# An Imu's covariance begins with this if its field holds no measurement.
_NOT_MEASURED = -1
# Until the recorder's clock passes this, a stamp of zero is believed, since both clocks may start at zero.
_MAX_ZERO_STAMP_S = 1


def stamp_of(message: Message) -> float:
    """Return the header's stamp in seconds, rounded to the microsecond as in the text formats."""
    stamp = message.header.stamp
    seconds, nanoseconds = (stamp.secs, stamp.nsecs) if hasattr(stamp, "secs") else (stamp.sec, stamp.nanosec)
    return (int(seconds) * 10**6 + (int(nanoseconds) + 500) // 1000) / 1e6


def timestamp_of(message: Message, recorded_s: float) -> float:
    """Return the header's stamp, or the time of recording if the driver left the stamp at zero."""
    stamp = stamp_of(message)
    return round(recorded_s, 6) if stamp == 0 and recorded_s > _MAX_ZERO_STAMP_S else stamp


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
        return _decompressed(message, name, depth)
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


def _decompressed(message: Message, name: str, depth: BitDepth) -> Array | None:
    """Decode a CompressedImage, whose format is `ORIGINAL; CODEC compressed STORED`, or only the codec.

    A Bayer image is still a mosaic, unless it says that it is stored in another encoding.
    """
    image = decode_grey(bytes(message.data), name, depth)
    mosaic = re.fullmatch(r"(bayer_[rgb]{4})\d+(;.*compressed\s*(bayer\w+)?)?\s*", encoding_of(message))
    if image is None or mosaic is None or mosaic[1] not in _COLOUR_ENCODINGS or min(image.shape) < _MIN_SIDE_PX:
        return image
    conversion = _COLOUR_ENCODINGS[mosaic[1]][1]
    return image if conversion is None else cv2.cvtColor(image, conversion)


def raw_topic(topic: str) -> str:
    """Return the name of an image topic without the suffix of its compression."""
    return re.sub(r"/compressed(Depth)?$", "", topic)


def pose_of(position: Message, q: Message) -> Array | None:
    """Return the 4x4 pose of a position and a quaternion, or None if they are not valid."""
    row = np.array([[position.x, position.y, position.z, q.x, q.y, q.z, q.w]], float)
    return (
        from_tum(row)[0]
        if (abs(row) < MAX_MAGNITUDE).all() and np.linalg.norm(row[0, 3:]) > _MIN_QUATERNION_NORM
        else None
    )


def odometry_row(message: Message) -> tuple[float, float, float]:
    """Return the x, y and yaw of an Odometry message, in a frame whose z is up."""
    position, q = message.pose.pose.position, message.pose.pose.orientation
    yaw = math.atan2(2 * (q.w * q.z + q.x * q.y), q.w * q.w + q.x * q.x - q.y * q.y - q.z * q.z)
    # REP 103 marks by this suffix a frame whose y is to the right of its x, and whose z is down.
    sign = -1 if frame_of(message).endswith("_ned") else 1
    return position.x, sign * position.y, sign * yaw


def gyro_row(message: Message) -> tuple[float, ...]:
    """Return the three angular rates of an Imu message, or NaNs if it marks them as not measured."""
    rate = message.angular_velocity
    return (math.nan,) * 3 if message.angular_velocity_covariance[0] == _NOT_MEASURED else (rate.x, rate.y, rate.z)


def acceleration_row(message: Message) -> tuple[float, ...]:
    """Return the three accelerations of an Imu message, or NaNs if they are marked as not measured, or left at zero."""
    force = message.linear_acceleration
    is_measured = message.linear_acceleration_covariance[0] != _NOT_MEASURED and (force.x or force.y or force.z)
    return (force.x, force.y, force.z) if is_measured else (math.nan,) * 3


def imu_row(message: Message) -> tuple[float, ...]:
    """Return the three angular rates and the three accelerations of an Imu message."""
    return *gyro_row(message), *acceleration_row(message)


# For each sensor, this gives the values that follow the timestamp in a row of its CSV file.
SAMPLE_READERS: dict[str, Callable[[Message], tuple[float, ...]]] = {
    "odometry": odometry_row,
    "gyro": gyro_row,
    "imu": imu_row,
}
