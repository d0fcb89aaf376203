"""A frame's pose as the sensors have carried it on from the last one, and the two things that a fix does with it."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.cholesky import solve_dense
from ptam_robot.geometry.poses import between, compose, exp, log
from ptam_robot.graph.pose_solver import PoseFit
from ptam_robot.kernels.arrays import Array, Matrix, Vector
from ptam_robot.kernels.compiled import allocating, short_kernel
from ptam_robot.measure.matching.localiser import Fix

# A fix is weak if in some direction its position has more than this share of the prediction's variance.
_WEAK_VARIANCE_SHARE = 0.25
_NO_SHIFT, _NO_COVARIANCE = np.zeros(3), np.zeros((6, 6))


class Innovation(NamedTuple):
    """How a fit differs from a prediction."""

    offset: Vector  # the shift and the turn from the fit, in the world's axes
    chi2: float
    shift_chi2: float  # of the shift alone
    is_weak: bool


class Prediction(NamedTuple):
    """A Gaussian on the pose. All its deviations are of the position and the rotation, in the world's axes."""

    T_camera_world: Array
    covariance: Array | None = None  # if the whole motion was measured, so that the robot can coast on it
    noise: Array = np.zeros(6)  # further deviations, which hold for this frame alone and do not add up
    slack: Array = np.zeros(6)  # and those by which a sound source may differ from the map, because of the rig
    slide_m: float = 0.0  # how far the position may have strayed since the last fix, if the map has no factor for that
    by_imu: bool = False

    def innovation(self, fit: PoseFit, strayed: Array = _NO_SHIFT) -> Innovation:
        """Compare a fit with this pose, after the fits before it have `strayed` by a shift."""
        own = _NO_COVARIANCE if self.covariance is None else self.covariance
        poses = self.T_camera_world, fit.T_camera_world
        return _innovation(*poses, own, fit.covariance(), self.noise, self.slack, strayed)

    def fused(self, fix: Fix) -> Fix:
        """Return a fix with this pose weighed in."""
        assert self.covariance is not None
        fit, covariance = fix.fit, self.covariance + np.diag(self.noise**2)
        pose, information = _fused(fit.T_camera_world, fit.information, self.T_camera_world, covariance)
        return fix._replace(fit=PoseFit(pose, fit.inliers, information), alone=False)


@short_kernel
def _fused(T_fit_world: Matrix, fitted: Matrix, T_predicted_world: Matrix, predicted: Matrix) -> tuple[Matrix, Matrix]:
    """Return the pose and its information, from a fit's information and a prediction's covariance in the world."""
    T, axes, information, pull = np.zeros((4, 4)), np.zeros((6, 6)), fitted.copy(), np.zeros(6)
    between(T_fit_world, T_predicted_world, T)
    twist = log(T)
    for i in range(3):
        for j in range(3):
            axes[i, j] = axes[3 + i, 3 + j] = T_fit_world[i, j]
    for i in range(6):
        column = solve_dense(predicted, axes[i])
        for j in range(6):
            for k in range(6):
                information[i, j] += axes[j, k] * column[k]
                pull[i] -= axes[j, k] * column[k] * twist[j]
    return compose(exp(solve_dense(information, pull)), T_fit_world), information


@short_kernel
def _innovation(
    T_predicted_world: Matrix,
    T_fit_world: Matrix,
    predicted: Matrix,
    fitted: Matrix,
    noise: Vector,
    slack: Vector,
    strayed: Vector,
) -> Innovation:
    T = np.zeros((4, 4))
    between(T_fit_world, T_predicted_world, T)
    twist, offset, covariance, shift_covariance = log(T), np.zeros(6), np.empty((6, 6)), np.empty((3, 3))
    weakest, surest = 0.0, np.inf
    for i in range(6):
        for j in range(6):
            covariance[i, j] = predicted[i, j] + fitted[i, j] + (i == j) * (noise[i] + slack[i]) ** 2
    for i in range(3):
        offset[i] = strayed[i]
        for j in range(3):
            offset[i] += T_fit_world[j, i] * twist[j]
            offset[3 + i] += T_fit_world[j, i] * twist[3 + j]
            shift_covariance[i, j] = covariance[i, j]
        weakest, surest = max(weakest, fitted[i, i]), min(surest, predicted[i, i] + noise[i] ** 2)
    chi2, shift_chi2 = _chi2(covariance, offset), _chi2(shift_covariance, offset[:3].copy())
    return Innovation(offset, chi2, shift_chi2, weakest > _WEAK_VARIANCE_SHARE * surest)


@allocating
def _chi2(covariance: Matrix, error: Vector) -> float:
    weighted, total = solve_dense(covariance, error), 0.0
    for i in range(len(error)):
        total += error[i] * weighted[i]
    return total
