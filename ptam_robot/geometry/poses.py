"""Rigid transforms as 4x4 matrices. `T_a_b` maps points from frame b to frame a.

A twist is (translation, rotation vector), in that order, and updates act on the left: `exp(twist) @ T`.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.kernels.arrays import Array, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import allocating, inner, short_kernel

_IDENTITY = np.eye(4)
# Below this angle, and its square, the closed forms of `log` and `exp` lose precision and their Taylor series are used.
_SMALL_ANGLE_RAD = 1e-4
_SMALL_ANGLE_RAD2 = 1e-8


def make_pose(rotation: Array, translation: Array) -> Array:
    """Build a pose from a 3x3 rotation matrix and a translation."""
    T = _IDENTITY.copy()
    T[:3, :3], T[:3, 3] = rotation, np.ravel(translation)
    return T


def planar_pose(x: float, y: float, yaw: float) -> Array:
    """Build the pose at (x, y) on the plane z = 0, turned by `yaw` radians about the z axis."""
    c, s = math.cos(yaw), math.sin(yaw)
    return np.array([[c, -s, 0, x], [s, c, 0, y], [0, 0, 1, 0], [0, 0, 0, 1.0]])


def invert(T: Array) -> Array:
    """Return the inverse of one pose, or of each pose in a stack."""
    T = np.ascontiguousarray(T, float)
    return inverse(T) if T.ndim == 2 else inverses(T.reshape(-1, 4, 4)).reshape(T.shape)


@short_kernel
def inverses(T: Matrices) -> Matrices:
    """Invert (N, 4, 4) poses. This and `inverse` are the forms of `invert` that kernels can call."""
    inverted = np.zeros(T.shape)
    for n in range(len(T)):
        _write_inverse(T[n], inverted[n])
    return inverted


@short_kernel
def inverse(T: Matrix) -> Matrix:
    """Invert one pose."""
    inverted = np.zeros(T.shape)
    _write_inverse(T, inverted)
    return inverted


@inner
def _write_inverse(T: Matrix, zeros: Matrix) -> None:
    zeros[3, 3] = 1.0
    for i in range(3):
        for j in range(3):
            zeros[i, j] = T[j, i]
            zeros[i, 3] -= T[j, i] * T[j, 3]


def scaled(T: Array, factor: float) -> Array:
    """Return the same pose, or stack of poses, in a world that is `factor` times as large."""
    result = T.copy()
    result[..., :3, 3] *= factor
    return result


@short_kernel
def orthonormalised(T: Matrix) -> Matrix:
    """Remove rounding errors from the rotation, which `invert` would otherwise amplify frame after frame.

    It takes one step of R ← R - (R Rᵀ - I) R / 2, so the rotation must be nearly orthonormal already.
    """
    result = T.copy()
    for i in range(3):
        for k in range(3):
            excess = T[i, 0] * T[k, 0] + T[i, 1] * T[k, 1] + T[i, 2] * T[k, 2] - (i == k)
            for j in range(3):
                result[i, j] -= 0.5 * excess * T[k, j]
    return result


def to_tum(T: Array) -> Array:
    """Convert (N, 4, 4) poses to the (N, 7) rows of the TUM format: tx ty tz qx qy qz qw."""
    return np.array([tum_row(pose) for pose in T]).reshape(-1, 7)


def tum_row(T: Array) -> list[float]:
    """Convert one pose as `to_tum` does. The quaternion's w is not negative."""
    x, y, z = log(np.ascontiguousarray(T, float))[3:].tolist()
    angle = math.hypot(x, y, z)
    factor = math.sin(angle / 2) / angle if angle else 0.5
    return [*T[:3, 3].tolist(), factor * x, factor * y, factor * z, math.cos(angle / 2)]


def from_tum(rows: Array) -> Array:
    """Convert (N, 7) rows of tx ty tz qx qy qz qw to (N, 4, 4) poses."""
    T = np.tile(np.eye(4), (len(rows), 1, 1))
    T[:, :3, 3], T[:, :3, :3] = rows[:, :3], Rotation.from_quat(rows[:, 3:]).as_matrix()
    return T


@allocating
def compose(A: Matrix, B: Matrix) -> Matrix:
    """Return `A @ B` for small matrices, where a call to BLAS costs more than the product."""
    C = np.zeros((A.shape[0], B.shape[1]))
    for i in range(A.shape[0]):
        for k in range(A.shape[1]):
            for j in range(B.shape[1]):
                C[i, j] += A[i, k] * B[k, j]
    return C


@inner
def between(T_a_world: Matrix, T_b_world: Matrix, T_a_b: Matrix) -> None:
    """Write the relative pose `T_a_world @ invert(T_b_world)` into the top three rows of `T_a_b`."""
    for i in range(3):
        T_a_b[i, 3] = T_a_world[i, 3]
        for j in range(3):
            T_a_b[i, j] = 0.0
            for k in range(3):
                T_a_b[i, j] += T_a_world[i, k] * T_b_world[j, k]
            T_a_b[i, 3] -= T_a_b[i, j] * T_b_world[j, 3]


@inner
def transform_point(T: Matrix, x: float, y: float, inverse_depth: float) -> tuple[float, float, float]:
    """Transform the point (x, y, 1) / inverse_depth, and return it multiplied by `inverse_depth`.

    That leaves its projection unchanged, and stays finite for a point at infinity.
    """
    return (
        T[0, 0] * x + T[0, 1] * y + T[0, 2] + T[0, 3] * inverse_depth,
        T[1, 0] * x + T[1, 1] * y + T[1, 2] + T[1, 3] * inverse_depth,
        T[2, 0] * x + T[2, 1] * y + T[2, 2] + T[2, 3] * inverse_depth,
    )


@short_kernel
def exp(twist: Vector) -> Matrix:
    """Return the pose of a twist (v, ω), by the exponential map of SE(3).

    With K = skew(ω) and θ = |ω|, the rotation is I + a K + b K² and the translation is (I + b K + c K²) v, where a =
    sin θ / θ, b = (1 - cos θ) / θ² and c = (1 - a) / θ².
    """
    x, y, z = twist[3], twist[4], twist[5]
    angle2 = x * x + y * y + z * z
    a, b, c = 1 - angle2 / 6, 0.5 - angle2 / 24, 1 / 6
    if angle2 > _SMALL_ANGLE_RAD2:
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


@inner
def rotation_vector(R: Matrix) -> tuple[float, float, float]:
    """Return the rotation vector of the top left 3x3 block of `R`.

    It goes by way of a quaternion that is scaled by its largest component, which is accurate at every angle.
    """
    trace, i = R[0, 0] + R[1, 1] + R[2, 2], 0
    for axis in (1, 2):
        i = axis if R[axis, axis] > R[i, i] else i
    w, x, y, z = 1 + trace, R[2, 1] - R[1, 2], R[0, 2] - R[2, 0], R[1, 0] - R[0, 1]
    if R[i, i] > trace:
        w = (x, y, z)[i]
        x, y, z = (R[0, i] + R[i, 0], R[1, i] + R[i, 1], R[2, i] + R[i, 2])
        x, y, z = x + (i == 0) * (1 - trace), y + (i == 1) * (1 - trace), z + (i == 2) * (1 - trace)
    sine = math.sqrt(x * x + y * y + z * z)
    factor = math.copysign(2 * math.atan2(sine, abs(w)), w) / max(sine, 1e-300)
    return factor * x, factor * y, factor * z


@short_kernel
def log(T: Matrix) -> Vector:
    """Return the twist whose `exp` is `T`.

    With K = skew(ω) and θ = |ω|, its translation part is (I - K / 2 + c K²) t, where c = (1 - (θ / 2) cot(θ / 2)) / θ².
    """
    twist = np.empty(6)
    x, y, z = twist[3], twist[4], twist[5] = rotation_vector(T)
    angle = math.sqrt(x * x + y * y + z * z)
    c = 1 / 12 if angle < _SMALL_ANGLE_RAD else (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    a = (y * T[2, 3] - z * T[1, 3], z * T[0, 3] - x * T[2, 3], x * T[1, 3] - y * T[0, 3])
    b = (y * a[2] - z * a[1], z * a[0] - x * a[2], x * a[1] - y * a[0])
    for i in range(3):
        twist[i] = T[i, 3] - a[i] / 2 + c * b[i]
    return twist


def skew(v: Array) -> Array:
    """Return the matrix of the cross product with `v`, so that `skew(v) @ w` is v × w."""
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0.0]])


def planar_part(T: Array) -> Array:
    """Return a pose without its height and its tilt."""
    return planar_pose(T[0, 3], T[1, 3], np.arctan2(T[1, 0], T[0, 0]))


def skews(v: Array) -> Array:
    """Return `skew` of each of (N, 3) vectors."""
    K = np.zeros((len(v), 3, 3))
    K[:, [2, 0, 1], [1, 2, 0]], K[:, [1, 2, 0], [2, 0, 1]] = v, -v
    return K


@allocating
def adjoint(T: Matrix) -> Matrix:
    """Return the adjoint of T, which turns a twist on the right of T into the same motion on its left."""
    A = np.zeros((6, 6))
    for i in range(3):
        for j in range(3):
            A[i, j] = A[3 + i, 3 + j] = T[i, j]
            A[i, 3 + j] = T[(i + 1) % 3, 3] * T[(i + 2) % 3, j] - T[(i + 2) % 3, 3] * T[(i + 1) % 3, j]
    return A
