"""Where the camera is expected to be: at constant velocity, except for what the wheels and the gyro have measured."""

import math

import numpy as np

from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.kernels.arrays import Array
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.sensors.mount import camera_motion

# The velocity is low-pass filtered with this time constant, so that jitter in the timestamps does not enter it.
_VELOCITY_SMOOTHING_S = 0.03
# A velocity is carried no further than this into a gap, since the robot may have stopped or turned.
_MAX_EXTRAPOLATION_S = 0.6


class MotionPrior:
    """The latest pose and velocity, which predict T(t + dt) = exp(velocity dt) T(t) for T = `T_camera_world`."""

    def __init__(self, timestamp: float, T_camera_world: Array) -> None:
        self.timestamp = timestamp
        self.T_camera_world = T_camera_world
        self.velocity = np.zeros(6)

    @property
    def speed(self) -> float:
        return math.hypot(*self.velocity[:3].tolist())

    def predict(self, timestamp: float) -> Array:
        """Return `T_camera_world` at this time, at constant velocity."""
        return self._extrapolate(timestamp) @ self.T_camera_world

    def predict_sensed(self, timestamp: float, motion: Motion, T_robot_camera: Array, metric: bool) -> Array:
        """Return `T_camera_world` after the robot's `motion` since the latest pose.

        Without wheels, or in a map that is not in metres, the translation is that of constant velocity.
        """
        T_after_before = camera_motion(T_robot_camera, invert(motion.T_before_after))
        if not (motion.has_travel and metric):
            T_after_before[:3, 3] = self._extrapolate(timestamp)[:3, 3]
        return T_after_before @ self.T_camera_world

    def velocity_after(self, timestamp: float, T_camera_world: Array) -> Array:
        """Return the velocity that `update` would leave."""
        elapsed_s = timestamp - self.timestamp
        measured = log(T_camera_world @ invert(self.T_camera_world)) / elapsed_s
        return self.velocity + (1 - math.exp(-elapsed_s / _VELOCITY_SMOOTHING_S)) * (measured - self.velocity)

    def update(self, timestamp: float, T_camera_world: Array) -> None:
        """Take the pose of a later frame."""
        self.velocity = self.velocity_after(timestamp, T_camera_world)
        self.timestamp = timestamp
        self.T_camera_world = T_camera_world

    def follow_map(self, T_camera_world: Array, scale_change: float) -> None:
        """Move the latest pose with an adjustment of the map, which is no motion of the camera."""
        self.T_camera_world = T_camera_world
        self.velocity[:3] *= scale_change

    def _extrapolate(self, timestamp: float) -> Array:
        return exp(self.velocity * min(timestamp - self.timestamp, _MAX_EXTRAPOLATION_S))
