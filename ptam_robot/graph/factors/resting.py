"""The habit of resting on a flat floor. Unlike a chain of steps, it keeps the height and the tilt from drifting."""

from dataclasses import dataclass

import numpy as np

from ptam_robot.geometry.poses import invert, skew
from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.variables import MOUNT, PLANE, POSE, Key, Values
from ptam_robot.kernels.arrays import Array

# A robot's wheels keep to a plane this closely. Floors are uneven, tyres give, and the body rocks as it brakes.
# The height is in metres, because buildings are equally flat whatever drives in them, and roads are not that flat.
REST_SIGMA_M = 0.004
REST_SIGMA_RAD = np.radians(0.5)
_WEIGHTS = 1 / np.array([REST_SIGMA_M, REST_SIGMA_RAD, REST_SIGMA_RAD])


@dataclass(frozen=True, eq=False)
class Rests(Factors):
    """The residuals are the robot's height above its plane, and its tilt to that plane about two axes."""

    keyframe: Array
    plane: Array

    @property
    def keys(self) -> tuple[Key, ...]:
        return Key(POSE, self.keyframe), Key(PLANE, self.plane), self.shared(MOUNT)

    def linearise(self, values: Values) -> Linearised:
        floor = values.calibrated.floor
        assert floor is not None
        T_plane_camera = values.T_plane_world[self.plane] @ invert(values.T_keyframe_world[self.keyframe])
        T_camera_robot, R = invert(floor.T_robot_camera), T_plane_camera[:, :3, :3]
        T_plane_robot = T_plane_camera @ T_camera_robot
        origin, up = T_plane_robot[:, :3, 3], T_plane_robot[:, :3, 2]
        by_pose, by_plane = np.zeros((2, len(R), 3, 6))
        by_pose[:, 0, :3], by_pose[:, 0, 3:] = -R[:, 2], R[:, 2] @ skew(T_camera_robot[:3, 3])
        by_pose[:, 1:, 3:] = R[:, :2] @ skew(T_camera_robot[:3, 2])
        by_plane[:, 0, 2], by_plane[:, 0, 3], by_plane[:, 0, 4] = 1, origin[:, 1], -origin[:, 0]
        by_plane[:, 1, 4], by_plane[:, 1, 5] = up[:, 2], -up[:, 1]
        by_plane[:, 2, 3], by_plane[:, 2, 5] = -up[:, 2], up[:, 0]
        by_pose, by_plane = _WEIGHTS[:, None] * by_pose, _WEIGHTS[:, None] * by_plane
        residuals = _WEIGHTS * np.column_stack([origin[:, 2], up[:, :2]])
        return Linearised(residuals, (by_pose, by_plane, by_pose @ values.calibrated.camera_by_mount))
