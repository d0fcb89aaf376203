"""The prediction step with an IMU, which takes the place of constant velocity.

The gyro's bias needs no entry of its own. It is the last reading less the turn rate, so its error is minus that rate's.
"""

from typing import NamedTuple

import numpy as np

from filter_frontend.state.quaternions import rotated
from filter_frontend.state.vector import INERTIAL, State
from ptam_robot.geometry.poses import log, make_pose, skew
from ptam_robot.graph.inertial.alignment import KNOWN_BIAS_SIGMAS
from ptam_robot.graph.inertial.preintegration import Preintegrated, preintegrate, samples_between
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.inertial import ImuErrors
from ptam_robot.measure.frame import Frame, imu_samples
from ptam_robot.rig import Imu

# The copy's first estimates come from a few keyframes, so the filter takes them as this many times less sure.
_FIRST_SIGMA_RATIO = 3
# Until the IMU has been tilted or turned, its bias and gravity's direction can stand in for each other by this much.
_CONFOUNDED_SIGMA_M_S2 = 0.15
# Once the IMU is gone, its last turn rate is known this well.
_RELEASED_RATE_SIGMA_RAD_S = 0.1
# These are the entries of the state that the prediction reads. It writes the first nine.
_USED = np.r_[:12, INERTIAL]


class ImuEstimate(NamedTuple):
    """What the adjusted copy of the map knows of the IMU."""

    bias: Array
    gravity: Array  # in the filter's world
    errors: ImuErrors
    scale_sigma: float  # of the map's scale, as a share, if the IMU has given it, and else zero


class InertialPrediction:
    """Puts the IMU's states into one filter while it has samples, and takes them out when it has none."""

    def __init__(self, state: State, imu: Imu) -> None:
        self._state = state
        self._imu = imu
        self._last_reading = np.zeros(3)  # of the gyro
        self._last_rotation = np.zeros(3)  # of the IMU's errors
        self._has_started = False

    def predict(self, start: float, frame: Frame, estimate: ImuEstimate | None) -> bool:
        """Move the state from this time to the frame. Without samples or an `estimate`, only return False."""
        state = self._state
        margin_s = abs(estimate.errors.time_offset_s) if estimate else 0.0
        if estimate is None or not len(
            samples := samples_between(imu_samples(frame), start, frame.timestamp, margin_s)
        ):
            self.release()
            return False
        if state.inertial is None:
            self._start(estimate)
        self._follow_rotation(estimate.errors.rotation)
        assert state.inertial is not None
        bias = np.append(self._last_reading - state.turn_rate, state.inertial[:3])
        motion = preintegrate(samples, start, frame.timestamp, bias, self._imu, estimate.errors)
        self._propagate_covariance(motion)
        self._advance(motion, state.inertial[3:])
        self._last_reading = state.turn_rate + bias[:3]
        return True

    def release(self) -> None:
        """Go back to constant velocity."""
        if self._state.inertial is not None:
            self._state.inertial = None
            self._reset(_RELEASED_RATE_SIGMA_RAD_S, np.zeros((6, 6)))

    def _start(self, estimate: ImuEstimate) -> None:
        state, down = self._state, estimate.gravity / np.linalg.norm(estimate.gravity)
        if not self._has_started:
            state.add_scale_uncertainty(state.position, estimate.scale_sigma)
        self._has_started, self._last_reading = True, state.turn_rate + estimate.bias[:3]
        state.inertial, self._last_rotation = np.append(estimate.bias[3:], estimate.gravity), estimate.errors.rotation
        level, sigmas = np.eye(3) - np.outer(down, down), _FIRST_SIGMA_RATIO * KNOWN_BIAS_SIGMAS
        both = _CONFOUNDED_SIGMA_M_S2 * np.vstack([state.T_world_camera[:3, :3].T @ level, level])
        self._reset(sigmas[0], both @ both.T + np.diag(np.append(sigmas[3:] ** 2, np.zeros(3))))

    def _follow_rotation(self, rotation: Array) -> None:
        """Keep the corrected reading at rest as it is when the copy revises the IMU's rotation.

        The bias has absorbed what the last rotation made of gravity, which must not be corrected a second time.
        """
        state = self._state
        assert state.inertial is not None
        at_rest = -state.inertial[3:] @ state.T_world_camera[:3, :3]
        state.inertial = state.inertial + np.append(skew(rotation - self._last_rotation) @ at_rest, np.zeros(3))
        self._last_rotation = rotation

    def _reset(self, rate_sigma: float, covariance: Array) -> None:
        """Make the turn rate and the IMU's block independent of all else, with this uncertainty."""
        P = self._state.P
        P[_USED[9:]] = P[:, _USED[9:]] = 0
        P[9:12, 9:12], P[INERTIAL, INERTIAL] = rate_sigma**2 * np.eye(3), covariance

    def _advance(self, motion: Preintegrated, gravity: Array) -> None:
        """Move the camera. The state's velocity is the camera's, and differs from the IMU's in a turn."""
        state, lever_arm = self._state, np.array(self._imu.position)
        R = state.T_world_camera[:3, :3]
        velocity, gravity = state.velocity @ R + skew(state.turn_rate) @ lever_arm, gravity @ R
        state.position = state.position + R @ motion.camera_motion(velocity, gravity, lever_arm)[:3, 3]
        state.orientation = rotated(state.orientation, log(make_pose(motion.rotation, np.zeros(3)))[3:], False)
        swing = motion.rotation @ skew(motion.turn_rate) @ lever_arm
        state.velocity = R @ (velocity + gravity * motion.elapsed_s + motion.velocity - swing)
        state.turn_rate = motion.turn_rate

    def _propagate_covariance(self, motion: Preintegrated) -> None:
        state, T, identity = self._state, float(motion.elapsed_s), np.eye(3)
        R, P, lever_arm = state.T_world_camera[:3, :3], state.P, np.array(self._imu.position)
        # This takes the motion's errors, as rotation, velocity and position, to the state's in the world's axes.
        G = np.zeros((9, 9))
        G[:3, 6:] = G[3:6, :3] = G[6:, 3:6] = R
        F = np.eye(9, 18)
        F[:3, 3:6] = -skew(R @ (motion.position + lever_arm - motion.rotation @ lever_arm))
        F[6:, 3:6] = -skew(R @ motion.velocity)
        F[:3, 6:9], F[:3, 15:], F[6:, 15:] = T * identity, T**2 / 2 * identity, T * identity
        F[:, 9:15] = G @ motion.jacobian[:, :6] * np.repeat([-1, 1], 3)
        FP = F @ P[_USED]
        own = FP[:, _USED] @ F.T + G @ motion.covariance @ G.T
        P[:9] = FP
        P[:, :9] = FP.T
        P[:9, :9] = (own + own.T) / 2
        P[_USED[9:15], _USED[9:15]] += T * np.repeat([self._imu.gyro_walk, self._imu.accel_walk], 3) ** 2
