"""Carry the camera's pose on the IMU alone, for the short while that its errors allow."""

from collections import deque

import numpy as np

from ptam_robot.geometry.poses import invert, log
from ptam_robot.graph.inertial.alignment import KNOWN_BIAS_SIGMAS
from ptam_robot.graph.inertial.preintegration import MAX_COASTING_S, Preintegrated, preintegrate, samples_between
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.tracking.prediction import Prediction
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot
from ptam_robot.measure.frame import Frame, imu_samples
from ptam_robot.rig import Imu
from ptam_robot.sensors.dead_reckoning import Motion

# The velocity comes from the last fix and one that is about this much earlier, but no less than the second number.
_VELOCITY_SPAN_S = 0.6
_MIN_VELOCITY_SPAN_S = 0.15
# A fix errs by this many times what its fit says, as its matches share their errors.
_FIX_SIGMA_RATIO = 3
# From one frame to the next, a right fix turns as the gyro does to this, plus a share for the timestamps.
_TURN_SIGMA_RAD = 0.0011
_TURN_SIGMA_SHARE = 0.07
# This deviation leaves a direction free.
_FREE = 1e3


def turn_slack(motion: Motion, is_known: bool = True) -> Array:
    """Return the slack of a prediction that holds only the turn, and that only if the gyro's bias `is_known`."""
    sigma = _TURN_SIGMA_RAD + _TURN_SIGMA_SHARE * np.linalg.norm(log(motion.T_before_after)[3:]) if is_known else _FREE
    return np.repeat([_FREE, sigma], 3)


class ImuOdometer:
    """Keeps the latest fixes, and predicts from them with the biases and the gravity that the map has."""

    def __init__(self) -> None:
        self._fixes: deque[tuple[float, RelativePose]] = deque()
        self._covariance = np.zeros((6, 6))

    def fixed(self, timestamp: float, pose: RelativePose, covariance: Array) -> None:
        """Take a pose that the images have given."""
        self._fixes.append((timestamp, pose))
        self._covariance = covariance
        while len(self._fixes) > 2 and timestamp - self._fixes[1][0] > _VELOCITY_SPAN_S:
            self._fixes.popleft()

    def predict(self, world: Snapshot, frame: Frame) -> Prediction | None:
        """Return the frame's pose, or None if the IMU cannot give one."""
        if (chain := world.inertial) is None or not self._fixes:
            return None
        (earlier_s, earlier), (last_s, last) = self._fixes[0], self._fixes[-1]
        span_s, elapsed_s = last_s - earlier_s, frame.timestamp - last_s
        if span_s < _MIN_VELOCITY_SPAN_S or elapsed_s > MAX_COASTING_S:
            return None
        samples = samples_between(imu_samples(frame), earlier_s, frame.timestamp, abs(chain.errors.time_offset_s))
        if len(samples) == 0 or world.segment[last.keyframe] != world.segment[chain.keyframes[0]]:
            return None
        imu, gravity = world.calibrated.given.imu or Imu(), chain.gravity_in_world(world.T_keyframe_world)
        before = preintegrate(samples, earlier_s, last_s, chain.bias[-1], imu, chain.errors)
        since = preintegrate(samples, last_s, frame.timestamp, chain.bias[-1], imu, chain.errors)
        T_earlier, T_last, lever_arm = earlier.pose_in(world), last.pose_in(world), np.array(imu.position)
        velocity = before.velocities(T_earlier @ invert(T_last), T_earlier[:3, :3] @ gravity, lever_arm)[1]
        T_last_camera = since.camera_motion(velocity, T_last[:3, :3] @ gravity, lever_arm)
        speed_sigma = float(np.linalg.norm(velocity) * world.scale_sigma[last.keyframe])
        sigmas = self._sigmas(before, since, speed_sigma)
        covariance = self._covariance + np.diag(np.repeat(sigmas, 3) ** 2)
        return Prediction(invert(T_last_camera) @ T_last, covariance, slide_m=sigmas[0], by_imu=True)

    def _sigmas(self, before: Preintegrated, since: Preintegrated, speed_sigma: float) -> tuple[float, float]:
        """Return how far the position and the rotation may have strayed since the last fix."""
        span_s, elapsed_s = float(before.elapsed_s), float(since.elapsed_s)
        ends = 2 * _FIX_SIGMA_RATIO**2 * self._covariance.diagonal()[:3].max() + before.covariance[8, 8]
        by_velocity = (ends / span_s**2 + speed_sigma**2) * elapsed_s**2
        by_bias = (KNOWN_BIAS_SIGMAS[3] * elapsed_s * (elapsed_s + span_s) / 2) ** 2
        turn = since.covariance[0, 0] + (KNOWN_BIAS_SIGMAS[0] * elapsed_s) ** 2
        return float(np.sqrt(by_velocity + by_bias + since.covariance[8, 8])), float(np.sqrt(turn))
