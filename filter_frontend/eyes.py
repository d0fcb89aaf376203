"""The rig's cameras, as the filter sees through them."""

from typing import NamedTuple

import numpy as np

from filter_frontend.landmarks import Landmarks, observe
from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import skew
from ptam_robot.vision.pyramid import Pyramid


class Eye(NamedTuple):
    pyramid: Pyramid
    T_left_eye: Array = np.eye(4)

    def pose(self, T_world_left: Array) -> tuple[Array, Array]:
        """`T_world_eye`, and its 6x6 Jacobian by the left camera's pose."""
        T, J = T_world_left @ self.T_left_eye, np.eye(6)
        J[:3, 3:] = -skew(T[:3, 3] - T_world_left[:3, 3])
        return T, J

    def observe(
        self, landmarks: Landmarks, indices: Array, T_world_left: Array, y: Array | None = None
    ) -> tuple[Array, Array]:
        """Rays and their Jacobian by the left camera's pose and the landmark (Jesus and Ventura 2012, eq. 5 to 10)."""
        T, J = self.pose(T_world_left)
        rays, H = observe(landmarks.y[indices] if y is None else y, landmarks.axes[indices], T)
        H[:, :, :6] = H[:, :, :6] @ J
        return rays, H
