"""Which matches belong together, judged by their joint innovation covariance."""

import numpy as np

from ptam_robot.arrays import Array

_GATE = 11.8  # χ² of two degrees of freedom at 99.7 %


def compatible(S: Array, innovation: Array) -> Array:
    """Flags for the (M, 2) innovations: 1-point RANSAC, then joint compatibility."""
    chosen = _one_point_support(S, innovation)
    indices = np.flatnonzero(chosen.repeat(2))
    chosen[chosen] = _jointly_compatible(S[np.ix_(indices, indices)], innovation[chosen])
    return chosen


def _one_point_support(S: Array, innovation: Array) -> Array:
    """Update with each match alone, and take the one that leaves most others inside their gates."""
    count = len(innovation)
    blocks = S.reshape(count, 2, count, 2).transpose(2, 0, 1, 3)  # [j, i] is S_ij
    own = blocks[np.arange(count), np.arange(count)]
    root = np.linalg.cholesky(np.linalg.inv(own))
    gains = (blocks.reshape(count, -1, 2) @ root).reshape(count, count, 2, 2)
    gx, gy = gains[:, :, 0], gains[:, :, 1]
    white = innovation[:, None] @ root
    x, y = innovation[:, 0] - (gx * white).sum(axis=2), innovation[:, 1] - (gy * white).sum(axis=2)
    xx = own[:, 0, 0] - (gx * gx).sum(axis=2) + 1e-9
    xy, yy = own[:, 0, 1] - (gx * gy).sum(axis=2), own[:, 1, 1] - (gy * gy).sum(axis=2) + 1e-9
    distance = (yy * x * x - 2 * xy * x * y + xx * y * y) / np.maximum(xx * yy - xy * xy, 1e-30)
    np.fill_diagonal(distance, 0)
    return distance[np.minimum(distance, _GATE).sum(axis=1).argmin()] < _GATE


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
