"""Which matches belong together, judged by their joint innovation covariance."""

import numpy as np

from filter_frontend.state.symmetric import inverse_root
from ptam_robot.kernels.arrays import Array, Flags, Matrix, Vector
from ptam_robot.kernels.compiled import kernel

_GATE = 11.8  # χ² of two degrees of freedom at 99.7 %


def compatible(S: Array, innovation: Array) -> Array:
    """Flags for the (M, 2) innovations: 1-point RANSAC, then joint compatibility."""
    chosen = _one_point_support(S, np.ascontiguousarray(innovation))
    indices = np.flatnonzero(chosen.repeat(2))
    if len(indices):
        root = inverse_root(S.take(indices, 0).take(indices, 1))
        chosen[chosen] = _jointly_compatible(np.ascontiguousarray(root.T @ root), innovation[chosen].ravel())
    return chosen


@kernel
def _one_point_support(S: Matrix, innovation: Matrix) -> Flags:
    """Update with each match alone, and take the one that leaves the others best inside their gates."""
    count = len(innovation)
    best, support, least = np.zeros(count, np.bool_), np.zeros(count, np.bool_), np.inf
    for j in range(count):
        determinant = S[2 * j, 2 * j] * S[2 * j + 1, 2 * j + 1] - S[2 * j, 2 * j + 1] ** 2
        p, q, r = (
            S[2 * j + 1, 2 * j + 1] / determinant,
            -S[2 * j, 2 * j + 1] / determinant,
            S[2 * j, 2 * j] / determinant,
        )
        total = 0.0
        for i in range(count):
            a, b, c, d = S[2 * j, 2 * i], S[2 * j + 1, 2 * i], S[2 * j, 2 * i + 1], S[2 * j + 1, 2 * i + 1]
            ka, kb, kc, kd = a * p + b * q, a * q + b * r, c * p + d * q, c * q + d * r  # S_ij S_jj⁻¹
            x = innovation[i, 0] - ka * innovation[j, 0] - kb * innovation[j, 1]
            y = innovation[i, 1] - kc * innovation[j, 0] - kd * innovation[j, 1]
            xx, xy = S[2 * i, 2 * i] - ka * a - kb * b, S[2 * i, 2 * i + 1] - ka * c - kb * d
            yy = S[2 * i + 1, 2 * i + 1] - kc * c - kd * d
            distance = 0.0 if i == j else (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
            support[i] = distance < _GATE
            total += distance if support[i] else _GATE
        if total < least:
            best, support, least = support, best, total
    return best


@kernel
def _jointly_compatible(information: Matrix, innovation: Vector) -> Flags:
    """Drop the match that all the others predict worst, until each lies inside the gate that they leave it."""
    A, kept = information, np.ones(len(innovation) // 2, np.bool_)
    for _ in range(len(kept)):
        worst, greatest = -1, _GATE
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
        for k in (2 * worst, 2 * worst + 1):  # marginalise it out
            pivot = A[k].copy()
            for i in range(len(A)):
                row, factor = A[i], pivot[i] / pivot[k]
                for j in range(len(A)):
                    row[j] -= factor * pivot[j]
    return kept
