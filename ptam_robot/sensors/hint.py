"""A rough pose from the user, which tells a place from its look-alikes."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array

# The camera is looked for within this many of a hint's deviations. A click on a map is never as good as the two
# figures after that, whatever its covariance says.
_GATE_SIGMAS = 3
_MIN_RADIUS_M = 1.0
_MIN_ANGLE_RAD = np.radians(45)


class PoseHint(NamedTuple):
    """Roughly where the camera is."""

    T_world_camera: Array
    sigma_m: float
    sigma_rad: float

    def covers(self, T_camera_world: Array, margin_m: float = 0.0, margin_rad: float = 0.0) -> Array:
        """Return whether a pose, or each of a stack of poses, is near enough to be the one that is meant."""
        T = invert(self.T_world_camera) @ invert(T_camera_world)
        distance_m, angle = np.linalg.norm(T[..., :3, 3], axis=-1), np.arccos(T[..., 2, 2].clip(-1, 1))
        is_near = distance_m < max(_GATE_SIGMAS * self.sigma_m, _MIN_RADIUS_M) + margin_m
        return is_near & (angle < max(_GATE_SIGMAS * self.sigma_rad, _MIN_ANGLE_RAD) + margin_rad)
