"""Factors on the robot's motion from one keyframe to the next, which depend on the camera's mount.

A robot's twist is (ahead, left, up, roll, pitch, yaw).
"""

from dataclasses import dataclass

import numpy as np
from typing_extensions import Self

from ptam_robot.geometry.poses import exp, log
from ptam_robot.graph.factors.base import Linearised
from ptam_robot.graph.factors.relative import RelativePoses
from ptam_robot.graph.variables import MOUNT, Key, Values
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import MOUNT_BLOCK, WHEEL_SCALE, Calibration

AHEAD, LEFT, UP, ROLL, PITCH, YAW = range(6)
# This is the column of the wheels' scale in the mount's block.
_SCALE_COLUMN = WHEEL_SCALE - MOUNT_BLOCK.start


@dataclass(frozen=True, eq=False)
class RobotSteps(RelativePoses):
    """`T_a_b` is between the robot's poses, and its lengths are in the source's own `unit`."""

    @classmethod
    def measured(cls, a: int, b: int, T_a_b: Array, sigmas: Array, unit_m: float, *more: object) -> Self:
        """Return one factor from a motion in metres, and the deviations of its twist, of which some may be infinite.

        "Ahead" and "left" are taken halfway through the turn, where the robot points along the chord of its arc.
        """
        halfway = exp(log(T_a_b) * [0, 0, 0, 0, 0, -0.5])[:3, :3]
        T_a_b, weight = T_a_b.copy(), np.zeros((6, 6))
        T_a_b[:3, 3] /= unit_m
        weight[:3, :3], weight[3:, 3:] = unit_m * halfway, halfway
        return cls.single(a, b, T_a_b, weight / sigmas[:, None], *more)

    @staticmethod
    def unit(calibration: Calibration) -> tuple[float, float]:
        """Return the metres in one unit of length, and the derivative of their logarithm by `WHEEL_SCALE`.

        By default it is the wheels' metre. Noise in any other unit would look smaller if the wheels and the map shrank.
        """
        return calibration.wheel_scale, 1.0

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*super().keys, self.shared(MOUNT))

    def linearise(self, values: Values) -> Linearised:
        return self.stretched(values, np.ones(len(self.a)))[0]

    def stretched(self, values: Values, factors: Array) -> tuple[Linearised, Array]:
        """Linearise with each unit longer by its factor. Also return the derivatives by the logarithms of those."""
        calibration = values.calibrated
        assert calibration.floor is not None
        unit_m, by_scale = self.unit(calibration)
        residuals, J = self.compare(values, calibration.floor.T_robot_camera, unit_m * factors)
        by_a, by_b, by_unit = J[:, :, :6], J[:, :, 6:12], J[:, :, 12]
        # To move the camera on the robot is to move it at both keyframes.
        by_mount = (by_a + by_b) @ calibration.camera_by_mount
        by_mount[:, :, _SCALE_COLUMN] += by_scale * by_unit
        return Linearised(residuals, (by_a, by_b, by_mount)), by_unit


@dataclass(frozen=True, eq=False)
class CameraSteps(RelativePoses):
    """Steps that were measured through an earlier mount. `T_a_b` is between the cameras, in the wheels' metres."""

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*super().keys, self.shared(MOUNT))

    def linearise(self, values: Values) -> Linearised:
        residuals, J = self.compare(values, np.eye(4), np.full(len(self), values.calibrated.wheel_scale))
        by_mount = J[:, :, 12:] * np.eye(6)[_SCALE_COLUMN]
        return Linearised(residuals, (J[:, :, :6], J[:, :, 6:12], by_mount))
