"""The IMU, which gives turn rates and specific forces. A frame carries its recent samples, to be preintegrated."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import R_camera_imu, Rig, T_sensors_camera
from ptam_robot.sensors.base import Sensor
from ptam_robot.sensors.gyro import Gyro
from ptam_robot.support.errors import InputError

GRAVITY_M_S2 = 9.81
# Whatever a robot does, the median of the specific force is within this ratio of gravity.
_MAX_GRAVITY_RATIO = 1.3


class ImuSensor(Sensor):
    """Keeps the samples as rows of time, turn rate and specific force, on the camera's clock and in its axes."""

    name = "imu"
    columns = ("wx", "wy", "wz", "ax", "ay", "az")
    rig_requirement = "a mount or an imu section with rotation_deg"

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        R, T = R_camera_imu(rig), T_sensors_camera(rig)
        self._R_camera_imu = np.eye(3) if R is None else R
        self._R_sensors_camera = np.eye(3) if T is None else T[:3, :3]
        self.gyro = Gyro(replace(rig, gyro_rotation_deg=None, gyro_offset_s=0.0))
        """The turn rates alone, for dead reckoning."""

    @staticmethod
    def is_placed(rig: Rig) -> bool:
        return R_camera_imu(rig) is not None

    @staticmethod
    def time_offset_s(rig: Rig) -> float:
        return rig.imu.time_offset_s if rig.imu else 0.0

    @staticmethod
    def check_units(table: Array, height_m: float) -> None:
        if problem := accelerometer_problem(table):
            raise InputError(problem)
        Gyro.check_units(table[:, :4], height_m)

    def add(self, timestamp: float, values: Sequence[float]) -> None:
        super().add(timestamp, values)
        row = self.samples[-1]
        self.gyro.add(row[0], self._R_sensors_camera @ row[1:4])

    def reading(self, timestamp: float) -> Array | None:
        """Return all the samples that are still kept, even if the latest is long ago, or None if there are none."""
        return None if self.empty else self.samples

    def _value_to_store(self, timestamp: float, sample: Array) -> Array:
        return (sample.reshape(2, 3) @ self._R_camera_imu.T).ravel()


def accelerometer_problem(table: Array) -> str:
    """Return what is wrong with the size of the specific forces in these samples, and the remedy, or ""."""
    force = float(np.median(np.linalg.norm(table[:, 4:], axis=1)))
    if 1 / _MAX_GRAVITY_RATIO < force / GRAVITY_M_S2 < _MAX_GRAVITY_RATIO:
        return ""
    found = f"its accelerometer reads {force:.3g} and not gravity's {GRAVITY_M_S2}"
    if 1 / _MAX_GRAVITY_RATIO < force < _MAX_GRAVITY_RATIO:
        return f"{found}, so it is in g; multiply by {GRAVITY_M_S2} to give m/s²"
    if 1 / _MAX_GRAVITY_RATIO < np.median(np.linalg.norm(table[:, 1:4], axis=1)) / GRAVITY_M_S2 < _MAX_GRAVITY_RATIO:
        return f"{found}, and its gyro does; give the three turn rates before the three accelerations"
    return f"{found}; give m/s², with gravity left in"
