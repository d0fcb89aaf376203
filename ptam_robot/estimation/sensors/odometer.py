"""Dead reckoning from wheels and gyro, either of which may be missing at any time."""

import logging
from collections import deque
from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.sensors.calibration import LinearErrors
from ptam_robot.estimation.sensors.streams import GyroStream, WheelStream
from ptam_robot.geometry.poses import exp, invert, orthonormalised
from ptam_robot.kernels.arrays import Array

_log = logging.getLogger("ptam_robot")
_LESSON_S = 0.7  # long enough for jitter in the timestamps not to matter
_TIMING_S = 0.02
_STILL_RAD_S = 0.02


class Motion(NamedTuple):
    """The robot's motion between two frames."""

    T_before_after: Array
    distance_m: float
    turn_sigma: float
    has_travel: bool  # the wheels covered it
    has_turn: bool  # wheels or gyro did
    has_tilt: bool  # the gyro did

    @property
    def still(self) -> bool:
        return self.has_travel and self.distance_m == 0 and self.turn_sigma == 0


class DeadReckoning(NamedTuple):
    """Running totals at a frame, so that the motion between any two frames is their difference."""

    timestamp: float
    T_start_robot: Array
    distance_m: float
    turn_sigma: float
    gaps: Array  # steps without travel, without a turn, and without tilt

    def since(self, earlier: "DeadReckoning") -> Motion:
        T, (travel, turn, tilt) = invert(earlier.T_start_robot) @ self.T_start_robot, self.gaps == earlier.gaps
        return Motion(T, self.distance_m - earlier.distance_m, self.turn_sigma - earlier.turn_sigma, travel, turn, tilt)


class Odometer:
    def __init__(self) -> None:
        self.wheels, self.gyro = WheelStream(), GyroStream()
        self.gyro_bias = LinearErrors((0.04, 0.04, 0.04), 0.003)  # rad/s
        self.wheel_errors = LinearErrors((0.1, 0.05), 0.01)  # on a turn's size, and turn per metre driven
        self._now: DeadReckoning | None = None
        self._lesson_start: float | None = None
        self._seen = np.zeros(6)
        self._ratios: deque[float] = deque(maxlen=8)
        self._wheels_fit = True
        self._warned: dict[str, bool] = {}  # for each sensor that has worked

    @property
    def in_use(self) -> bool:
        return not (self.wheels.empty and self.gyro.empty)

    def advance(self, timestamp: float) -> DeadReckoning:
        before = self._now or DeadReckoning(timestamp, np.eye(4), 0.0, 0.0, np.zeros(3, np.int64))
        if not self.in_use:
            self._now = DeadReckoning(timestamp, before.T_start_robot, 0.0, 0.0, before.gaps + 1)
            return self._now
        elapsed, twist, sigma = timestamp - before.timestamp, np.zeros(6), 0.0
        wheels = self.wheels.over(before.timestamp, timestamp) if self._wheels_fit else None
        gyro = self.gyro.over(before.timestamp, timestamp)
        for stream, reading in ((self.wheels, wheels), (self.gyro, gyro)):
            self._note_gap(stream.name, reading is not None, timestamp)
        if wheels is not None:
            twist[:2], twist[5] = wheels[:2], wheels[2] + self.wheel_errors.x @ wheels[[2, 0]]
            sigma = float((self.wheel_errors.sigmas + 0.02) @ np.abs(wheels[[2, 0]]))
        if gyro is not None:
            turn, bias_sigma = gyro - self.gyro_bias.x * elapsed, self.gyro_bias.sigmas.max()
            if (
                wheels is not None
                and not wheels.any()
                and np.abs(turn).max() <= (_STILL_RAD_S + 3 * bias_sigma) * elapsed
            ):
                self.gyro_bias.learn(elapsed * np.eye(3), gyro, 0.01 * elapsed + 1e-9, elapsed)
            else:
                twist[3:], sigma = turn, bias_sigma * elapsed + 0.01 * float(np.linalg.norm(turn))
        self._now = DeadReckoning(
            timestamp,
            orthonormalised(before.T_start_robot @ exp(twist)),
            before.distance_m + float(np.hypot(*twist[:2])),
            before.turn_sigma + sigma,
            before.gaps + np.array([wheels is None, wheels is None and gyro is None, gyro is None]),
        )
        return self._now

    def learn(self, seen: Array | None, metric: bool) -> None:
        """Compare the sensors with the robot's twist since the last frame as the camera saw it, if it did."""
        assert self._now is not None
        now, start = self._now.timestamp, self._lesson_start
        if seen is None or start is None:
            self._lesson_start, self._seen = now, np.zeros(6)
            return
        self._seen += seen
        if (elapsed := now - start) < _LESSON_S:
            return
        turn, travel = self._seen[3:], self._seen[0]
        sigma = 0.002 + float(np.linalg.norm(turn)) * _TIMING_S / elapsed
        if (gyro := self.gyro.over(start, now)) is not None:
            self.gyro_bias.learn(elapsed * np.eye(3), gyro - turn, sigma, elapsed)
        if (wheels := self.wheels.over(start, now)) is not None:
            self.wheel_errors.learn(wheels[None, [2, 0]], turn[2:] - wheels[2], sigma, elapsed)
            if metric and abs(travel) > 0.05:
                self._check_units(wheels[0] / travel)
        self._lesson_start, self._seen = now, np.zeros(6)

    def _note_gap(self, sensor: str, covered: bool, timestamp: float) -> None:
        if covered:
            self._warned.setdefault(sensor, False)
        elif self._warned.get(sensor) is False and (sensor == "gyro" or self._wheels_fit):
            self._warned[sensor] = True
            _log.warning(
                "the %s has a gap or a jump at %.3f s; constant velocity stands in for it there", sensor, timestamp
            )

    def _check_units(self, ratio: float) -> None:
        self._ratios.append(ratio)
        fitting = [0.6 < ratio < 1.6 for ratio in self._ratios]
        if len(fitting) == self._ratios.maxlen and self._wheels_fit and not any(fitting):
            _log.warning(
                "the wheels report %.2f times the travel that the camera sees, and are left out until they agree; "
                "check the odometry's units and clock, and the mount's height",
                np.median(self._ratios),
            )
            self._wheels_fit = False
        self._wheels_fit |= all(fitting[-3:])
