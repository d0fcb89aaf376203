"""The errors that no image can show: growing the whole state, and turning it.

Their directions depend on the estimate. If the covariance does not follow them through each correction, the
next update sees the old ones, and invents knowledge of the scale and the heading.
"""

import numpy as np

from ptam_robot.arrays import Array, Matrices, Matrix
from ptam_robot.compiled import kernel


@kernel
def blind_directions(places: Matrix, y: Matrix, axes: Matrices) -> Matrix:
    """A row for growth and three for turns. `places` starts each block, and the landmarks' blocks come last."""
    G, first = np.zeros((4, 6 * len(places))), len(places) - len(y)
    for block in range(len(places)):
        at = 6 * block
        for k in range(3):
            G[0, at + k] = places[block, k]
            G[1 + k, at + (k + 1) % 3], G[1 + k, at + (k + 2) % 3] = (
                -places[block, (k + 2) % 3],
                places[block, (k + 1) % 3],
            )
            G[1 + k, at + 3 + k] = block < first and block != 1  # block 1 is the velocities
        if block >= first:
            i = block - first
            sin_a, cos_a, tan_e = np.sin(y[i, 3]), np.cos(y[i, 3]), np.tan(y[i, 4])
            G[0, at + 5] = -y[i, 5]
            for k in range(3):
                G[1 + k, at + 3] = tan_e * (sin_a * axes[i, k, 0] + cos_a * axes[i, k, 2]) + axes[i, k, 1]
                G[1 + k, at + 4] = cos_a * axes[i, k, 0] - sin_a * axes[i, k, 2]
    return G


def blind_shares(rho: Array, variances: Array) -> Array:
    """Weights on the landmarks' inverse ranges that read the growth out of an error."""
    weights = rho.clip(0) / (variances + (1e-3 * rho) ** 2 + 1e-18)
    return -weights / (weights @ rho + 1e-18)
