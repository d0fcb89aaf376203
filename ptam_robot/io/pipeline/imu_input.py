"""Decides whether a run can use a recording's IMU, and reads its samples."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.io.pipeline.config import Options
from ptam_robot.io.recordings.listing import MotionSource
from ptam_robot.io.recordings.motion_files import read_motion
from ptam_robot.io.recordings.recording import Recording
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Imu, Rig
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

# Slower samples miss too much of the motion to be integrated twice. This lets a nominal 30 Hz pass.
_MIN_RATE_HZ = 28
# Two calibrations of one device's axes agree to within this.
_MAX_AXES_DIFFERENCE_DEG = 5
_PLACE_IT = "give rotation_deg in the rig file's imu section"


def open_imu(recording: Recording, files: Mapping[str, MotionSource], options: Options) -> tuple[Imu, Array]:
    """Return the IMU as the estimator is to take it, and its samples. Raises `InputError` if it cannot be used."""
    source, rig = files["imu"], recording.rig
    is_gyro = (source.path, source.topic) == (files["gyro"].path, files["gyro"].topic)
    imu = completed_by_gyro(rig) if is_gyro else rig.imu or Imu()
    check_axes(imu, rig, source.path, source.axes_known, is_in_sensors=bool(options.sensors))
    if is_gyro and not options.sensors and _axes_differ(imu.rotation_deg, rig.gyro_rotation_deg):
        raise InputError(
            f"{source.path}: its IMU is also its gyro, but the rig gives them different axes; "
            "give the imu and gyro sections the same rotation_deg"
        )
    samples = read_motion(source, "imu", recording.footage, recording.clocks, 0.0)
    check_rate(samples, source.path)
    return imu, samples


def completed_by_gyro(rig: Rig) -> Imu:
    """Return the IMU that is also the rig's gyro, with the gyro's axes and time offset where it has none of its own."""
    imu = rig.imu or Imu()
    return replace(
        imu,
        rotation_deg=imu.rotation_deg or rig.gyro_rotation_deg,
        time_offset_s=imu.time_offset_s or rig.gyro_offset_s,
    )


def check_axes(imu: Imu, rig: Rig, origin: object, axes_known: bool, is_in_sensors: bool) -> None:
    """Refuse an IMU whose axes are not known. One that `is_in_sensors` is taken to have the robot's."""
    if imu.rotation_deg is not None:
        return
    if rig.mount is None:
        raise InputError(
            f"{origin}: the IMU's axes are not known; {_PLACE_IT}, or if they are the robot's, add a mount"
        )
    if not axes_known and not is_in_sensors:
        raise InputError(
            f"{origin}: the IMU's axes are not known; {_PLACE_IT}, or if they are the robot's, name imu in --sensors"
        )
    if not axes_known:
        _log.warning("%s: the IMU's axes are taken to be the robot's; if they are not, %s", origin, _PLACE_IT)


def check_rate(samples: Array, origin: object) -> None:
    """Refuse samples that come too seldom."""
    rate_hz = 1 / np.median(np.diff(samples[:, 0]))
    if rate_hz < _MIN_RATE_HZ:
        raise InputError(
            f"{origin}: the IMU gives {rate_hz:.3g} samples a second, and at least 30 are needed; "
            "raise its rate, or use its turn rates alone, as the sensor gyro"
        )


def _axes_differ(a_deg: tuple[float, ...] | None, b_deg: tuple[float, ...] | None) -> bool:
    if a_deg is None or b_deg is None:
        return False
    a, b = Rotation.from_rotvec(a_deg, degrees=True), Rotation.from_rotvec(b_deg, degrees=True)
    return bool(np.degrees((a.inv() * b).magnitude()) > _MAX_AXES_DIFFERENCE_DEG)
