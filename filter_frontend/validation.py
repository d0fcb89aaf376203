"""Which matches belong together, judged by their joint innovation covariance."""

import numpy as np

from ptam_robot.arrays import Array, Flags, Matrix
from ptam_robot.compiled import kernel

_GATE = 11.8  # χ² of two degrees of freedom at 99.7 %


def compatible(S: Array, innovation: Array) -> Array:
    """Flags for the (M, 2) innovations: 1-point RANSAC, then joint compatibility."""
    chosen = _one_point_support(S, np.ascontiguousarray(innovation))
    indices = np.flatnonzero(chosen.repeat(2))
    chosen[chosen] = _jointly_compatible(S[np.ix_(indices, indices)], innovation[chosen])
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


def _jointly_compatible(S: Array, innovation: Array) -> Array:
    """Drop the match that all the others predict worst, until each lies inside the gate that they leave it."""
    information, kept = np.linalg.inv(S), np.ones(len(innovation), bool)
    while kept.any():
        x, y = (information @ innovation.ravel()).reshape(-1, 2).T
        xx, yy, xy = information.diagonal()[::2], information.diagonal()[1::2], information.diagonal(1)[::2]
        distance = (yy * x * x - 2 * xy * x * y + xx * y * y) / np.where(kept, xx * yy - xy * xy, np.inf)
        worst = int(distance.argmax())
        if distance[worst] < _GATE:
            break
        pair = slice(2 * worst, 2 * worst + 2)
        information -= information[:, pair] @ np.linalg.solve(information[pair, pair], information[pair])
        kept[worst] = False
    return kept
