"""The errors that no image can show: growing the whole state, and turning it.

Their directions depend on the estimate. If the covariance does not follow them through each correction, the
next update sees the old ones, and invents knowledge of the scale and the heading.
"""

import numpy as np

from filter_frontend.state.inverse_depth import direction
from ptam_robot.kernels.arrays import Array, Flags, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import short_kernel


@short_kernel
def unobservable_directions(
    places: Matrix, centre: Vector, y: Matrix, axes: Matrices, xyz: Flags, external_sigma: Vector
) -> Matrix:
    """A row for growth and three for turns, about the `centre`. `places` starts each block before the landmarks'."""
    G, first, place = np.zeros((4, 6 * (len(places) + len(y)))), len(places), np.empty(3)
    for block in range(first + len(y)):
        at, i = 6 * block, block - first
        for k in range(3):
            place[k] = (places[block, k] if i < 0 else y[i, k]) - centre[k]
            if i >= 0 and xyz[i]:
                mx, my, mz = direction(y[i, 3], y[i, 4])
                place[k] += (axes[i, k, 0] * mx + axes[i, k, 1] * my + axes[i, k, 2] * mz) / y[i, 5]
        for k in range(3):
            G[0, at + k] = place[k]
            G[1 + k, at + (k + 1) % 3], G[1 + k, at + (k + 2) % 3] = -place[(k + 2) % 3], place[(k + 1) % 3]
            G[1 + k, at + 3 + k] = block < first and block != 1  # block 1 is the velocities
        if i >= 0 and not xyz[i]:
            sin_a, cos_a, tan_e = np.sin(y[i, 3]), np.cos(y[i, 3]), np.tan(y[i, 4])
            G[0, at + 5] = -y[i, 5] * (external_sigma[i] == 0)
            for k in range(3):
                G[1 + k, at + 3] = tan_e * (sin_a * axes[i, k, 0] + cos_a * axes[i, k, 2]) + axes[i, k, 1]
                G[1 + k, at + 4] = cos_a * axes[i, k, 0] - sin_a * axes[i, k, 2]
    return G


def scale_error_weights(rho: Array, variances: Array) -> Array:
    """Weights on the landmarks' inverse ranges that read the growth out of an error."""
    weights = rho.clip(0) / (variances + (1e-3 * rho) ** 2 + 1e-18)
    return -weights / (weights @ rho + 1e-18)
