"""A frame's pose as the sensors have carried it on from the last one, and the two things that a fix does with it."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.graph.pose_solver import PoseFit
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.matching.localiser import Fix

# A fix is weak if in some direction its position has more than this share of the prediction's variance.
_WEAK_VARIANCE_SHARE = 0.25


class Prediction(NamedTuple):
    """A Gaussian on the pose. All its deviations are of the position and the rotation, in the world's axes."""

    T_camera_world: Array
    covariance: Array | None = None  # if the whole motion was measured, so that the robot can coast on it
    noise: Array = np.zeros(6)  # further deviations, which hold for this frame alone and do not add up
    slack: Array = np.zeros(6)  # and those by which a sound source may differ from the map, because of the rig
    slide_m: float = 0.0  # how far the position may have strayed since the last fix, if the map has no factor for that
    by_imu: bool = False

    def offset_from(self, fit: PoseFit) -> Array:
        """Return the shift and the turn from a fit to this pose."""
        return (self._twist_from(fit).reshape(2, 3) @ fit.T_camera_world[:3, :3]).ravel()

    def innovation_covariance(self, fit: PoseFit) -> Array:
        """Return the covariance of that offset, if both are right."""
        covariance = fit.covariance() + np.diag((self.noise + self.slack) ** 2)
        return covariance if self.covariance is None else covariance + self.covariance

    def fused(self, fix: Fix) -> Fix:
        """Return a weak fix with this pose weighed in, and a strong one as it is."""
        if self.covariance is None:
            return fix
        fit, variances = fix.fit, self.covariance.diagonal() + self.noise**2
        if fit.covariance().diagonal()[:3].max() < _WEAK_VARIANCE_SHARE * variances[:3].min():
            return fix
        axes = np.kron(np.eye(2), fit.T_camera_world[:3, :3])
        prior = axes @ np.linalg.inv(self.covariance + np.diag(self.noise**2)) @ axes.T
        step = np.linalg.solve(fit.information + prior, -prior @ self._twist_from(fit))
        fit = PoseFit(exp(step) @ fit.T_camera_world, fit.inliers, fit.information + prior)
        return fix._replace(fit=fit, alone=False)

    def _twist_from(self, fit: PoseFit) -> Array:
        return log(fit.T_camera_world @ invert(self.T_camera_world))
