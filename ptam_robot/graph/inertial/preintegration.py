"""Sum an IMU's samples into one relative motion, with its derivatives and its covariance (Forster et al. 2017).

The motion is in the camera's axes at the start, and leaves out gravity and the initial velocity. Its nine errors are
those of the rotation (a rotation vector on its left), of the velocity and of the position.
"""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import compose, exp
from ptam_robot.kernels.arrays import Array, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.inertial import ImuErrors
from ptam_robot.rig import Imu
from ptam_robot.sensors.imu import GRAVITY_M_S2

NO_SAMPLES = np.zeros((0, 7))
# After this long on the IMU alone, a position is too uncertain to act on.
MAX_COASTING_S = 2.5
# Across a longer gap, or further beyond the samples' ends, the motion is not known.
_MAX_GAP_S = 0.06
# The gains and the axes of a factory-calibrated part are right to this share.
_GAIN_SIGMA_SHARE = 0.003
# The IMU's position is known this well if the rig gives one. Otherwise it is somewhere on the robot.
_GIVEN_POSITION_SIGMA_M = 0.002
_UNKNOWN_POSITION_SIGMA_M = 0.15


class Preintegrated(NamedTuple):
    """The IMU's motion over one interval. With a further first axis on each array, it is that over several."""

    elapsed_s: Array
    rotation: Array  # R_start_end
    velocity: Array
    position: Array
    jacobian: Array  # 9x10, by the gyro's bias, the accelerometer's, the time offset and the IMU's rotation
    covariance: Array  # 9x9
    turn_rate: Array  # at the end, in the camera's axes there

    def travel(self, velocity: Array, gravity: Array) -> Array:
        """Return the IMU's shift over one interval, given its velocity and gravity at the start."""
        return velocity * self.elapsed_s + gravity * self.elapsed_s**2 / 2 + self.position

    def camera_motion(self, velocity: Array, gravity: Array, lever_arm: Array) -> Array:
        """Return the camera's `T_start_end` over one interval. `lever_arm` is the IMU's position in its axes."""
        T = np.eye(4)
        T[:3, :3], T[:3, 3] = self.rotation, self.travel(velocity, gravity) + lever_arm - self.rotation @ lever_arm
        return T

    def velocities(self, T_start_end: Array, gravity: Array, lever_arm: Array) -> tuple[Array, Array]:
        """Return the velocities that the camera's motion over one interval implies at its ends, each in its axes."""
        start = (T_start_end - self.camera_motion(np.zeros(3), gravity, lever_arm))[:3, 3] / self.elapsed_s
        return start, (start + gravity * self.elapsed_s + self.velocity) @ T_start_end[:3, :3]


def samples_between(samples: Array, start: float, end: float, margin_s: float = 0.0) -> Array:
    """Return a view of the samples that span an interval and its margins, or none if they have a gap within it."""
    times = samples[:, 0]
    first, last, low, high = np.searchsorted(times, [start, end, start - margin_s, end + margin_s])
    inside = np.concatenate([[start], times[first:last], [end]])
    near = times[max(first - 1, 0) : last + 1]
    if len(near) == 0 or max(np.diff(inside).max(), np.abs(near - end).min()) > _MAX_GAP_S:
        return NO_SAMPLES
    return samples[max(low - 1, 0) : high + 1]


def preintegrate(samples: Array, start: float, end: float, bias: Array, imu: Imu, errors: ImuErrors) -> Preintegrated:
    """Return the motion between two times on the camera's clock. Beyond their ends the samples stay constant."""
    Q = exp(np.append(np.zeros(3), errors.rotation))[:3, :3].copy()
    offset_s, elapsed_s = errors.time_offset_s, end - start
    R, sums, jacobian = _integrate(samples, start + offset_s, end + offset_s, np.ascontiguousarray(bias), Q)
    velocity, position, first_rate, last_rate, turned = sums
    rate = float(np.linalg.norm(first_rate) + np.linalg.norm(last_rate))
    covariance = _covariance(imu, errors.noise_ratio, elapsed_s, float(np.linalg.norm(turned)), rate)
    return Preintegrated(np.array(elapsed_s), R, velocity, position, jacobian, covariance, last_rate)


def _covariance(imu: Imu, ratio: float, T: float, turn: float, rate: float) -> Array:
    """Return the covariance over T seconds, the same along each axis. `rate` is the sum of those at the two ends."""
    rotation = (ratio * imu.gyro_noise) ** 2 * T + imu.gyro_walk**2 * T**3 / 3 + (_GAIN_SIGMA_SHARE * turn) ** 2
    # A tilt lets gravity in. That and the bias's walk count as white noise of the same effect on the velocity.
    density = (ratio * imu.accel_noise) ** 2 + (GRAVITY_M_S2**2 * rotation * T + imu.accel_walk**2 * T**2) / 3
    lever_arm_m = _GIVEN_POSITION_SIGMA_M if any(imu.position) else _UNKNOWN_POSITION_SIGMA_M
    velocity = density * T + (lever_arm_m * rate) ** 2
    position = density * T**3 / 3 + lever_arm_m**2 * (turn**2 + (rate * T / 2) ** 2)
    axis = np.array([[rotation, 0, 0], [0, velocity, density * T**2 / 2], [0, density * T**2 / 2, position]])
    return (axis[:, None, :, None] * np.eye(3)[:, None]).reshape(9, 9)


@inner
def _sample_at(samples: Matrix, later: int, time: float, bias: Vector, Q: Matrix, sample: Matrix) -> None:
    """Write the corrected turn rate and specific force at a time between row `later` and the one before."""
    a, b = max(later - 1, 0), min(later, len(samples) - 1)
    share = (time - samples[a, 0]) / (samples[b, 0] - samples[a, 0]) if b > a else 0.0
    sample[:] = 0.0
    for j in range(6):
        value = samples[a, 1 + j] + share * (samples[b, 1 + j] - samples[a, 1 + j]) - bias[j]
        for i in range(3):
            sample[j // 3, i] += Q[i, j % 3] * value


@kernel
def _integrate(samples: Matrix, start: float, end: float, bias: Vector, Q: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Integrate by the trapezoidal rule. `Q` turns the readings into the camera's axes.

    Return the rotation; the velocity, the position, the first and the last rate and the sum of the turns about each
    axis as rows; and the Jacobian.
    """
    R, sums, J, twist = np.zeros((3, 3)), np.zeros((5, 3)), np.zeros((9, 10)), np.zeros(6)
    first, before, after, force = np.empty((2, 3)), np.empty((2, 3)), np.empty((2, 3)), np.empty(3)
    R[0, 0] = R[1, 1] = R[2, 2] = 1.0
    time, later = start, 0
    while later < len(samples) and samples[later, 0] <= start:
        later += 1
    _sample_at(samples, later, start, bias, Q, first)
    _sample_at(samples, later, start, bias, Q, before)
    while time < end:
        dt = (min(samples[later, 0], end) if later < len(samples) else end) - time
        time = end if dt == end - time else samples[later, 0]
        _sample_at(samples, later, time, bias, Q, after)
        for i in range(3):
            twist[3 + i] = (before[0, i] + after[0, i]) / 2 * dt
            sums[4, i] += twist[3 + i]
        turned = compose(R, exp(twist)[:3, :3])
        for i in range(3):
            force[i] = 0.0
            for j in range(3):
                force[i] += (R[i, j] * before[1, j] + turned[i, j] * after[1, j]) / 2
        for i in range(3):
            sums[1, i] += (sums[0, i] + force[i] * dt / 2) * dt
            sums[0, i] += force[i] * dt
            m, n = (i + 1) % 3, (i + 2) % 3
            for j in range(6):
                # The gyro's bias acts through the tilt that it has caused so far, which turns the force.
                change = J[m, j] * force[n] - J[n, j] * force[m] if j < 3 else -(R[i, j - 3] + turned[i, j - 3]) / 2
                J[6 + i, j] += (J[3 + i, j] + change * dt / 2) * dt
                J[3 + i, j] += change * dt
        for i in range(3):
            for j in range(3):
                J[i, j] -= (R[i, j] + turned[i, j]) / 2 * dt
        R, before, after, later = turned, after, before, later + 1
    for i in range(3):
        m, n = (i + 1) % 3, (i + 2) % 3
        sums[2, i], sums[3, i] = first[0, i], before[0, i]
        # A later clock drops a moment at the start, and gains one at the end.
        J[i, 6], J[3 + i, 6], J[6 + i, 6] = -first[0, i], -first[1, i], sums[0, i] - first[1, i] * (end - start)
        for j in range(3):
            J[i, 6] += R[i, j] * before[0, j]
            J[3 + i, 6] += R[i, j] * before[1, j]
            J[i, 7 + j] = (i == j) - R[i, j]
        for row in range(2):
            J[3 + 3 * row + i, 6] -= first[0, m] * sums[row, n] - first[0, n] * sums[row, m]
            J[3 + 3 * row + i, 7 + m], J[3 + 3 * row + i, 7 + n] = sums[row, n], -sums[row, m]
    return R, sums, J
