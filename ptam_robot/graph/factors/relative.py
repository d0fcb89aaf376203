"""Factors on the camera's pose in one keyframe as seen from another."""

import math
from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import Self

from ptam_robot.geometry.poses import adjoint, between, compose, inverse, log, make_pose, rotation_vector
from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.variables import POSE, Key, Values
from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import allocating, short_kernel


@dataclass(frozen=True, eq=False)
class RelativePoses(Factors):
    """With (R, t) the estimate of `T_a_b` and (R̂, t̂) its measurement, the residual is `weight` (t - t̂, log(R R̂ᵀ))."""

    a: Array
    b: Array
    T_a_b: Array
    weight: Array  # 6x6, the square root of the information, with a row of zeros for each direction that is free

    @property
    def keys(self) -> tuple[Key, ...]:
        return Key(POSE, self.a), Key(POSE, self.b)

    def linearise(self, values: Values) -> Linearised:
        residuals, J = self.compare(values, np.eye(4), np.ones(len(self.a)))
        return Linearised(residuals, (J[:, :, :6], J[:, :, 6:12]))

    def compare(self, values: Values, T_body_camera: Array, unit_m: Array) -> tuple[Array, Array]:
        """Return the residuals if the poses are those of a body that carries the camera, and lengths have this unit.

        Their (N, 6, 13) Jacobian is by the two keyframes, and by the logarithm of the unit.
        """
        return _compare(values.T_keyframe_world, self.a, self.b, self.T_a_b, self.weight, T_body_camera, unit_m)


@dataclass(frozen=True, eq=False)
class HeldPoses(RelativePoses):
    """Poses in the map's own unit, which keep together keyframes that share no points."""

    def rescaled(self, growth: Array) -> Self:
        T_a_b, weight = self.T_a_b.copy(), self.weight.copy()
        T_a_b[:, :3, 3] *= growth[self.a, None]
        weight[:, :, :3] /= growth[self.a, None, None]
        return replace(self, T_a_b=T_a_b, weight=weight)


def pose_error(T_measured: Array, T_estimated: Array) -> Array:
    """Return the translation and the rotation vector that take the estimate to the measurement, in their frame."""
    turn = log(make_pose(T_measured[:3, :3] @ T_estimated[:3, :3].T, np.zeros(3)))[3:]
    return np.append(T_measured[:3, 3] - T_estimated[:3, 3], turn)


@allocating
def _error_jacobian(T: Matrix, turn: Vector, unit_m: float) -> Matrix:
    """Return the derivative of (t / unit, turn) by a twist on the left of T, where `turn` is its rotation's error."""
    D, angle = np.zeros((6, 6)), math.sqrt(turn[0] ** 2 + turn[1] ** 2 + turn[2] ** 2) + 1e-9
    diagonal = angle / 2 / math.tan(angle / 2)
    for i in range(3):
        after, last = (i + 1) % 3, (i + 2) % 3
        D[i, i], D[i, 3 + after], D[i, 3 + last] = 1 / unit_m, T[last, 3] / unit_m, -T[after, 3] / unit_m
        # This is the inverse of the left Jacobian of SO(3).
        D[3 + i, 3 + i], D[3 + i, 3 + after], D[3 + i, 3 + last] = diagonal, turn[last] / 2, -turn[after] / 2
        for j in range(3):
            D[3 + i, 3 + j] += (1 - diagonal) * turn[i] * turn[j] / angle**2
    return D


@short_kernel
def _compare(
    poses: Matrices, a: Indices, b: Indices, measured: Matrices, weight: Matrices, T_body_camera: Matrix, unit_m: Vector
) -> tuple[Matrix, Matrices]:
    residuals, J = np.zeros((len(a), 6)), np.zeros((len(a), 6, 13))
    T_a_b, T_error, turn = np.zeros((4, 4)), np.empty((3, 4)), np.empty(3)
    T_a_b[3, 3], T_camera_body = 1.0, inverse(T_body_camera)
    for n in range(len(a)):
        between(poses[a[n]], poses[b[n]], T_a_b)
        T_body_b = compose(T_body_camera, T_a_b)
        T = compose(T_body_b, T_camera_body)
        between(T, measured[n], T_error)
        turn[0], turn[1], turn[2] = rotation_vector(T_error)
        W = weight[n]
        by_twist = compose(W, _error_jacobian(T, turn, unit_m[n]))
        by_a, by_b = compose(by_twist, adjoint(T_body_camera)), compose(by_twist, adjoint(T_body_b))
        for r in range(6):
            for i in range(3):
                residuals[n, r] += W[r, i] * (T[i, 3] / unit_m[n] - measured[n, i, 3]) + W[r, 3 + i] * turn[i]
                J[n, r, 12] -= W[r, i] * T[i, 3] / unit_m[n]
            for i in range(6):
                J[n, r, i], J[n, r, 6 + i] = by_a[r, i], -by_b[r, i]
    return residuals, J
