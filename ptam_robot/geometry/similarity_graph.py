"""Optimise a graph of similarity transforms by the Gauss-Newton method.

A similarity is the 4x4 matrix [[s R, t], [0, 1]]. A step acts on the left, and has seven numbers: a translation, a
rotation vector and the logarithm of a scale. An edge's error is those same seven of `S_b_a @ S_a @ inverse(S_b)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import skews
from ptam_robot.kernels.arrays import Array

# A bundle adjustment follows, so a rough optimum is enough. The optimisation ends when a step lowers chi² by less than
# a share of it plus a constant, or after this many iterations.
_CONVERGED_SHARE = 0.01
_CONVERGED_CHI2 = 1
_MAX_ITERATIONS = 10
# A long chain bends easily, and damping would take many steps to let it. So a step that overshoots is only shortened.
_STEP_SHARES = 0.5 ** np.arange(8)
# This much information holds a vertex that no edge joins to the others.
_HOLDING_INFORMATION = 1e-9


class Edges(NamedTuple):
    """The measured similarities from vertices a to vertices b."""

    a: Array
    b: Array
    S_b_a: Array
    sigmas: Array  # (N, 3), of the translation, the rotation and the logarithm of the scale


def optimise(S_vertex_world: Array, edges: Edges, interrupted: Callable[[], bool]) -> tuple[Array, bool]:
    """Return the (N, 4, 4) similarities that fit the edges best, with the first one held, and whether that is final.

    It is not if the optimisation was `interrupted`, which is asked after each step.
    """
    S, weights = S_vertex_world, 1 / np.repeat(edges.sigmas, [3, 3, 1], axis=1)
    chi2 = _chi2(S, edges, weights)
    for _ in range(_MAX_ITERATIONS):
        before, step = chi2, _gauss_newton_step(S, edges, weights)
        for share in _STEP_SHARES:
            moved = _from_vectors(share * step) @ S
            if (moved_chi2 := _chi2(moved, edges, weights)) < chi2:
                S, chi2 = moved, moved_chi2
                break
        if before - chi2 < _CONVERGED_SHARE * before + _CONVERGED_CHI2:
            break
        if interrupted():
            return S, False
    return S, True


def scale_of(S: Array) -> Array:
    """Return the scale of each of (N, 4, 4) similarities."""
    return np.cbrt(np.linalg.det(S[:, :3, :3]))


def _errors(S: Array, edges: Edges) -> Array:
    return edges.S_b_a @ S[edges.a] @ np.linalg.inv(S)[edges.b]


def _chi2(S: Array, edges: Edges, weights: Array) -> float:
    return float(np.square(weights * _to_vectors(_errors(S, edges))).sum())


def _gauss_newton_step(S: Array, edges: Edges, weights: Array) -> Array:
    """Return each vertex's step. One of a moves an error E by Ad(S_b_a) on its left, and one of b by -Ad(E)."""
    E, count = _errors(S, edges), len(edges.a)
    by_left_step = np.tile(np.eye(7), (count, 1, 1))
    by_left_step[:, :3, 3:6], by_left_step[:, :3, 6] = -skews(E[:, :3, 3]), E[:, :3, 3]
    by_a, by_b = (
        sparse.bsr_array(
            (weights[:, :, None] * by_left_step @ _adjoints(transforms), vertices, np.arange(count + 1)),
            shape=(7 * count, 7 * len(S)),
        )
        for transforms, vertices in ((edges.S_b_a, edges.a), (E, edges.b))
    )
    J = by_a - by_b
    information = (J.T @ J + _HOLDING_INFORMATION * sparse.eye_array(J.shape[1])).tocsc()[7:, 7:]
    factor = splu(information, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.append(np.zeros(7), factor.solve(-(J.T @ (weights * _to_vectors(E)).ravel())[7:])).reshape(-1, 7)


def _adjoints(S: Array) -> Array:
    """Return the 7x7 matrices that turn a step on the right of each similarity into the same step on its left."""
    R, t = S[:, :3, :3] / scale_of(S)[:, None, None], S[:, :3, 3]
    adjoints = np.tile(np.eye(7), (len(S), 1, 1))
    adjoints[:, :3, :3], adjoints[:, :3, 3:6], adjoints[:, :3, 6] = S[:, :3, :3], skews(t) @ R, -t
    adjoints[:, 3:6, 3:6] = R
    return adjoints


def _to_vectors(S: Array) -> Array:
    scale = scale_of(S)
    turns = Rotation.from_matrix(S[:, :3, :3] / scale[:, None, None]).as_rotvec()
    return np.column_stack([S[:, :3, 3], turns, np.log(scale)])


def _from_vectors(steps: Array) -> Array:
    """Return each step's exponential. A turn about a point that is far from the vertex then stays a rigid motion."""
    generators = np.zeros((len(steps), 4, 4))
    generators[:, :3, :3] = skews(steps[:, 3:6]) + steps[:, 6, None, None] * np.eye(3)
    generators[:, :3, 3] = steps[:, :3]
    return expm(generators)
