"""Where the camera is expected to be."""

import math

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import exp, invert, log

_SMOOTHING_S = 0.03  # jitter in the timestamps must not become velocity
_TRUSTED_S = 0.6  # how far a velocity is carried into a gap


class MotionPrior:
    """Constant velocity in the camera's frame, over the real time between frames."""

    def __init__(self, timestamp: float, T_camera_world: Array) -> None:
        self.timestamp, self.T_camera_world = timestamp, T_camera_world
        self.velocity = np.zeros(6)

    def predict(self, timestamp: float) -> Array:
        return exp(self.velocity * min(timestamp - self.timestamp, _TRUSTED_S)) @ self.T_camera_world

    def update(self, timestamp: float, T_camera_world: Array) -> None:
        elapsed = timestamp - self.timestamp
        measured = log(T_camera_world @ invert(self.T_camera_world)) / elapsed
        self.velocity += (1 - math.exp(-elapsed / _SMOOTHING_S)) * (measured - self.velocity)
        self.timestamp, self.T_camera_world = timestamp, T_camera_world

    def move(self, T_camera_world: Array, growth: float) -> None:
        """Follow an adjustment of the map, which is no motion of the camera."""
        self.T_camera_world = T_camera_world
        self.velocity[:3] *= growth
