"""Solve for a camera's pose from its matches, by Tukey-weighted Gauss-Newton (Jia et al. 2016, eq. 18)."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.geometry.cholesky import solve_dense
from ptam_robot.geometry.poses import between, compose, exp, make_pose, orthonormalised, transform_point
from ptam_robot.geometry.robust import sigma_of_squares, tukey_weight
from ptam_robot.kernels.arrays import Array, Matrices, Matrix
from ptam_robot.kernels.compiled import allocating, inner, kernel, short_kernel
from ptam_robot.kernels.simd import load, store
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Matches, Points, Snapshot, positions, rows

# The residuals' spread is measured, in units of the matches' own standard deviations. It is never taken as less than
# this, so that a close fit does not reject good matches.
_MIN_SPREAD_SIGMAS = 0.5
# A match is an inlier if its residual is within this many times the spread.
_INLIER_SIGMAS = 4.0
# A larger spread than this means that the matches disagree, so it must not widen the gate for inliers any further.
_MAX_SPREAD_SIGMAS = 2.5
# Tukey's window is widened by these ratios in the first iterations, because a wrong translation shows only in the few
# near points, which a narrow window would reject.
_WINDOW_RATIOS = (4.0, 2.0, 1.0)
# Once the window has narrowed, from this iteration on, the solver stops when a step is predicted to lower chi² by
# less than this. The limit on iterations bounds the time of a fit that does not converge.
_FIRST_STOP_ITERATION = 3
_CONVERGED_CHI2 = 0.01
_MAX_ITERATIONS = 12
# RANSAC samples four matches, so it needs more than that to tell a right pose from a wrong one.
_MIN_RANSAC_MATCHES = 8


class PoseFit(NamedTuple):
    """A camera pose, with the matches that agree with it and its uncertainty."""

    T_camera_world: Array
    inliers: Matches
    information: Array  # the 6x6 inverse covariance of a twist on the left of `T_camera_world`

    def covariance(self) -> Array:
        """Return the 6x6 covariance of the camera's position and rotation, in the world's axes."""
        return _world_covariance(self.T_camera_world, self.information)


@short_kernel
def _world_covariance(T_camera_world: Matrix, information: Matrix) -> Matrix:
    axes, covariance = np.zeros((6, 6)), np.zeros((6, 6))
    for i in range(3):
        for j in range(3):
            axes[i, j] = axes[3 + i, 3 + j] = T_camera_world[j, i]
    for i in range(6):
        column = solve_dense(information, axes[i])
        for j in range(i + 1):
            for k in range(6):
                covariance[i, j] += axes[j, k] * column[k]
            covariance[j, i] = covariance[i, j]
    return covariance


def solve_pose(world: Snapshot | Draft, matches: Matches, T_camera_world: Array) -> PoseFit:
    """Refine the guess `T_camera_world` so that it minimises the robust reprojection error of the matches."""
    return _solve(world.points, world.T_keyframe_world, matches, T_camera_world)


def ransac_pose(
    world: Snapshot | Draft, matches: Matches, T_camera_world: Array, tolerance: float
) -> tuple[Array, Matches]:
    """Return a pose and its inliers by RANSAC, for when most matches may be wrong.

    `tolerance` is in focal lengths. If RANSAC fails, the guess `T_camera_world` and all the matches are returned.
    """
    if len(matches.point) < _MIN_RANSAC_MATCHES:
        return T_camera_world, matches
    world_points = positions(world.points, world.T_keyframe_world, matches.point)
    found, rotation, translation, inliers = cv2.solvePnPRansac(
        world_points, matches.ray, np.eye(3), np.zeros(4), reprojectionError=tolerance, flags=cv2.SOLVEPNP_AP3P
    )
    if not found or inliers is None or not np.isfinite([rotation, translation]).all():
        return T_camera_world, matches
    # OpenCV's final refit can be far off when some points are distant. So the pose is solved again on RANSAC's
    # inliers, both from that refit and from the guess.
    consensus = rows(matches, inliers.ravel())
    guesses = (T_camera_world, make_pose(cv2.Rodrigues(rotation)[0], translation))
    best = max((solve_pose(world, consensus, guess) for guess in guesses), key=lambda fit: len(fit.inliers.point))
    return best.T_camera_world, consensus


@allocating
def in_guessed_frame(points: Points, T_keyframe_world: Matrices, matches: Matches, T_guess_world: Matrix) -> Matrix:
    """Return a row for each match: its homogeneous point in the guessed camera's frame, then its 2x2 weight.

    One sigma of inverse depth shifts the weighted residual by e, so the weight W becomes (I + e eᵀ)^(-1/2) W.
    A point that is culled or behind the camera gets NaN as its z.
    """
    table, T = np.zeros((len(matches.point), 8)), np.empty((3, 4))
    for i in range(len(table)):
        p, W = matches.point[i], matches.weight[i]
        between(T_guess_world, T_keyframe_world[points.anchor[p]], T)
        x, y, z = transform_point(T, points.xy_rho[p, 0], points.xy_rho[p, 1], points.xy_rho[p, 2])
        table[i, 0], table[i, 1], table[i, 2], table[i, 3] = x, y, z, points.xy_rho[p, 2]
        if z > 1e-6 and points.views[p] > 0:
            dx = (T[0, 3] - x / z * T[2, 3]) / z * points.sigma[p]
            dy = (T[1, 3] - y / z * T[2, 3]) / z * points.sigma[p]
            ex, ey = W[0, 0] * dx + W[0, 1] * dy, W[1, 0] * dx + W[1, 1] * dy
            depth_variance = ex * ex + ey * ey + 1e-12
            k = (1 - 1 / math.sqrt(1 + depth_variance)) / depth_variance
            for j in range(2):
                along = k * (ex * W[0, j] + ey * W[1, j])
                table[i, 4 + j], table[i, 6 + j] = W[0, j] - ex * along, W[1, j] - ey * along
        else:
            table[i, 2] = np.nan
    return table


@inner
def linearise(table: Matrix, rays: Matrix, T: Matrix, J: Matrices, errors2: Array) -> None:
    """Linearise the matches at `T`, which is the motion from the guessed camera's frame.

    `J[i]` gets match i's two Jacobian rows, each followed by its residual. `errors2[i]` gets its squared error, which
    is infinite for a point that cannot be projected.
    """
    for i in range(len(table)):
        a, b, c, rho = table[i, 0], table[i, 1], table[i, 2], table[i, 3]
        z = T[2, 0] * a + T[2, 1] * b + T[2, 2] * c + T[2, 3] * rho
        errors2[i] = np.inf
        if not z > 1e-6:
            continue
        x = (T[0, 0] * a + T[0, 1] * b + T[0, 2] * c + T[0, 3] * rho) / z
        y = (T[1, 0] * a + T[1, 1] * b + T[1, 2] * c + T[1, 3] * rho) / z
        for r in range(2):
            wx, wy = table[i, 4 + 2 * r], table[i, 5 + 2 * r]
            wz = -wx * x - wy * y
            J[i, r, 0], J[i, r, 1], J[i, r, 2] = wx * rho / z, wy * rho / z, wz * rho / z
            J[i, r, 3], J[i, r, 4], J[i, r, 5] = y * wz - wy, wx - x * wz, x * wy - y * wx
            J[i, r, 6] = wx * (x - rays[i, 0]) + wy * (y - rays[i, 1])
        errors2[i] = J[i, 0, 6] ** 2 + J[i, 1, 6] ** 2


@inner
def _normal_equations(J: Matrices, errors2: Array, sigma: float, sums: Matrix) -> None:
    """Fill `sums` with the Tukey-weighted normal equations, with the gradient as the seventh column."""
    sums[:] = 0.0
    for i in range(len(J)):
        w = tukey_weight(errors2[i], sigma)
        if w > 0:
            upper, lower = load(J, 16 * i) * w, load(J, 16 * i + 8) * w
            for a in range(6):
                store(sums, 8 * a, load(sums, 8 * a) + upper * J[i, 0, a] + lower * J[i, 1, a])


@kernel
def _solve(points: Points, T_keyframe_world: Matrices, matches: Matches, T_guess_world: Matrix) -> PoseFit:
    T_guess_world = orthonormalised(T_guess_world)
    table = in_guessed_frame(points, T_keyframe_world, matches, T_guess_world)
    n, T = len(table), exp(np.zeros(6))
    J, errors2, H, sigma = np.zeros((n, 2, 8)), np.empty(n), np.zeros((6, 6)), 1.0
    sums, gradient = np.empty((6, 8)), np.empty(6)
    for iteration in range(_MAX_ITERATIONS):
        linearise(table, matches.ray, T, J, errors2)
        sigma = max(sigma_of_squares(errors2), _MIN_SPREAD_SIGMAS) * _WINDOW_RATIOS[min(iteration, 2)]
        _normal_equations(J, errors2, sigma, sums)
        for a in range(6):
            gradient[a] = -sums[a, 6]
            for b in range(6):
                H[a, b] = sums[a, b]
            H[a, a] = H[a, a] * (1 + 1e-9) + 1e-6
        step, decrease = solve_dense(H, gradient), 0.0
        for a in range(6):
            decrease += step[a] * gradient[a]
        if not decrease >= 0:
            break
        T = compose(exp(step), T)
        if iteration >= _FIRST_STOP_ITERATION and decrease < _CONVERGED_CHI2:
            break
    linearise(table, matches.ray, T, J, errors2)
    point, ray, weight, count = np.empty(n, np.int64), np.empty((n, 2)), np.empty((n, 2, 2)), 0
    for i in range(n):
        if errors2[i] < (_INLIER_SIGMAS * min(sigma, _MAX_SPREAD_SIGMAS)) ** 2:
            for r in range(2):
                ray[count, r], weight[count, r, 0], weight[count, r, 1] = (
                    matches.ray[i, r],
                    matches.weight[i, r, 0],
                    matches.weight[i, r, 1],
                )
            point[count], count = matches.point[i], count + 1
    for a in range(6):
        for b in range(6):
            H[a, b] /= sigma * sigma
    return PoseFit(compose(T, T_guess_world), Matches(point[:count], ray[:count], weight[:count]), H)
