"""Where the camera is expected to be: constant velocity, with what wheels and gyro know put in its place."""

import math

import numpy as np

from ptam_robot.estimation.sensors.odometer import Motion
from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.kernels.arrays import Array

_SMOOTHING_S = 0.03  # jitter in the timestamps must not become velocity
_TRUSTED_S = 0.6  # how far a velocity is carried into a gap


class MotionPrior:
    def __init__(self, timestamp: float, T_camera_world: Array) -> None:
        self.timestamp, self.T_camera_world = timestamp, T_camera_world
        self.velocity = np.zeros(6)  # a twist on the left of T_camera_world, each second

    def predict(self, timestamp: float) -> Array:
        return self._coasted(timestamp) @ self.T_camera_world

    def predict_sensed(self, timestamp: float, motion: Motion, T_robot_camera: Array, metric: bool) -> Array:
        """`motion` is the robot's since the latest pose. In a map without metres only its turn is of use."""
        T_camera_robot, coasted = invert(T_robot_camera), self._coasted(timestamp)
        sensed = T_camera_robot @ invert(motion.T_before_after) @ T_robot_camera
        if not (motion.has_travel and metric):
            sensed[:3, 3] = coasted[:3, 3]
        return sensed @ self.T_camera_world

    def update(self, timestamp: float, T_camera_world: Array) -> None:
        elapsed = timestamp - self.timestamp
        measured = log(T_camera_world @ invert(self.T_camera_world)) / elapsed
        self.velocity += (1 - math.exp(-elapsed / _SMOOTHING_S)) * (measured - self.velocity)
        self.timestamp, self.T_camera_world = timestamp, T_camera_world

    def move(self, T_camera_world: Array, growth: float) -> None:
        """Follow an adjustment of the map, which is no motion of the camera."""
        self.T_camera_world = T_camera_world
        self.velocity[:3] *= growth

    def _coasted(self, timestamp: float) -> Array:
        return exp(self.velocity * min(timestamp - self.timestamp, _TRUSTED_S))
