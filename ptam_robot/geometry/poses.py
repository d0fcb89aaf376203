"""Rigid transforms as 4x4 matrices. `T_a_b` maps points from frame b to frame a.

A twist is (translation, rotation vector), in that order, and updates act on the left: `exp(twist) @ T`.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.arrays import Array, Matrix, Vector
from ptam_robot.compiled import allocating, inner, kernel


def make_pose(rotation: Array, translation: Array) -> Array:
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = rotation, np.ravel(translation)
    return T


def planar_pose(x: float, y: float, yaw: float) -> Array:
    c, s = math.cos(yaw), math.sin(yaw)
    return np.array([[c, -s, 0, x], [s, c, 0, y], [0, 0, 1, 0], [0, 0, 0, 1.0]])


def invert(T: Array) -> Array:
    """The inverse of one pose or of a stack of them."""
    inverse = T.copy()
    inverse[..., :3, :3] = np.swapaxes(T[..., :3, :3], -1, -2)
    inverse[..., :3, 3:] = -inverse[..., :3, :3] @ T[..., :3, 3:]
    return inverse


def stretched(T: Array, factor: float) -> Array:
    """The same pose in a world that is `factor` times as large."""
    result = T.copy()
    result[..., :3, 3] *= factor
    return result


def orthonormalised(T: Array) -> Array:
    """Remove rounding from the rotation, which `invert` would otherwise amplify frame after frame."""
    R = T[:3, :3]
    return make_pose(1.5 * R - 0.5 * R @ R.T @ R, T[:3, 3])


def to_tum(T: Array) -> Array:
    """(N, 4, 4) poses as (N, 7) rows of tx ty tz qx qy qz qw."""
    if len(T) == 0:
        return np.empty((0, 7))
    return np.hstack([T[:, :3, 3], Rotation.from_matrix(T[:, :3, :3]).as_quat(canonical=True)])


def from_tum(rows: Array) -> Array:
    T = np.tile(np.eye(4), (len(rows), 1, 1))
    T[:, :3, 3], T[:, :3, :3] = rows[:, :3], Rotation.from_quat(rows[:, 3:]).as_matrix()
    return T


@allocating
def compose(A: Matrix, B: Matrix) -> Matrix:
    """`A @ B` for small matrices, where a call to BLAS costs more than the product."""
    C = np.zeros((A.shape[0], B.shape[1]))
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            for j in range(B.shape[1]):
                C[i, j] += A[i, k] * B[k, j]
    return C


@inner
def between(T_a_world: Matrix, T_b_world: Matrix, T_a_b: Matrix) -> None:
    """Fill the top three rows of `T_a_b`."""
    for i in range(3):
        T_a_b[i, 3] = T_a_world[i, 3]
        for j in range(3):
            T_a_b[i, j] = 0.0
            for k in range(3):
                T_a_b[i, j] += T_a_world[i, k] * T_b_world[j, k]
            T_a_b[i, 3] -= T_a_b[i, j] * T_b_world[j, 3]


@inner
def carry(T: Matrix, x: float, y: float, inverse_depth: float) -> tuple[float, float, float]:
    """Transform the point (x, y, 1) / inverse_depth, up to that scale, so that infinity is allowed."""
    return (
        T[0, 0] * x + T[0, 1] * y + T[0, 2] + T[0, 3] * inverse_depth,
        T[1, 0] * x + T[1, 1] * y + T[1, 2] + T[1, 3] * inverse_depth,
        T[2, 0] * x + T[2, 1] * y + T[2, 2] + T[2, 3] * inverse_depth,
    )


@kernel
def exp(twist: Vector) -> Matrix:
    x, y, z = twist[3], twist[4], twist[5]
    angle2 = x * x + y * y + z * z
    a, b, c = 1 - angle2 / 6, 0.5 - angle2 / 24, 1 / 6
    if angle2 > 1e-8:
        angle = math.sqrt(angle2)
        a, b = math.sin(angle) / angle, (1 - math.cos(angle)) / angle2
        c = (1 - a) / angle2
    K = np.zeros((3, 3))
    K[0, 1], K[0, 2], K[1, 0], K[1, 2], K[2, 0], K[2, 1] = -z, y, z, -x, -y, x
    K2 = compose(K, K)
    T = np.zeros((4, 4))
    T[3, 3] = 1.0
    for i in range(3):
        for j in range(3):
            T[i, j] = (i == j) + a * K[i, j] + b * K2[i, j]
            T[i, 3] += ((i == j) + b * K[i, j] + c * K2[i, j]) * twist[j]
    return T


def log(T: Array) -> Array:
    """The twist whose `exp` is `T`."""
    w = Rotation.from_matrix(T[:3, :3]).as_rotvec()
    angle = float(np.linalg.norm(w))
    K = skew(w)
    c = 1 / 12 if angle < 1e-4 else (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    return np.concatenate([(np.eye(3) - K / 2 + c * K @ K) @ T[:3, 3], w])


def skew(v: Array) -> Array:
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0.0]])
