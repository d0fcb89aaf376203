"""What a run knows of its IMU at the keyframes. A saved map holds none of it, since biases differ at each start."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Imu, R_camera_imu, Rig


class ImuErrors(NamedTuple):
    """How the IMU differs from what the rig says of it."""

    time_offset_s: float = 0.0  # how much later still it stamps the same moment
    rotation: Array = np.zeros(3)  # the rotation vector that turns its readings into the camera's true axes
    noise_ratio: float = 1.0  # the factor on its stated noise

    def applied_to(self, rig: Rig) -> Imu:
        """Return the rig's IMU with its clock and its rotation corrected."""
        imu = rig.imu or Imu()
        rotation = Rotation.from_rotvec(self.rotation) * Rotation.from_matrix(R_camera_imu(rig))
        rotation_deg = tuple(rotation.as_rotvec(degrees=True))
        return replace(imu, rotation_deg=rotation_deg, time_offset_s=imu.time_offset_s + self.time_offset_s)


class InertialChain(NamedTuple):
    """Successive keyframes of one segment, with the samples of each step from one to the next."""

    keyframes: Array
    samples: tuple[Array, ...]  # as `ImuSensor` keeps them, and empty for a step that the IMU has not measured
    velocity: Array  # (N, 3), the IMU's, in m/s and in each keyframe's own axes, so that it follows that keyframe
    bias: Array  # (N, 6), the gyro's and then the accelerometer's
    gravity: Array  # in the first keyframe's axes
    errors: ImuErrors = ImuErrors()

    @staticmethod
    def starting_at(keyframe: int) -> "InertialChain":
        """Return a chain of one keyframe, of which nothing is known yet."""
        return InertialChain(np.array([keyframe]), (), np.zeros((1, 3)), np.zeros((1, 6)), np.zeros(3))

    def gravity_in_world(self, T_keyframe_world: Array) -> Array:
        """Return gravity in the world of a map whose keyframes have these poses."""
        return self.gravity @ T_keyframe_world[self.keyframes[0], :3, :3]

    def extended(self, keyframe: int, samples: Array) -> "InertialChain":
        """Return the chain with one more keyframe, which has the velocity and the biases of the last."""
        return self._replace(
            keyframes=np.append(self.keyframes, keyframe),
            samples=(*self.samples, samples),
            velocity=np.concatenate([self.velocity, self.velocity[-1:]]),
            bias=np.concatenate([self.bias, self.bias[-1:]]),
        )

    def tail(self, steps: int, T_keyframe_world: Array) -> "InertialChain":
        """Return the chain of the last steps alone."""
        first = max(len(self.samples) - steps, 0)
        gravity = T_keyframe_world[self.keyframes[first], :3, :3] @ self.gravity_in_world(T_keyframe_world)
        columns = (self.keyframes[first:], self.samples[first:], self.velocity[first:], self.bias[first:])
        return InertialChain(*columns, gravity, self.errors)
