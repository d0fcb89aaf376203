"""The measurement model of either camera of the rig, in terms of the left camera's pose, which the state holds."""

from typing import NamedTuple

import numpy as np

from filter_frontend.state.inverse_depth import Landmarks, observe
from ptam_robot.kernels.arrays import Array
from ptam_robot.sensors.mount import lever_arm_jacobian
from ptam_robot.vision.pyramid import Pyramid

_IDENTITY = np.eye(4)


class CameraView(NamedTuple):
    """One camera's image of the current frame, and its pose on the rig. By default it is the left camera."""

    pyramid: Pyramid
    T_left_camera: Array = _IDENTITY
    shake_sigma: float = 0.0  # how far it may have shaken during the readout, beyond what its lens says

    def pose(self, T_world_left: Array) -> tuple[Array, Array]:
        """Return this camera's `T_world_camera`, and its 6x6 Jacobian by the left camera's pose."""
        T_world_camera = T_world_left @ self.T_left_camera
        return T_world_camera, lever_arm_jacobian(T_world_camera[:3, 3] - T_world_left[:3, 3])

    def observe(
        self, landmarks: Landmarks, indices: Array, T_world_left: Array, y: Array | None = None
    ) -> tuple[Array, Array]:
        """Predict the rays of the landmarks at `indices` in this camera (Jesus and Ventura 2012, eq. 5 to 10).

        Return the rays, and their (N, 2, 12) Jacobian by the left camera's pose and the landmark. If `y` is given, it
        stands in for those landmarks' parameters.
        """
        if y is None:
            y = landmarks.y.take(indices, 0)
        axes = landmarks.axes.take(indices, 0)
        if self.T_left_camera is _IDENTITY:
            return observe(y, axes, T_world_left)
        T_world_camera, by_left = self.pose(T_world_left)
        rays, H = observe(y, axes, T_world_camera)
        H[:, :, :6] = H[:, :, :6] @ by_left
        return rays, H
