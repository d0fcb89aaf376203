"""The gyro, which gives turn rates about three axes."""

from collections.abc import Sequence

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import R_sensors_gyro, Rig
from ptam_robot.sensors.base import MAX_GAP_S, IntegratingSensor
from ptam_robot.support.errors import InputError

# No robot turns faster than this, so a file with higher rates is in degrees.
MAX_TURN_RATE_RAD_S = 8.0
# A turn that falls between two samples is lost for good, so the gyro is allowed a shorter gap than the wheels.
_MAX_GYRO_GAP_S = MAX_GAP_S / 2


class Gyro(IntegratingSensor):
    """Integrates the rates, by the trapezoidal rule, into the turn about each of the robot's axes."""

    name = "gyro"
    columns = ("wx", "wy", "wz")
    rig_requirement = "a mount or a gyro section"

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        self._R_sensors_gyro = R_sensors_gyro(rig)

    @staticmethod
    def is_placed(rig: Rig) -> bool:
        return rig.mount is not None or rig.gyro_rotation_deg is not None

    @staticmethod
    def time_offset_s(rig: Rig) -> float:
        return rig.gyro_offset_s

    @staticmethod
    def check_units(table: Array, height_m: float) -> None:
        rate = np.percentile(np.linalg.norm(table[:, 1:], axis=1), 99)
        if rate > MAX_TURN_RATE_RAD_S:
            raise InputError(f"its rates reach {rate:.0f}, so its units are wrong; give rad/s, not degrees")

    def add(self, timestamp: float, values: Sequence[float]) -> None:
        super().add(timestamp, tuple(self._R_sensors_gyro @ values))

    def _increment(self, before: Array, after: Array, elapsed_s: float) -> Array | None:
        return (before + after) / 2 * elapsed_s if elapsed_s <= _MAX_GYRO_GAP_S else None
