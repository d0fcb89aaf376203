"""Reject outliers among the matches, by their joint innovation covariance."""

import numpy as np

from filter_frontend.state.symmetric import inverse_root
from ptam_robot.kernels.arrays import Array, Flags, Matrix, Vector
from ptam_robot.kernels.compiled import kernel

# A match is an outlier beyond this squared Mahalanobis distance, the 99.7 % point of χ² with two degrees of freedom.
_GATE_CHI2 = 11.8


def find_inliers(S: Array, innovation: Array) -> Array:
    """Return a mask of the inliers among the (M, 2) innovations, whose joint covariance is `S`.

    One-point RANSAC picks a set of matches, and a test of joint compatibility then prunes it.
    """
    inliers = _one_point_ransac(S, np.ascontiguousarray(innovation))
    indices = np.flatnonzero(inliers.repeat(2))
    if len(indices):
        L_inverse = inverse_root(S.take(indices, 0).take(indices, 1))
        inliers[inliers] = _jointly_compatible(
            np.ascontiguousarray(L_inverse.T @ L_inverse), innovation[inliers].ravel()
        )
    return inliers


@kernel
def _one_point_ransac(S: Matrix, innovation: Matrix) -> Flags:
    """Return the inliers of the best hypothesis, where a hypothesis is the update with one match alone.

    Every match is tried. The cost is the sum of the other matches' squared Mahalanobis distances after that update,
    each capped at the gate.
    """
    count = len(innovation)
    best, support, best_cost = np.zeros(count, np.bool_), np.zeros(count, np.bool_), np.inf
    for j in range(count):
        # [[p, q], [q, r]] is the inverse of S_jj.
        determinant = S[2 * j, 2 * j] * S[2 * j + 1, 2 * j + 1] - S[2 * j, 2 * j + 1] ** 2
        p, q, r = (
            S[2 * j + 1, 2 * j + 1] / determinant,
            -S[2 * j, 2 * j + 1] / determinant,
            S[2 * j, 2 * j] / determinant,
        )
        cost = 0.0
        for i in range(count):
            a, b, c, d = S[2 * j, 2 * i], S[2 * j + 1, 2 * i], S[2 * j, 2 * i + 1], S[2 * j + 1, 2 * i + 1]
            ka, kb, kc, kd = a * p + b * q, a * q + b * r, c * p + d * q, c * q + d * r  # S_ij S_jj⁻¹
            # The update with match j leaves match i the innovation (x, y), with the covariance [[xx, xy], [xy, yy]].
            x = innovation[i, 0] - ka * innovation[j, 0] - kb * innovation[j, 1]
            y = innovation[i, 1] - kc * innovation[j, 0] - kd * innovation[j, 1]
            xx, xy = S[2 * i, 2 * i] - ka * a - kb * b, S[2 * i, 2 * i + 1] - ka * c - kb * d
            yy = S[2 * i + 1, 2 * i + 1] - kc * c - kd * d
            distance = 0.0 if i == j else (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
            support[i] = distance < _GATE_CHI2
            cost += distance if support[i] else _GATE_CHI2
        if cost < best_cost:
            best, support, best_cost = support, best, cost
    return best


@kernel
def _jointly_compatible(information: Matrix, innovation: Vector) -> Flags:
    """Drop the match that the others predict worst, until each passes the gate given all the others.

    Return a mask of those that remain. `information` is the inverse of S, and is overwritten.
    """
    A, kept = information, np.ones(len(innovation) // 2, np.bool_)
    for _ in range(len(kept)):
        worst, greatest = -1, _GATE_CHI2
        for m in range(len(kept)):
            if kept[m]:
                x, y, xx, xy, yy = 0.0, 0.0, A[2 * m, 2 * m], A[2 * m, 2 * m + 1], A[2 * m + 1, 2 * m + 1]
                for j in range(len(A)):
                    x, y = x + A[2 * m, j] * innovation[j], y + A[2 * m + 1, j] * innovation[j]
                distance = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
                worst, greatest = (worst, greatest) if distance < greatest else (m, distance)
        if worst < 0:
            break
        kept[worst] = False
        # The Schur complement marginalises the dropped match out of the information matrix.
        for k in (2 * worst, 2 * worst + 1):
            pivot = A[k].copy()
            for i in range(len(A)):
                row, factor = A[i], pivot[i] / pivot[k]
                for j in range(len(A)):
                    row[j] -= factor * pivot[j]
    return kept
