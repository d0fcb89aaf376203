"""Fit the relative pose of two views to feature tracks, and define the result that all initializers return."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.cholesky import solve_dense
from ptam_robot.geometry.poses import compose, exp, transform_point
from ptam_robot.geometry.robust import sigma_of_squares, tukey_weight
from ptam_robot.geometry.two_view import transfer, triangulate, triangulate_ray
from ptam_robot.kernels.arrays import Array, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel

# This is the standard deviation that is assumed for a track's position, and the unit of the fit's residuals.
TRACK_SIGMA_PX = 0.5
# A track that a motion cannot explain to within this distance, at any depth, is an outlier.
INLIER_PX = 2.0
# These select the robust loss of `fit_motion`. The adaptive ones widen with the measured spread of the residuals.
CAUCHY, ADAPTIVE_CAUCHY, ADAPTIVE_TUKEY = range(3)
# The Cauchy loss halves a track's weight at this error. It never reaches zero, so a poor guess can still converge.
_CAUCHY_SIGMAS = 2
# The Jacobians are forward differences over this step, which is small beside any real motion.
_DIFFERENCE_STEP = 1e-6
_INVERSE_DIFFERENCE_STEP = 1e6
# The fit stops once a step is predicted to lower chi² by less than this, which is well within the noise.
_CONVERGED_CHI2 = 0.1


class FirstMotion(NamedTuple):
    """The relative pose of the first two keyframes, with the depth and the class that it gives each track."""

    T_second_first: Array
    inverse_depth: Array  # each track's, in the first view
    inlier: Array  # a mask of the tracks that the motion explains
    on_floor: Array  # a mask of the inliers on the floor; all false unless the floor gave the scale
    turning: bool = False  # true for a turn on the spot, whose depths are guesses

    def among(self, used: Array) -> "FirstMotion":
        """Return the same for a larger set of tracks, of which the mask marks those that it was fitted to."""
        rho, inlier, on_floor = np.zeros(len(used)), np.zeros(len(used), bool), np.zeros(len(used), bool)
        rho[used], inlier[used], on_floor[used] = self.inverse_depth, self.inlier, self.on_floor
        return self._replace(inverse_depth=rho, inlier=inlier, on_floor=on_floor)


class Tracks(NamedTuple):
    """Feature tracks to fit a motion to, each with a depth that is free, fixed or in between."""

    first: Matrix  # the (N, 2) rays in the first view
    second: Matrix  # the (N, 2) rays in the second view
    prior_rho: Vector  # an inverse depth to pull each track towards
    prior_weight: Vector  # from 0 for the triangulated inverse depth to 1 for `prior_rho`
    focal_px: float


class MotionFamily(NamedTuple):
    """The relative poses `outer @ exp(offset + basis @ x) @ inner`, as a function of the parameters x."""

    outer: Matrix
    offset: Vector
    basis: Matrix  # a twist for each parameter, as the columns
    inner: Matrix
    prior: Vector  # the information of a zero-mean prior on each parameter

    def at(self, x: Array) -> Array:
        """Return the `T_second_first` that has the parameters x."""
        return self.outer @ exp(self.offset + self.basis @ x) @ self.inner


def depth_errors(first: Array, second: Array, T_second_first: Array) -> Array:
    """Return the (N, 2) residuals that remain when each track takes its best depth in front of the camera.

    They are r_d in Jia et al. 2016, eq. 8, on the plane z = 1.
    """
    rho = np.maximum(triangulate(first, second, T_second_first), 0)
    return transfer(first, rho, T_second_first) - second


def first_motion(first: Array, second: Array, T_second_first: Array, focal_px: float, on_floor: Array) -> FirstMotion:
    """Triangulate the tracks with this relative pose, and mark its inliers and those of them that are `on_floor`."""
    inlier = focal_px * np.linalg.norm(depth_errors(first, second, T_second_first), axis=1) < INLIER_PX
    rho = np.maximum(triangulate(first, second, T_second_first), 0)
    return FirstMotion(T_second_first, rho, inlier, on_floor & inlier)


@inner
def _errors(tracks: Tracks, T: Matrix, errors: Matrix) -> None:
    """Fill the (2, N) `errors` with the residuals of the tracks at the relative pose T, in standard deviations."""
    first, second, per_sigma = tracks.first, tracks.second, tracks.focal_px / TRACK_SIGMA_PX
    for i in range(len(first)):
        rho = max(triangulate_ray(T, first[i, 0], first[i, 1], second[i, 0], second[i, 1]), 0.0)
        x, y, z = transform_point(
            T, first[i, 0], first[i, 1], rho + tracks.prior_weight[i] * (tracks.prior_rho[i] - rho)
        )
        inverse_z = 1 / max(z, 1e-6)
        errors[0, i], errors[1, i] = (
            (x * inverse_z - second[i, 0]) * per_sigma,
            (y * inverse_z - second[i, 1]) * per_sigma,
        )


@inner
def _normal_equations(errors: Matrices, weights: Vector, loss: int, H: Matrix, gradient: Vector) -> None:
    """Fill the lower triangle of `H`, and `gradient` with minus the gradient, under the robust `loss`.

    `errors[0]` holds the residuals at x, and `errors[a + 1]` those after a small step in parameter a. The latter are
    overwritten with the derivatives. `weights` is workspace.
    """
    for i in range(len(weights)):
        weights[i] = errors[0, 0, i] ** 2 + errors[0, 1, i] ** 2
    sigma = 1.0 if loss == CAUCHY else max(sigma_of_squares(weights), 1.0)
    for i in range(len(weights)):
        weights[i] = (
            tukey_weight(weights[i], sigma)
            if loss == ADAPTIVE_TUKEY
            else 1 / (1 + weights[i] / (_CAUCHY_SIGMAS * sigma) ** 2)
        )
    for a in range(len(gradient)):
        for r in range(2):
            for i in range(len(weights)):
                errors[a + 1, r, i] = (errors[a + 1, r, i] - errors[0, r, i]) * _INVERSE_DIFFERENCE_STEP
        for b in range(a + 2):
            total = 0.0
            for i in range(len(weights)):
                total += weights[i] * (errors[a + 1, 0, i] * errors[b, 0, i] + errors[a + 1, 1, i] * errors[b, 1, i])
            if b == 0:
                gradient[a] = -total
            else:
                H[a, b - 1] = total


@kernel
def fit_motion(tracks: Tracks, family: MotionFamily, guess: Vector, loss: int, iterations: int) -> Vector:
    """Return the parameters of the motion in `family` that fits the tracks best, by reweighted Gauss-Newton."""
    x, n, count = guess.copy(), len(guess), len(tracks.first)
    errors, weights, H, gradient = np.empty((n + 1, 2, count)), np.empty(count), np.zeros((n, n)), np.empty(n)
    for _ in range(iterations):
        for k in range(n + 1):
            twist = family.offset.copy()
            for i in range(6):
                for j in range(n):
                    twist[i] += family.basis[i, j] * (x[j] + _DIFFERENCE_STEP * (j == k - 1))
            _errors(tracks, compose(family.outer, compose(exp(twist), family.inner)), errors[k])
        _normal_equations(errors, weights, loss, H, gradient)
        for j in range(n):
            H[j, j] = H[j, j] * (1 + 1e-12) + family.prior[j] + 1e-6
            gradient[j] -= family.prior[j] * x[j]
        step, decrease = solve_dense(H, gradient), 0.0
        for j in range(n):
            decrease += step[j] * gradient[j]
        if not math.isfinite(decrease):
            break
        for j in range(n):
            x[j] += step[j]
        if decrease < _CONVERGED_CHI2:
            break
    return x
