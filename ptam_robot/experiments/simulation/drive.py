"""How a differential-drive robot moves, and what its wheels and gyro make of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import exp, invert, log, make_pose, planar_pose
from ptam_robot.kernels.arrays import Array

_STEP_S = 0.005
_EASING_S = 0.8
_STANDING_S = 0.25
_ODOMETRY_HZ, _GYRO_HZ = 10, 100


class Leg(NamedTuple):
    seconds: float
    speed: float  # m/s
    turn_rate: float  # rad/s
    climb_rate: float = 0.0  # rad/s, nose up


def straight(metres: float, speed: float = 0.5) -> Leg:
    return Leg(metres / speed, speed, 0.0)


def bend(degrees: float, radius_m: float, speed: float = 0.4) -> Leg:
    return Leg(abs(math.radians(degrees)) * radius_m / speed, speed, math.copysign(speed / radius_m, degrees))


def spin(degrees: float) -> Leg:
    return Leg(abs(degrees) / 35, 0.0, math.copysign(math.radians(35), degrees))


def tilt(degrees: float, speed: float) -> Leg:
    return Leg(abs(degrees) / 20, speed, 0.0, math.copysign(math.radians(20), degrees))


class Drive:
    """The legs in turn from the origin, eased into each other, on a chassis that rocks a little."""

    def __init__(self, legs: Sequence[Leg], rng: np.random.Generator) -> None:
        legs = [Leg(_STANDING_S, 0, 0), *legs]
        steps = [round(leg.seconds / _STEP_S) for leg in legs]
        rates = [np.multiply(leg[1:], leg.seconds / (count * _STEP_S)) for leg, count in zip(legs, steps, strict=True)]
        commands = np.repeat(rates, steps, axis=0)
        easing = np.hanning(round(_EASING_S / _STEP_S))
        self._speed, self._turn_rate, climb_rate = (np.convolve(column, easing / easing.sum()) for column in commands.T)
        self._times = np.arange(len(self._speed)) * _STEP_S
        slope = np.cumsum(climb_rate) * _STEP_S
        height = np.cumsum(self._speed * np.sin(slope)) * _STEP_S
        self._path = np.column_stack([_integrated(self._speed * np.cos(slope), self._turn_rate), height, slope])
        self._phases = rng.uniform(0, 2 * np.pi, 2)
        self.duration_s = float(self._times[-1])

    def T_world_robot(self, time: float) -> Array:
        near = slice(max(int(time / _STEP_S) - 1, 0), max(int(time / _STEP_S), 0) + 3)  # an hour's columns are long
        near = near if near.start < len(self._times) else slice(-1, None)
        columns = (*self._path[near].T, self._speed[near])
        x, y, yaw, z, slope, speed = (np.interp(time, self._times[near], column) for column in columns)
        roll, pitch = np.radians(0.2) * speed * np.sin(2 * np.pi * np.array([1.3, 1.9]) * time + self._phases)
        return planar_pose(x, y, yaw) @ _lifted(z) @ exp(np.array([0, 0, 0, roll, pitch - slope, 0]))

    def velocity(self, time: float) -> tuple[float, float]:
        speed, turn_rate = (float(np.interp(time, self._times, column)) for column in (self._speed, self._turn_rate))
        return speed, turn_rate

    def odometry(self, rng: np.random.Generator) -> Array:
        """Rows of time, x, y, yaw, from wheels whose size and spacing are slightly off, and that slip."""
        gains = 1 + rng.normal(0, [0.005, 0.02])
        slip = 1 + rng.normal(0, 0.1, (2, len(self._times)))
        pull = rng.normal(0, 0.005) + rng.normal(0, 0.05, len(self._times))
        path = _integrated(gains[0] * slip[0] * self._speed, gains[1] * slip[1] * self._turn_rate + pull * self._speed)
        path[:, 2] = (path[:, 2] + np.pi) % (2 * np.pi) - np.pi
        return np.column_stack([self._times, path])[:: round(1 / (_ODOMETRY_HZ * _STEP_S))]

    def gyro(self, rng: np.random.Generator) -> Array:
        """Rows of time and three rates in the robot's frame, with a bias and white noise."""
        times, half = np.arange(0, self.duration_s, 1 / _GYRO_HZ), 0.5 / _GYRO_HZ
        rates = [log(invert(self.T_world_robot(t - half)) @ self.T_world_robot(t + half))[3:] * _GYRO_HZ for t in times]
        return np.column_stack([times, rates + rng.normal(0, 0.003, 3) + rng.normal(0, 0.002, (len(times), 3))])


def _lifted(z: float) -> Array:
    return make_pose(np.eye(3), np.array([0, 0, z]))


def _integrated(speed: Array, turn_rate: Array) -> Array:
    yaw = np.cumsum(turn_rate) * _STEP_S
    heading, step = yaw - turn_rate * _STEP_S / 2, speed * _STEP_S
    return np.column_stack([np.cumsum(step * np.cos(heading)), np.cumsum(step * np.sin(heading)), yaw])
