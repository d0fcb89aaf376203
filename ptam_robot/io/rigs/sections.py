"""Checks the matrices and lens models of other tools, and converts them to sections of a rig file."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Imu
from ptam_robot.support.errors import InputError

Values = dict[str, Any]  # a rig file or one of its sections, before validation

# This maps other tools' names of lens models to the rig file's.
_LENS_MODELS = {
    **dict.fromkeys(("radtan", "radial-tangential", "plumb_bob", "rational_polynomial", "pinhole", ""), "radtan"),
    **dict.fromkeys(("equidistant", "equi", "fisheye", "kannalabrandt8"), "fisheye"),
    **{"fov": "fov", "none": "pinhole", "rectified": "pinhole"},
}
# The IMU's noises have these names in Kalibr's and EuRoC's files, and these in ORB-SLAM3's.
_NOISE_KEYS = {
    "gyro_noise": ("gyroscope_noise_density", "IMU.NoiseGyro"),
    "gyro_walk": ("gyroscope_random_walk", "IMU.GyroWalk"),
    "accel_noise": ("accelerometer_noise_density", "IMU.NoiseAcc"),
    "accel_walk": ("accelerometer_random_walk", "IMU.AccWalk"),
}
# No calibration holds a number this large. Rejecting such numbers keeps later products from overflowing.
MAX_MAGNITUDE = 1e12
# A rotation matrix may be this far from orthonormal, and its determinant this far from 1, since files round values.
ROTATION_TOLERANCE = 0.01


def parse_numbers(value: Any, name: str, count: int | None = None) -> Array:
    """Return a flat array of the numbers in a list, a list of rows, a string, or a matrix with a `data` key.

    Anything but finite numbers, `count` of them if that is given, raises an `InputError` that calls the value `name`.
    """
    value = value.get("data") if isinstance(value, Mapping) else value
    try:
        flat = np.array(value.replace(",", ".").split() if isinstance(value, str) else value, float).ravel()
    except (ValueError, TypeError):
        flat = np.array([np.nan])
    if not (abs(flat) < MAX_MAGNITUDE).all() or count not in (None, len(flat)):
        noun = "number" if count == 1 else "numbers"
        raise InputError(f"{name} is not {count or 'a list of'} finite {noun}; correct it")
    return flat


def lens_section(model: str, intrinsics: Array, distortion: Array, size: Any = None) -> Values:
    """Return the rig file's `camera` section for a lens whose `model` is named as another tool names it.

    `intrinsics` is fx, fy, cx, cy, or a flattened 3x3 camera matrix or 3x4 projection matrix. A lens without distortion
    becomes a pinhole, unless it is a fisheye.
    """
    if (rig_model := _LENS_MODELS.get(str(model or "").lower())) is None:
        raise InputError(f"the lens model {model} is not supported; calibrate again as radtan or equidistant")
    if (width := len(intrinsics) // 3) >= 3:
        intrinsics = intrinsics[[0, width + 1, 2, width + 2]]
    if not intrinsics[:2].any():
        raise InputError(
            "its focal length is zero, so the camera was never calibrated; use ptam-robot calibrate camera"
        )
    if rig_model == "radtan" and distortion[8:].any():
        raise InputError("its lens has thin-prism or tilt terms, which are not supported; calibrate again without them")
    if rig_model == "pinhole" or (rig_model != "fisheye" and not distortion.any()):
        rig_model, distortion = "pinhole", distortion[:0]
    if rig_model == "fisheye" and not distortion[4:].any():
        distortion = distortion[:4]
    values = {"model": rig_model, "intrinsics": intrinsics.tolist(), "distortion": distortion[:8].tolist()}
    return values if size is None else values | {"size": parse_numbers(size, "the image size", 2).tolist()}


def parse_pose(value: Any, name: str) -> Array:
    """Return the 4x4 rigid transform that 12 or 16 numbers give row by row, or raise `InputError`."""
    flat = parse_numbers(value, name)
    T = np.vstack([flat[:12].reshape(3, 4), [0, 0, 0, 1]]) if len(flat) in (12, 16) else np.zeros((4, 4))
    R = T[:3, :3]
    if not (
        abs(np.linalg.det(T) - 1) < ROTATION_TOLERANCE and np.allclose(R @ R.T, np.eye(3), atol=ROTATION_TOLERANCE)
    ):
        raise InputError(f"{name} is no rigid transform; give its 16 numbers row by row")
    return T


def rotation_deg(T: Array) -> list[float]:
    """Return the rotation of a pose as a rotation vector in degrees."""
    return Rotation.from_matrix(T[:3, :3]).as_rotvec(degrees=True).tolist()


def stereo_section(T_left_right: Array, camera: Values | None = None) -> Values:
    """Return the rig file's `stereo` section for the right camera's pose and, if given, its own lens."""
    values = {"position": T_left_right[:3, 3].tolist(), "rotation_deg": rotation_deg(T_left_right)}
    return values | {"camera": camera} if camera else values


def imu_section(T_camera_imu: Array) -> Values:
    """Return the rig file's `imu` section for the IMU's pose."""
    values = {"rotation_deg": rotation_deg(T_camera_imu)}
    try:
        return values | {"position": list(Imu(position=T_camera_imu[:3, 3].tolist()).position)}
    except InputError as error:  # The rest of the calibration must still serve a run that has no use for the IMU.
        logging.getLogger("ptam_robot").warning("the IMU is taken to be at the camera, because %s", error)
        return values


def imu_noises(tree: Values) -> Values:
    """Return the noise densities that another tool's file states, under the keys of the `imu` section.

    Files hold zeros and other placeholders for noises that nobody measured. Those are left to the defaults.
    """
    noises = {}
    for ours, theirs in _NOISE_KEYS.items():
        for key in tree.keys() & theirs:
            with suppress(InputError):
                if (density := float(parse_numbers(tree[key], key, 1)[0])) > 0:
                    noises[ours] = density
    return noises


def rectified_stereo_section(baseline_m: float) -> Values:
    """Return the `stereo` section of a rectified pair, whose right camera is only shifted along x."""
    return {"position": [float(baseline_m), 0.0, 0.0], "rotation_deg": [0.0, 0.0, 0.0]}
