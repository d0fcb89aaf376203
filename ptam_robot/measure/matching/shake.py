"""Estimate how the camera shook while one frame was read out, from that frame's matches."""

import numpy as np

from ptam_robot.geometry.cholesky import solve_dense
from ptam_robot.geometry.lenses import project_rays, to_pixel
from ptam_robot.geometry.poses import exp
from ptam_robot.geometry.robust import sigma_of_squares, tukey_weight
from ptam_robot.geometry.shutter import ROLLING, ROWS, SHAKE, row_polynomials
from ptam_robot.graph.pose_solver import in_guessed_frame, linearise
from ptam_robot.kernels.arrays import Array, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import kernel
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Matches, Points, Snapshot

# Twelve unknowns need at least this many matches.
_MIN_MATCHES = 20
# The first fit is plain least squares, since the shake makes all residuals large. The others are reweighted.
_ITERATIONS = 4
_MIN_SPREAD_SIGMAS = 0.7
# This prior's weight only keeps the pose's equations solvable.
_POSE_PRIOR = 1e-6


def shake_jacobians(lens: Array, rays: Array) -> Array:
    """Return the (N, 2, 6) derivatives by the shake of where these rays are seen."""
    s = np.nan_to_num(2 * project_rays(lens, rays)[0][:, 1] / lens[ROWS] - 1)
    by_turn = _rotational_flow(rays)[:, :, :2]
    return np.concatenate([by_turn * p[:, None, None] for p in (s, 1.5 * s**2 - 0.5, (2.5 * s**2 - 1.5) * s)], axis=2)


def fit_shake(world: Snapshot | Draft, matches: Matches, T_camera_world: Array, lens: Array, sigma: float) -> Array:
    """Return what to add to the shake in a frame's lens, under a prior of deviation `sigma`.

    The pose is free in this fit, but must be nearly right.
    """
    rows = _linearised(world.points, world.T_keyframe_world, matches, T_camera_world, lens)
    return _with_shake(rows, lens, sigma)[0][6:]


def try_shake(
    world: Snapshot | Draft, matches: Matches, T_camera_world: Array, lens: Array, sigma: float
) -> tuple[Array, float]:
    """Return what `fit_shake` does, and the ratio of the residuals' spread with that shake to their spread without."""
    rows = _linearised(world.points, world.T_keyframe_world, matches, T_camera_world, lens)
    step, spread = _with_shake(rows, lens, sigma)
    return step[6:], spread / _robust_fit(rows, np.full(6, _POSE_PRIOR), np.zeros(6))[1]


def _with_shake(rows: Array, lens: Array, sigma: float) -> tuple[Array, float]:
    return _robust_fit(rows, np.repeat([_POSE_PRIOR, sigma**-2], 6), np.append(np.zeros(6), -lens[SHAKE:ROLLING]))


@kernel
def _linearised(
    points: Points, T_keyframe_world: Matrices, matches: Matches, T_camera_world: Matrix, lens: Vector
) -> Matrices:
    """Return two rows for each match that can be projected: the derivatives by pose and shake, and then the error."""
    table = in_guessed_frame(points, T_keyframe_world, matches, T_camera_world)
    J, errors2, rows, count = np.zeros((len(table), 2, 8)), np.empty(len(table)), np.empty((len(table), 2, 13)), 0
    linearise(table, matches.ray, exp(np.zeros(6)), J, errors2)
    for i in range(len(table)):
        v = to_pixel(lens, matches.ray[i, 0], matches.ray[i, 1])[1]
        if errors2[i] < np.inf and not np.isnan(v):
            polynomials = row_polynomials(lens, v)
            for r in range(2):
                for a in range(6):
                    # A twist on the left of the pose turns the scene, whereas a shake turns the camera.
                    rows[count, r, a], rows[count, r, 6 + a] = J[i, r, a], -J[i, r, 3 + a % 2] * polynomials[a // 2]
                rows[count, r, 12] = -J[i, r, 6]
            count += 1
    return rows[:count]


@kernel
def _robust_fit(rows: Matrices, prior: Vector, mean: Vector) -> tuple[Vector, float]:
    """Fit the first unknowns, one for each `prior`, to the errors. Return them, and the spread of what remains."""
    n = len(prior)
    x, spread, errors2, H, b = np.zeros(n), 1.0, np.zeros(len(rows)), np.zeros((n, n)), np.zeros(n)
    for _ in range(_ITERATIONS if len(rows) >= _MIN_MATCHES else 0):
        H[:] = 0.0
        for a in range(n):
            H[a, a], b[a] = prior[a], prior[a] * mean[a]
        for i in range(len(rows)):
            weight = tukey_weight(errors2[i], spread)
            for r in range(2):
                for a in range(n):
                    b[a] += weight * rows[i, r, a] * rows[i, r, 12]
                    for c in range(a + 1):
                        H[a, c] += weight * rows[i, r, a] * rows[i, r, c]
        x = solve_dense(H, b)
        for i in range(len(rows)):
            across, down = rows[i, 0, 12], rows[i, 1, 12]
            for a in range(n):
                across, down = across - rows[i, 0, a] * x[a], down - rows[i, 1, a] * x[a]
            errors2[i] = across * across + down * down
        spread = max(sigma_of_squares(errors2), _MIN_SPREAD_SIGMAS)
    return x, spread


def _rotational_flow(rays: Array) -> Array:
    x, y = rays.T
    return np.array([[x * y, -1 - x * x, y], [1 + y * y, -x * y, -x]]).transpose(2, 0, 1)
