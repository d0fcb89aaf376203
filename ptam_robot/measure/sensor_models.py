"""How the wheels and the gyro err, as variables that the camera's motion measures while the robot drives.

These may change at any time, also in a run that builds no map. So the tracking thread estimates them.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.health import OFFSETS_S, Health
from ptam_robot.measure.linear_errors import LinearErrors
from ptam_robot.rig import Rig
from ptam_robot.sensors.base import IntegratingSensor

# The priors allow for a cheap gyro and for wheels that were never calibrated. Each error drifts by a share of its
# prior in each square root of a second.
_GYRO_BIAS_SIGMA_RAD_S = 0.04
_GYRO_BIAS_DRIFT_SHARE = 0.003
_WHEEL_GAIN_SIGMA = 0.1
_WHEEL_VEER_SIGMA_RAD_M = 0.05
_WHEEL_DRIFT_SHARE = 0.01
# These errors remain however well the sensors are calibrated. The wheels' is a share of the turn, and also radians
# for each metre driven.
_WHEEL_NOISE_SHARE = 0.02
_GYRO_GAIN_SIGMA = 0.01
_GYRO_NOISE_RAD_S = 0.01
# While the wheels stand, a rate below this, plus a few deviations of the bias, is bias and not a turn.
_MAX_STILL_RATE_RAD_S = 0.02
_STILL_BIAS_SIGMAS = 3
# The camera's motion over a window is uncertain by itself, and because the window's ends are.
_CAMERA_SIGMA_RAD = 0.002
_CAMERA_SIGMA_HEIGHTS = 0.004
_TIMESTAMP_SIGMA_S = 0.02
# To judge a sensor's health, the camera's deviations are taken this many times. A sound sensor may also be off by a
# share of the motion, since its gain or the map's scale is not known yet.
_HEALTH_SIGMA_RATIO = 3
_HEALTH_SIGMA_SHARE = 0.3


class SensorModel(ABC):
    """Reads one sensor through the present estimates of its errors."""

    axes: ClassVar[list[int]]  # the parts of the robot's twist that the sensor's three axes measure

    def __init__(self, sensor: IntegratingSensor, errors: LinearErrors) -> None:
        self.sensor = sensor
        self.errors = errors
        self.health = Health()
        self.last_window = np.zeros((2, 3))
        """The motion over the latest window that has tested the sensor, by the sensor and by the camera."""

    def advance(self, start: float, end: float) -> Array | None:
        """Return the motion over the next interval with the right signs, or None if no samples cover it."""
        change = self.sensor.advance(start, end, self.health.offset_s)
        return None if change is None else change * self.health.signs

    def compare(self, start: float, end: float, seen: Array, height_m: float, unit_m: float | None) -> None:
        """Take the robot's twist over a window, as the camera has seen it.

        `unit_m` is the length of the sensor's metre in that twist, or None if its lengths are not in metres.
        """
        is_length, elapsed_s = np.array(self.axes) < 3, end - start
        seen = seen[self.axes] / np.where(is_length, unit_m or np.inf, 1)
        own = np.where(is_length, _CAMERA_SIGMA_HEIGHTS * height_m if unit_m else np.inf, _CAMERA_SIGMA_RAD)
        # An error in one axis of a kind spills into the others of that kind.
        size = np.where(is_length, np.linalg.norm(seen[is_length]), np.linalg.norm(seen[~is_length]))
        sigmas = _HEALTH_SIGMA_RATIO * own + _HEALTH_SIGMA_SHARE * size
        health, sensed = self.health, self.sensor.over_each(start + OFFSETS_S, end + OFFSETS_S)
        corrected = self._corrected_roughly(sensed, elapsed_s)
        stands = (np.abs([seen, corrected[:, health.offset_index]]) < _HEALTH_SIGMA_RATIO * own).all()
        if not stands:  # A robot that stands shows nothing of signs, clocks or faults.
            health.update(seen, sigmas, corrected)
        if np.isfinite(chosen := sensed[:, health.offset_index] * health.signs).all():
            self.last_window = np.array([chosen, seen])
            if health.is_sound:
                self._learn(chosen, seen, own + size / elapsed_s * _TIMESTAMP_SIGMA_S, elapsed_s)

    @abstractmethod
    def applied_to(self, rig: Rig) -> Rig:
        """Return the rig with what has been learnt."""

    @abstractmethod
    def _corrected_roughly(self, sensed: Array, elapsed_s: float) -> Array:
        """Return motions, with a row for each axis, less those errors that do not depend on the signs."""

    @abstractmethod
    def _learn(self, sensed: Array, seen: Array, sigmas: Array, elapsed_s: float) -> None:
        """Update the continuous errors."""


class WheelModel(SensorModel):
    """The errors are the gain of the turn less one, the turn for each metre ahead, and the gain sideways less one."""

    axes: ClassVar = [0, 1, 5]

    def __init__(self, sensor: IntegratingSensor) -> None:
        sigmas = _WHEEL_GAIN_SIGMA, _WHEEL_VEER_SIGMA_RAD_M, _WHEEL_GAIN_SIGMA
        super().__init__(sensor, LinearErrors(sigmas, _WHEEL_DRIFT_SHARE))

    def twist(self, sensed: Array) -> tuple[Array, float]:
        """Return the robot's twist for a motion from `advance`, and the deviation of its turn."""
        H = _by_wheel_errors(sensed)
        ahead, (left, turn) = sensed[0], sensed[1:] + H @ self.errors.x
        return np.array([ahead, left, 0, 0, 0, turn]), float(np.abs(H[1]) @ (self.errors.sigmas + _WHEEL_NOISE_SHARE))

    def applied_to(self, rig: Rig) -> Rig:
        (ahead, left, turn), (turn_error, veer, side_error) = self.health.signs.tolist(), self.errors.x.tolist()
        turn *= 1 + turn_error
        return replace(
            rig,
            odometry_offset_s=rig.odometry_offset_s + self.health.offset_s,
            odometry_scale=rig.odometry_scale * ahead,
            odometry_side_gain=rig.odometry_side_gain * ahead * left * (1 + side_error),
            odometry_turn_gain=rig.odometry_turn_gain * turn,
            odometry_veer_rad_m=rig.odometry_veer_rad_m * turn * ahead + veer,
        )

    def _corrected_roughly(self, sensed: Array, elapsed_s: float) -> Array:
        return sensed * np.array([[1], [1 + self.errors.x[2]], [1 + self.errors.x[0]]])

    def _learn(self, sensed: Array, seen: Array, sigmas: Array, elapsed_s: float) -> None:
        known = np.isfinite(sigmas[1:])
        self.errors.update(_by_wheel_errors(sensed)[known], (seen - sensed)[1:][known], sigmas[1:][known], elapsed_s)


class GyroModel(SensorModel):
    """The errors are the three biases."""

    axes: ClassVar = [3, 4, 5]

    def __init__(self, sensor: IntegratingSensor) -> None:
        super().__init__(sensor, LinearErrors((_GYRO_BIAS_SIGMA_RAD_S,) * 3, _GYRO_BIAS_DRIFT_SHARE))

    def turn(self, sensed: Array, elapsed_s: float, wheels_stand: bool) -> tuple[Array, float]:
        """Return the robot's turn for a motion from `advance`, and its deviation."""
        turn, bias_sigma = sensed - self.errors.x * elapsed_s, self.errors.sigmas.max()
        if wheels_stand and np.abs(turn).max() <= (_MAX_STILL_RATE_RAD_S + _STILL_BIAS_SIGMAS * bias_sigma) * elapsed_s:
            # This is a zero-velocity update: all that the gyro reads is its bias.
            self._learn(sensed, np.zeros(3), np.full(3, _GYRO_NOISE_RAD_S * elapsed_s + 1e-9), elapsed_s)
            return np.zeros(3), 0.0
        return turn, bias_sigma * elapsed_s + _GYRO_GAIN_SIGMA * float(np.linalg.norm(turn))

    def applied_to(self, rig: Rig) -> Rig:
        return replace(rig, gyro_offset_s=rig.gyro_offset_s + self.health.offset_s)

    def _corrected_roughly(self, sensed: Array, elapsed_s: float) -> Array:
        return sensed - (self.health.signs * self.errors.x * elapsed_s)[:, None]

    def _learn(self, sensed: Array, seen: Array, sigmas: Array, elapsed_s: float) -> None:
        self.errors.update(elapsed_s * np.eye(3), sensed - seen, sigmas, elapsed_s)


def _by_wheel_errors(sensed: Array) -> Array:
    """Return the derivatives of the travel to the left and of the turn by the wheels' errors."""
    ahead, left, turn = sensed.tolist()
    return np.array([[0, 0, left], [turn, ahead, 0]])
