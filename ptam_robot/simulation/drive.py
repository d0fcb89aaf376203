"""The true motion of a differential-drive robot along a route, and its simulated wheel odometry and gyro."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import exp, invert, log, make_pose, planar_pose
from ptam_robot.kernels.arrays import Array

# The motion is integrated in steps of this length, which are short against every sensor's period.
_STEP_S = 0.005
# The rates are smoothed over this time, so that the robot accelerates gradually from one leg to the next.
_EASING_S = 0.8
# Every drive begins at rest for this long.
_STANDING_S = 0.25
# The robot turns on the spot, and pitches onto a slope, at these rates.
_SPIN_RATE_DEG_S = 35
_TILT_RATE_DEG_S = 20
# The chassis rocks in roll and in pitch, in proportion to its speed, so that its motion is not exactly planar.
_ROCKING_DEG_PER_M_S = 0.2
_ROCKING_HZ = [1.3, 1.9]

_ODOMETRY_HZ = 10
# The wheels' size and spacing are slightly off, which gives travel and turn a constant relative error each.
_TRAVEL_GAIN_SIGMA = 0.005
_TURN_GAIN_SIGMA = 0.02
# Slip gives both a relative error that is drawn anew at every step.
_SLIP_SIGMA = 0.1
# The odometry also veers as it travels, by a constant amount and by one that is drawn anew at every step.
_VEER_BIAS_SIGMA_RAD_PER_M = 0.005
_VEER_NOISE_SIGMA_RAD_PER_M = 0.05

_GYRO_HZ = 100
# Each axis of the gyro has a constant bias, and white noise on every sample.
_GYRO_BIAS_SIGMA_RAD_S = 0.003
_GYRO_NOISE_SIGMA_RAD_S = 0.002


class Leg(NamedTuple):
    """A part of a route with constant rates."""

    seconds: float
    speed: float  # m/s
    turn_rate: float  # rad/s, to the left
    climb_rate: float = 0.0  # rad/s, nose up


def straight(metres: float, speed: float = 0.5) -> Leg:
    """Return a leg that drives straight ahead."""
    return Leg(metres / speed, speed, 0.0)


def bend(degrees: float, radius_m: float, speed: float = 0.4) -> Leg:
    """Return a leg along an arc, which curves to the left for positive `degrees`."""
    return Leg(abs(math.radians(degrees)) * radius_m / speed, speed, math.copysign(speed / radius_m, degrees))


def spin(degrees: float) -> Leg:
    """Return a leg that turns on the spot, to the left for positive `degrees`."""
    return Leg(abs(degrees) / _SPIN_RATE_DEG_S, 0.0, math.copysign(math.radians(_SPIN_RATE_DEG_S), degrees))


def tilt(degrees: float, speed: float) -> Leg:
    """Return a leg that drives ahead while the nose rises by `degrees`, as at the foot of a slope."""
    return Leg(abs(degrees) / _TILT_RATE_DEG_S, speed, 0.0, math.copysign(math.radians(_TILT_RATE_DEG_S), degrees))


class Drive:
    """A drive from the origin along the legs in turn, each eased into the next, on a chassis that rocks a little.

    A `steady` drive is under way from its first moment to its last, and does not rock.
    """

    def __init__(self, legs: Sequence[Leg], rng: np.random.Generator, steady: bool = False) -> None:
        legs = legs if steady else [Leg(_STANDING_S, 0, 0), *legs]
        steps = [round(leg.seconds / _STEP_S) for leg in legs]
        # A leg takes a whole number of steps, so its rates are scaled to keep its length and its angles.
        rates = [np.multiply(leg[1:], leg.seconds / (count * _STEP_S)) for leg, count in zip(legs, steps, strict=True)]
        commands = np.repeat(rates, steps, axis=0)
        easing = np.hanning(round(_EASING_S / _STEP_S))
        if steady:  # The first and the last rates hold beyond the ends, so that easing does not slow the robot there.
            commands = np.pad(commands, ((len(easing) // 2, len(easing) // 2), (0, 0)), mode="edge")
        self._speed, self._turn_rate, climb_rate = (
            np.convolve(column, easing / easing.sum(), "valid" if steady else "full") for column in commands.T
        )
        self._rocking_rad_per_m_s = 0.0 if steady else np.radians(_ROCKING_DEG_PER_M_S)
        self._times = np.arange(len(self._speed)) * _STEP_S
        slope = np.cumsum(climb_rate) * _STEP_S
        height = np.cumsum(self._speed * np.sin(slope)) * _STEP_S
        self._path = np.column_stack([_integrated(self._speed * np.cos(slope), self._turn_rate), height, slope])
        if steady:  # The path begins with a step that is already taken, and must begin at the origin.
            self._path -= self._path[0].copy()
        self._phases = rng.uniform(0, 2 * np.pi, 2)
        self.duration_s = float(self._times[-1])

    def T_world_robot(self, time: float) -> Array:
        """Return the robot's true pose. Before the drive and after it, the robot stands at that end."""
        # Only the steps around this time are interpolated, since the whole columns of an hour's drive would be slow.
        near = slice(max(int(time / _STEP_S) - 1, 0), max(int(time / _STEP_S), 0) + 3)
        near = near if near.start < len(self._times) else slice(-1, None)
        columns = (*self._path[near].T, self._speed[near])
        x, y, yaw, z, slope, speed = (np.interp(time, self._times[near], column) for column in columns)
        waves = np.sin(2 * np.pi * np.array(_ROCKING_HZ) * time + self._phases)
        roll, pitch = self._rocking_rad_per_m_s * speed * waves
        return planar_pose(x, y, yaw) @ _raised_by(z) @ exp(np.array([0, 0, 0, roll, pitch - slope, 0]))

    def velocity(self, time: float) -> tuple[float, float]:
        """Return the true speed in m/s and turn rate in rad/s."""
        speed, turn_rate = (float(np.interp(time, self._times, column)) for column in (self._speed, self._turn_rate))
        return speed, turn_rate

    def odometry(self, rng: np.random.Generator) -> Array:
        """Return rows of time, x, y and yaw, by dead reckoning from wheels that are slightly off and that slip."""
        gains = 1 + rng.normal(0, [_TRAVEL_GAIN_SIGMA, _TURN_GAIN_SIGMA])
        slip = 1 + rng.normal(0, _SLIP_SIGMA, (2, len(self._times)))
        veer = rng.normal(0, _VEER_BIAS_SIGMA_RAD_PER_M) + rng.normal(0, _VEER_NOISE_SIGMA_RAD_PER_M, len(self._times))
        path = _integrated(gains[0] * slip[0] * self._speed, gains[1] * slip[1] * self._turn_rate + veer * self._speed)
        path[:, 2] = (path[:, 2] + np.pi) % (2 * np.pi) - np.pi
        return np.column_stack([self._times, path])[:: round(1 / (_ODOMETRY_HZ * _STEP_S))]

    def gyro(self, rng: np.random.Generator) -> Array:
        """Return rows of time and three rates in the robot's frame, with a bias and white noise."""
        times = np.arange(0, self.duration_s, 1 / _GYRO_HZ)
        half = 0.5 / _GYRO_HZ  # Each sample is the mean rate over one period that is centred on its time.
        rates = [log(invert(self.T_world_robot(t - half)) @ self.T_world_robot(t + half))[3:] * _GYRO_HZ for t in times]
        bias = rng.normal(0, _GYRO_BIAS_SIGMA_RAD_S, 3)
        noise = rng.normal(0, _GYRO_NOISE_SIGMA_RAD_S, (len(times), 3))
        return np.column_stack([times, rates + bias + noise])


def _raised_by(z: float) -> Array:
    return make_pose(np.eye(3), np.array([0, 0, z]))


def _integrated(speed: Array, turn_rate: Array) -> Array:
    """Integrate each step's rates into rows of x, y and yaw, moving along the heading at the middle of the step."""
    yaw = np.cumsum(turn_rate) * _STEP_S
    heading = yaw - turn_rate * _STEP_S / 2
    step = speed * _STEP_S
    return np.column_stack([np.cumsum(step * np.cos(heading)), np.cumsum(step * np.sin(heading)), yaw])
