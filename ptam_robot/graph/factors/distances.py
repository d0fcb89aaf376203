"""Factors on the distance between two keyframes, which is all that a ruler measures."""

from dataclasses import dataclass

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.variables import LENS, MOUNT, PIXELS, POSE, Key, Values
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import ASPECT, FOCAL, MOUNT_BLOCK, UNKNOWNS, WHEEL_SCALE


@dataclass(frozen=True, eq=False)
class Distances(Factors):
    """The residual is the share by which the distance exceeds the measured one, in deviations."""

    a: Array
    b: Array
    length: Array  # in metres
    sigma_share: Array

    @property
    def keys(self) -> tuple[Key, ...]:
        return Key(POSE, self.a), Key(POSE, self.b)

    def linearise(self, values: Values) -> Linearised:
        return self._against(values, self.length)

    def _against(self, values: Values, length_m: Array) -> Linearised:
        T_a_b = values.T_keyframe_world[self.a] @ invert(values.T_keyframe_world[self.b])
        travel, weight = T_a_b[:, None, :3, 3], 1 / (length_m * self.sigma_share)[:, None]
        distance = np.sqrt((travel**2).sum(axis=2)) + 1e-12
        by_a, by_b = np.zeros((2, len(T_a_b), 1, 6))
        by_a[:, :, :3] = travel * (weight / distance)[:, None]
        by_b[:, :, :3] = -by_a[:, :, :3] @ T_a_b[:, :3, :3]
        return Linearised(weight * (distance - length_m[:, None]), (by_a, by_b))


@dataclass(frozen=True, eq=False)
class FloorBaselines(Distances):
    """Distances that the floor's points have given. Their `length` is in camera heights.

    It is proportional to the vertical focal length. Most are fitted again when that changes. One that stands beside a
    step of the floor's image must follow it as that step does, or their difference would seem to measure the lens.
    """

    focal_px: Array  # the one that it was measured with, or NaN if it does not follow

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*super().keys, self.shared(MOUNT), self.shared(LENS), self.shared(PIXELS))

    def linearise(self, values: Values) -> Linearised:
        calibration, follows = values.calibrated, np.isfinite(self.focal_px)
        assert calibration.floor is not None
        growth = np.where(follows, calibration.rig.camera.intrinsics[1] / self.focal_px, 1.0)
        residuals, by_poses = self._against(values, self.length * growth * calibration.floor.height_m)
        by_length, by_rig = -residuals - 1 / self.sigma_share[:, None], np.zeros((len(residuals), 1, UNKNOWNS))
        by_rig[:, :, WHEEL_SCALE] = calibration.height_share * by_length
        by_rig[:, :, FOCAL] = by_rig[:, :, ASPECT] = by_length * follows[:, None]
        return Linearised(residuals, (*by_poses, by_rig[:, :, MOUNT_BLOCK], by_rig[:, :, :6], by_rig[:, :, 6:12]))
