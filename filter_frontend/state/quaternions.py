"""Operations on Hamilton quaternions, stored as x, y, z, w.

They are written out here because scipy's rotations cost more than all the rest of a prediction.
"""

import math

import numpy as np

from ptam_robot.kernels.arrays import Matrix, Vector
from ptam_robot.kernels.compiled import short_kernel


@short_kernel
def rotated(q: Vector, turn: Vector, in_world: bool) -> Vector:
    """Return `q` rotated by the rotation vector `turn`, which is in the world's axes or else in those of `q`."""
    angle = math.sqrt(turn[0] ** 2 + turn[1] ** 2 + turn[2] ** 2) + 1e-300
    k, c, sign, result = math.sin(angle / 2) / angle, math.cos(angle / 2), 1.0 if in_world else -1.0, np.empty(4)
    result[3] = c * q[3] - k * (turn[0] * q[0] + turn[1] * q[1] + turn[2] * q[2])
    for i in range(3):
        cross = turn[(i + 1) % 3] * q[(i + 2) % 3] - turn[(i + 2) % 3] * q[(i + 1) % 3]
        result[i] = c * q[i] + k * (q[3] * turn[i] + sign * cross)
    norm = math.sqrt(result[0] ** 2 + result[1] ** 2 + result[2] ** 2 + result[3] ** 2)
    for i in range(4):
        result[i] /= norm
    return result


@short_kernel
def pose_of(q: Vector, position: Vector) -> Matrix:
    """Return the 4x4 pose that has the rotation of the unit quaternion `q` and this position."""
    T = np.zeros((4, 4))
    T[3, 3] = 1.0
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        T[i, i], T[i, 3] = 1 - 2 * (q[j] ** 2 + q[k] ** 2), position[i]
        T[i, j], T[j, i] = 2 * (q[i] * q[j] - q[k] * q[3]), 2 * (q[i] * q[j] + q[k] * q[3])
    return T
