"""The errors that no image can show: a scaling of the whole state, and a rotation of it.

Their directions depend on the estimate. If the covariance does not follow them through each correction, the next
update can observe the old directions, and the filter gains spurious information about the scale and the heading.
"""

import numpy as np

from filter_frontend.state.inverse_depth import direction
from ptam_robot.kernels.arrays import Array, Flags, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import short_kernel

# In weighting the landmarks, this share of each inverse range is the floor of its sigma, which bounds every weight.
_MIN_SIGMA_SHARE = 1e-3


@short_kernel
def unobservable_directions(
    positions: Matrix, centre: Vector, y: Matrix, axes: Matrices, xyz: Flags, external_sigma: Vector
) -> Matrix:
    """Return four directions in the error state, as rows: a scaling about `centre`, then three rotations about it.

    `positions` has the first three numbers of each block that precedes the landmarks. Its velocity must have `centre`
    added to it, because `centre` is subtracted from every row. The other arguments are columns of `Landmarks`.
    """
    N, first_landmark, offset = np.zeros((4, 6 * (len(positions) + len(y)))), len(positions), np.empty(3)
    for block in range(first_landmark + len(y)):
        at, i = 6 * block, block - first_landmark
        for k in range(3):
            offset[k] = (positions[block, k] if i < 0 else y[i, k]) - centre[k]
            if i >= 0 and xyz[i]:
                mx, my, mz = direction(y[i, 3], y[i, 4])
                offset[k] += (axes[i, k, 0] * mx + axes[i, k, 1] * my + axes[i, k, 2] * mz) / y[i, 5]
        for k in range(3):
            N[0, at + k] = offset[k]
            N[1 + k, at + (k + 1) % 3], N[1 + k, at + (k + 2) % 3] = -offset[(k + 2) % 3], offset[(k + 1) % 3]
            N[1 + k, at + 3 + k] = block < first_landmark and block != 1  # Block 1 holds velocities, not a pose.
        if i >= 0 and not xyz[i]:
            sin_a, cos_a, tan_e = np.sin(y[i, 3]), np.cos(y[i, 3]), np.tan(y[i, 4])
            N[0, at + 5] = -y[i, 5] * (external_sigma[i] == 0)
            for k in range(3):
                N[1 + k, at + 3] = tan_e * (sin_a * axes[i, k, 0] + cos_a * axes[i, k, 2]) + axes[i, k, 1]
                N[1 + k, at + 4] = cos_a * axes[i, k, 0] - sin_a * axes[i, k, 2]
    return N


def scale_error_weights(rho: Array, variances: Array) -> Array:
    """Return the weights w for which w · δρ is the relative error of scale in the inverse ranges' errors δρ.

    A scaling by 1 + s gives δρ = -s ρ, and w is the weighted least-squares solution of that for s.
    """
    weights = rho.clip(0) / (variances + (_MIN_SIGMA_SHARE * rho) ** 2 + 1e-18)
    return -weights / (weights @ rho + 1e-18)
