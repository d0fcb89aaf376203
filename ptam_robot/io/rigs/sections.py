"""Checks the numbers and the poses in other tools' files, and converts them to sections of a rig file."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry import poses
from ptam_robot.io.rigs.calibration import Calibration, Values
from ptam_robot.kernels.arrays import Array
from ptam_robot.kernels.interpreted import interpreted
from ptam_robot.rig import Imu
from ptam_robot.support.errors import InputError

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

# Reading a rig inverts only a few poses, and must not wait for the compiler.
invert = interpreted(poses.invert)


def parse_numbers(value: Any, name: str, count: int | None = None) -> Array:
    """Return a flat array of the numbers in a list, a list of rows, a string, or a matrix with a `data` key.

    Anything but finite numbers, `count` of them if that is given, raises an `InputError` that calls the value `name`.
    """
    value = value.get("data") if isinstance(value, Mapping) else value
    if isinstance(value, str):
        is_listed = re.search(r"[][(]|,\s|\..*,|,.*\.", value)  # Otherwise a comma is a decimal mark.
        value = re.sub(r"(np\.|numpy\.)?array|[][(),;]", " ", value) if is_listed else value.replace(",", ".")
    try:
        flat = np.array(value.split() if isinstance(value, str) else value, float).ravel()
    except (ValueError, TypeError, OverflowError):
        flat = np.array([np.nan])
    if not (abs(flat) < MAX_MAGNITUDE).all() or count not in (None, len(flat)):
        noun = "number" if count == 1 else "numbers"
        raise InputError(f"{name} is not {count or 'a list of'} finite {noun}; correct it")
    return flat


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


def projection_centre(P: Array) -> Array:
    """Return where a rectified camera is, from its flattened projection matrix K [I | t], whose centre is at -t."""
    K, last_column = P.reshape(3, 4)[:, :3], P[3::4]
    return -np.linalg.lstsq(K, last_column)[0]


def rotation_deg(T: Array) -> list[float]:
    """Return the rotation of a pose as a rotation vector in degrees."""
    return Rotation.from_matrix(T[:3, :3]).as_rotvec(degrees=True).tolist()


def stereo_section(T_left_right: Array, camera: Values | None = None) -> Values:
    """Return the rig file's `stereo` section for the right camera's pose and, if given, its own lens."""
    values = {"position": T_left_right[:3, 3].tolist(), "rotation_deg": rotation_deg(T_left_right)}
    return values | {"camera": camera} if camera else values


def with_right_camera(left: Calibration, right: Calibration, T_left_right: Array) -> Calibration:
    """Return the calibration of a stereo pair, from those of its two cameras."""
    stereo = right.adding(stereo_section(T_left_right)).under("stereo")
    messages = {
        key: "for the right camera, " + message.replace(" camera.", " stereo.camera.")
        for key, message in stereo.assumptions.items()
    }
    return left.adding(stereo.values, messages)


def imu_section(T_camera_imu: Array) -> Values:
    """Return the rig file's `imu` section for the IMU's pose."""
    values = {"rotation_deg": rotation_deg(T_camera_imu)}
    try:
        return values | {"position": list(Imu(position=T_camera_imu[:3, 3].tolist()).position)}
    except InputError as error:  # The rest of the calibration must still serve a run that has no use for the IMU.
        logging.getLogger("ptam_robot").warning("the IMU is taken to be at the camera, because %s", error)
        return values


def gyro_and_imu_sections(T_camera_imu: Array, **shared: Any) -> Values:
    """Return the sections of an IMU that serves as the gyro too, with the `shared` keys in both."""
    return {"gyro": {"rotation_deg": rotation_deg(T_camera_imu)} | shared, "imu": imu_section(T_camera_imu) | shared}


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
