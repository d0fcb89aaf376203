"""Places a right camera, a depth camera and an IMU by their CameraInfo and TF, for bags and for the node alike."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert, make_pose
from ptam_robot.io.recordings.ros.frames import StaticTransforms
from ptam_robot.io.recordings.ros.messages import Message, is_rectified, lens_from_camera_info, matrix_of
from ptam_robot.io.rigs.rig_file import rig_from
from ptam_robot.io.rigs.sections import ROTATION_TOLERANCE, Values, imu_section, stereo_section
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# Two lenses are the same if their intrinsics agree to this share of the image, which is about a pixel, and their
# distortion coefficients to this much. Two poses are the same if they agree to this many metres and radians.
_SAME_LENS_TOLERANCE = 0.002
_SAME_POSE_TOLERANCE = 0.001
# A depth camera that looks more than 45° away from the camera has a frame whose axes are not optical ones.
_MIN_AXIS_COSINE = 0.7


class Stream(NamedTuple):
    """What is known of one topic of images."""

    topic: str
    frame: str
    info: Message | None  # its CameraInfo

    def lens(self) -> Values:
        """Return the lens section that the CameraInfo gives, which is empty if there is none."""
        return lens_from_camera_info(self.info, is_rectified(self.topic)) if self.info else {}


class DepthPlacement(NamedTuple):
    """The rig file's `depth` section, which is empty for registered depth, or else why that is not known."""

    section: Values
    doubt: str = ""


def place_right(left: Stream, right: Stream, tf: StaticTransforms) -> Values:
    """Return the `stereo` section, which is empty if the right camera is not calibrated.

    TF is used if the right CameraInfo has no baseline.
    """
    rectified = is_rectified(left.topic)
    if right.info is None or not (lens := lens_from_camera_info(right.info, rectified)):
        return {}
    T_left_right = tf.between(left.frame, right.frame)
    if (P := matrix_of(right.info, "P"))[3] and P[0] and (rectified or left.info):
        # P[3] is -fx times the baseline between the rectified frames, and each R rotates a camera into its own.
        R_left, R_right = (np.eye(3) if rectified else matrix_of(s.info, "R").reshape(3, 3) for s in (left, right))
        T_left_right = make_pose(R_left.T @ R_right, R_left.T @ [-P[3] / P[0], 0, 0])
    if T_left_right is None or not T_left_right[:3, 3].any():
        return {}
    return stereo_section(T_left_right, lens) if abs(np.linalg.det(T_left_right) - 1) < ROTATION_TOLERANCE else {}


def place_depth(image: Stream, depth: Stream, tf: StaticTransforms) -> DepthPlacement:
    """Tell whether the depth is registered to the image, and if not, give its lens and its pose."""
    try:
        return DepthPlacement(_depth_section(image, depth, tf))
    except InputError as error:
        cause = str(error).partition(";")[0]
        return DepthPlacement({}, f"{depth.topic} is not known to be registered to {image.topic}: {cause}")


def place_imu(frame: str, camera: str, base: str, tf: StaticTransforms) -> Values:
    """Return the `imu` section for an IMU in this `frame`, which is empty if TF does not join it to the camera's."""
    T_imu_camera = tf.optical(frame, camera, base)
    return {} if T_imu_camera is None else imu_section(invert(T_imu_camera))


def _depth_section(image: Stream, depth: Stream, tf: StaticTransforms) -> Values:
    try:
        image_lens = image.lens()
    except InputError:
        image_lens = {}  # A rig file has to replace it, and that is reported elsewhere.
    lens = depth.lens()
    lenses_differ = bool(lens and image_lens) and not _same_lens(lens, image_lens)
    frames_differ = bool(image.frame and depth.frame) and image.frame != depth.frame
    if not lenses_differ and not frames_differ:
        return {}
    if not lens:
        raise InputError(f"it is in the frame {depth.frame}, and no CameraInfo gives its lens")
    if (T := _T_camera_depth(image.frame, depth.frame, tf)) is None:
        raise InputError(f"TF does not join its frame {depth.frame!r} to {image.frame!r}")
    if T[2, 2] < _MIN_AXIS_COSINE:
        raise InputError("TF has it look another way than the camera")
    if image_lens and not lenses_differ and np.allclose(T, np.eye(4), atol=_SAME_POSE_TOLERANCE):
        return {}
    section = stereo_section(T, lens)  # The two sections have the same keys.
    try:
        rig_from({"camera": lens, "depth": section}, {}, Path("TF and CameraInfo"))
    except InputError as error:
        raise InputError(f"a rig cannot take these values of {error}") from None
    return section


def _T_camera_depth(camera: str, depth: str, tf: StaticTransforms) -> Array | None:
    """Return the depth camera's pose, with OpenCV's axes for both even where a driver names a body frame."""
    if camera and camera == depth:
        return np.eye(4)
    base = tf.base_frame(camera, "base_link")
    T_frame_camera, T_frame_depth = tf.optical(camera, camera, base), tf.optical(camera, depth, base)
    return None if T_frame_camera is None or T_frame_depth is None else invert(T_frame_camera) @ T_frame_depth


def _same_lens(a: Values, b: Values) -> bool:
    """Return whether two lens sections show the same field, at whatever sizes."""

    def sizeless(lens: Values) -> Array:
        intrinsics = np.add(lens["intrinsics"], [0, 0, 0.5, 0.5]) / np.maximum(2 * lens["size"], 1)
        return np.concatenate([intrinsics, lens["distortion"], np.zeros(8 - len(lens["distortion"]))])

    return a["model"] == b["model"] and np.allclose(sizeless(a), sizeless(b), rtol=0, atol=_SAME_LENS_TOLERANCE)
