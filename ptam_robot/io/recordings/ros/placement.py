"""Places the cameras and an IMU by their CameraInfo and TF, for bags and for the node alike."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.io.recordings.ros.camera_info import Stream
from ptam_robot.io.recordings.ros.frames import StaticTransforms
from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.io.rigs.plausibility import with_baseline_in_metres
from ptam_robot.io.rigs.rig_file import rig_from
from ptam_robot.io.rigs.sections import (
    ROTATION_TOLERANCE,
    imu_section,
    invert,
    projection_centre,
    stereo_section,
    with_right_camera,
)
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import mount_at
from ptam_robot.support.errors import InputError

# Two lenses are the same if their intrinsics agree to this share of the image, which is about a pixel, and their
# distortion coefficients to this much. Two poses are the same if they agree to this many metres and radians.
_SAME_LENS_TOLERANCE = 0.002
_SAME_POSE_TOLERANCE = 0.001
# Two axes with a cosine above this are within 45° of each other. A depth camera looks the camera's way to within that,
# unless its frame's axes are not optical ones.
_MIN_AXIS_COSINE = 0.7
# A camera lower than this is taken to have a placeholder for a transform, or a base frame that is not on the floor.
_MIN_CAMERA_HEIGHT_M = 0.02


class DepthPlacement(NamedTuple):
    """The rig file's `depth` section, which is empty for registered depth, or else why that is not known."""

    section: Values
    doubt: str = ""


def place_camera(camera: str, base: str, tf: StaticTransforms) -> Calibration:
    """Return the `mount` section for the camera's frame on the frame `base`, if TF places it above that."""
    if (T := tf.optical(base, camera, base)) is None:
        return Calibration()
    height = f"TF puts the camera {T[2, 3]:.3f} m above {base}"
    if T[2, 3] < _MIN_CAMERA_HEIGHT_M:
        return Calibration(assumptions={"mount.position": f"{height}, which is no mount; give --height and --pitch"})
    mount, assumptions = mount_at(T), {}
    if not base.endswith("footprint"):  # REP 105 lets base_link be at any height.
        assumptions["mount.position"] = f"{height}; if that frame is above the floor, give --height"
    angles = ", ".join(f"{round(angle) + 0}" for angle in mount.rpy_deg)
    is_upright = -T[2, 1] > _MIN_AXIS_COSINE
    if not is_upright and "optical" not in camera and not tf.has_optical_child(camera):
        kind = "a body frame, with x ahead" if tf.is_body_frame(camera, base) else "an optical frame, with z ahead"
        assumptions["mount.rpy_deg"] = (
            f"the images' frame {camera} is taken as {kind}, which gives a roll, pitch and yaw of {angles}°; "
            "if that is wrong, give the mount in a rig file"
        )
    elif T[2, 2] > _MIN_AXIS_COSINE:
        assumptions["mount.rpy_deg"] = (
            f"TF has the camera look up, as if {camera} lacked the turn from body axes to optical ones; "
            "if it looks ahead, give the mount in a rig file"
        )
    return Calibration({"mount": asdict(mount)}, f"TF from {base} to {camera}", assumptions)


def place_right(left: Stream, right: Stream, tf: StaticTransforms) -> Calibration:
    """Return the `stereo` section, or nothing if the right camera is not calibrated.

    TF is used if the CameraInfos have no baseline.
    """
    if not (lens := right.lens(left.is_rectified())).values:
        return Calibration()
    T_left_right, origin = tf.between_cameras(left.frame, right.frame), "TF"
    stated = _pose_by_projections(left, right)
    # Some drivers give P's baseline the wrong sign.
    if stated is not None and not (T_left_right is not None and stated[0, 3] < 0 < T_left_right[0, 3]):
        T_left_right, origin = stated, "the baseline in P"
    if (
        T_left_right is None
        or not T_left_right[:3, 3].any()
        or abs(np.linalg.det(T_left_right) - 1) > ROTATION_TOLERANCE
    ):
        return Calibration()
    stereo = with_right_camera(Calibration(origin=f"{lens.origin}, and {origin}"), lens, T_left_right)
    return with_baseline_in_metres(stereo)


def _pose_by_projections(left: Stream, right: Stream) -> Array | None:
    """Return `T_left_right` as the two CameraInfos give it, or None if they do not.

    Each P places its rectified camera against some first one, which need not be the left. Each R rotates a camera into
    its rectified axes.
    """
    is_rectified, P_right = left.is_rectified(), right.matrix("P")
    if not P_right[0] or not (is_rectified or left.info):
        return None
    shift = projection_centre(P_right) - (projection_centre(left.matrix("P")) if left.info else 0)
    R_left, R_right = (np.eye(3) if is_rectified else side.matrix("R").reshape(3, 3) for side in (left, right))
    has_baseline = np.linalg.norm(shift) > _SAME_POSE_TOLERANCE and R_left.any() and R_right.any()
    return make_pose(R_left.T @ R_right, R_left.T @ shift) if has_baseline else None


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
        image_lens = image.lens().values.get("camera", {})
    except InputError:
        image_lens = {}  # A rig file has to replace it, and that is reported elsewhere.
    lens = depth.lens().values.get("camera", {})
    lenses_differ = bool(lens and image_lens) and not _same_lens(lens, image_lens)
    frames_differ = bool(image.frame and depth.frame) and image.frame != depth.frame
    if not lenses_differ and not frames_differ:
        return {}
    if not lens:
        raise InputError(f"it is in the frame {depth.frame}, and no CameraInfo gives its lens")
    if (T := tf.between_cameras(image.frame, depth.frame)) is None:
        raise InputError(f"TF does not join its frame {depth.frame!r} to {image.frame!r}")
    if T[2, 2] < _MIN_AXIS_COSINE:
        raise InputError("TF has it look another way than the camera")
    if image_lens and not lenses_differ and np.allclose(T, np.eye(4), atol=_SAME_POSE_TOLERANCE):
        return {}
    section = stereo_section(T, lens)  # The two sections have the same keys.
    try:
        rig_from({"camera": lens, "depth": section}, Path("TF and CameraInfo"))
    except InputError as error:
        raise InputError(f"a rig cannot take these values of {error}") from None
    return section


def _same_lens(a: Values, b: Values) -> bool:
    """Return whether two lens sections show the same field, at whatever sizes."""

    def sizeless(lens: Values) -> Array:
        intrinsics = np.add(lens["intrinsics"], [0, 0, 0.5, 0.5]) / np.maximum(2 * lens["size"], 1)
        return np.concatenate([intrinsics, lens["distortion"], np.zeros(8 - len(lens["distortion"]))])

    return a["model"] == b["model"] and np.allclose(sizeless(a), sizeless(b), rtol=0, atol=_SAME_LENS_TOLERANCE)
