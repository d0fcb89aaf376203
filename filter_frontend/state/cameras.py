"""The rig's cameras, as the filter sees through them."""

from typing import NamedTuple

import numpy as np

from filter_frontend.state.inverse_depth import Landmarks, observe
from ptam_robot.geometry.poses import skew
from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.pyramid import Pyramid

_LEFT = np.eye(4)


class CameraView(NamedTuple):
    pyramid: Pyramid
    T_left_camera: Array = _LEFT

    def pose(self, T_world_left: Array) -> tuple[Array, Array]:
        """`T_world_eye`, and its 6x6 Jacobian by the left camera's pose."""
        T, J = T_world_left @ self.T_left_camera, np.eye(6)
        J[:3, 3:] = -skew(T[:3, 3] - T_world_left[:3, 3])
        return T, J

    def observe(
        self, landmarks: Landmarks, indices: Array, T_world_left: Array, y: Array | None = None
    ) -> tuple[Array, Array]:
        """Rays and their Jacobian by the left camera's pose and the landmark (Jesus and Ventura 2012, eq. 5 to 10)."""
        y, axes = landmarks.y.take(indices, 0) if y is None else y, landmarks.axes.take(indices, 0)
        if self.T_left_camera is _LEFT:
            return observe(y, axes, T_world_left)
        T, J = self.pose(T_world_left)
        rays, H = observe(y, axes, T)
        H[:, :, :6] = H[:, :, :6] @ J
        return rays, H
