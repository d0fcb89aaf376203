"""A bundle-adjustment problem, as both solvers take it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import between, inverses, rotation_vector, transform_point
from ptam_robot.kernels.arrays import Array, Flags, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import allocating, inner, kernel
from ptam_robot.map.tables import Constraints

HUBER_SIGMAS = 1.5

# A long computation calls this between its steps, and stops early, keeping its progress, when it returns True.
Interrupt = Callable[[], bool]


def never_interrupt() -> bool:
    """Return False. This is the `Interrupt` for a computation that should run to its end."""
    return False


class Problem(NamedTuple):
    """Keyframes and points are numbered from zero; observations are sorted by point."""

    T_keyframe_world: Matrices
    free: Flags
    xy_rho: Matrix
    anchor: Indices
    first_observation: Indices  # of each point, and one past the last
    keyframe: Indices
    right: Flags  # seen by the keyframe's right camera
    ray: Matrix
    weight: Matrices
    constraints: Constraints
    T_right_left: Matrix
    rho_sigma: float  # how far an inverse depth may wander when no view says otherwise

    def observed_points(self) -> Array:
        return np.repeat(np.arange(len(self.xy_rho)), np.diff(self.first_observation))


@allocating
def camera_poses(problem: Problem) -> Matrices:
    """`T_camera_world` of keyframe k's left camera at 2k, and of its right at 2k + 1."""
    poses = problem.T_keyframe_world
    cameras = np.zeros((2 * len(poses), 3, 4))
    for k in range(len(poses)):
        for i in range(3):
            for j in range(4):
                cameras[2 * k, i, j] = poses[k, i, j]
                for n in range(4):
                    cameras[2 * k + 1, i, j] += problem.T_right_left[i, n] * poses[k, n, j]
    return cameras


@inner
def world_point(T_world_anchor: Matrix, xy_rho: Matrix, p: int) -> tuple[float, float, float, float]:
    """Homogeneous, with the inverse depth last."""
    x, y, z = transform_point(T_world_anchor, xy_rho[p, 0], xy_rho[p, 1], xy_rho[p, 2])
    return x, y, z, xy_rho[p, 2]


@inner
def seen_from(problem: Problem, T: Matrix, P: tuple[float, ...], o: int) -> tuple[float, float, float, float, float]:
    """A world point's ray in this camera, one over its z (zero if it is behind), and observation o's two errors."""
    z, W = T[2, 0] * P[0] + T[2, 1] * P[1] + T[2, 2] * P[2] + T[2, 3] * P[3], problem.weight
    near = 1 / z if z > 1e-6 else 0.0
    x = (T[0, 0] * P[0] + T[0, 1] * P[1] + T[0, 2] * P[2] + T[0, 3] * P[3]) * near
    y = (T[1, 0] * P[0] + T[1, 1] * P[1] + T[1, 2] * P[2] + T[1, 3] * P[3]) * near
    dx, dy = x - problem.ray[o, 0], y - problem.ray[o, 1]
    return x, y, near, W[o, 0, 0] * dx + W[o, 0, 1] * dy, W[o, 1, 0] * dx + W[o, 1, 1] * dy


@inner
def _measure(problem: Problem, cameras: Matrices, anchors: Matrices, errors: Vector, sigmas: Vector) -> None:
    """`sigmas` may be empty."""
    for p in range(len(problem.xy_rho)):
        A, W, information = anchors[problem.anchor[p]], problem.weight, 1 / problem.rho_sigma**2
        P = world_point(A, problem.xy_rho, p)
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            T = cameras[2 * problem.keyframe[o] + problem.right[o]]
            x, y, near, e0, e1 = seen_from(problem, T, P, o)
            errors[o] = math.sqrt(e0 * e0 + e1 * e1) if near > 0 else 1e3
            if len(sigmas):
                tx = T[0, 0] * A[0, 3] + T[0, 1] * A[1, 3] + T[0, 2] * A[2, 3] + T[0, 3]
                ty = T[1, 0] * A[0, 3] + T[1, 1] * A[1, 3] + T[1, 2] * A[2, 3] + T[1, 3]
                tz = T[2, 0] * A[0, 3] + T[2, 1] * A[1, 3] + T[2, 2] * A[2, 3] + T[2, 3]
                for r in range(2):  # halved, because the ray in the anchor is as uncertain as this one
                    information += 0.5 * (near * (W[o, r, 0] * (tx - x * tz) + W[o, r, 1] * (ty - y * tz))) ** 2
        if len(sigmas):
            sigmas[p] = 1 / math.sqrt(information)


@kernel
def _errors(problem: Problem, points: int) -> tuple[Vector, Vector]:
    errors, sigmas = np.empty(len(problem.ray)), np.empty(points)
    _measure(problem, camera_poses(problem), inverses(problem.T_keyframe_world), errors, sigmas)
    return errors, sigmas


def reprojection_errors(problem: Problem) -> tuple[Array, Array]:
    """Each observation's error in standard deviations, and each point's deviation in inverse depth."""
    return _errors(problem, len(problem.xy_rho))


@kernel
def constraint_terms(problem: Problem) -> tuple[Matrix, Matrices]:
    """The constraints' (N, 6) residuals, and their (N, 6, 12) Jacobians by the twists on the left of a and b."""
    a, b, measured, weight = problem.constraints
    residuals, J, T, turn = np.zeros((len(a), 6)), np.zeros((len(a), 6, 12)), np.empty((3, 4)), np.empty((3, 4))
    for c in range(len(a)):
        between(problem.T_keyframe_world[a[c]], problem.T_keyframe_world[b[c]], T)
        between(T, measured[c], turn)
        angles, W = rotation_vector(turn), weight[c]
        for r in range(6):
            for i in range(3):
                after, last = (i + 1) % 3, (i + 2) % 3
                residuals[c, r] += W[r, i] * (T[i, 3] - measured[c, i, 3]) + W[r, 3 + i] * angles[i]
                J[c, r, i], J[c, r, 3 + i] = W[r, i], W[r, 3 + i] + T[after, 3] * W[r, last] - T[last, 3] * W[r, after]
                for j in range(3):
                    J[c, r, 6 + j] -= W[r, i] * T[i, j]
                    J[c, r, 9 + j] -= W[r, 3 + i] * T[i, j]
    return residuals, J


def cost(problem: Problem) -> float:
    """Twice the Huber cost of every observation and constraint."""
    errors = np.concatenate([_errors(problem, 0)[0], np.linalg.norm(constraint_terms(problem)[0], axis=1)])
    inside = np.minimum(errors, HUBER_SIGMAS)
    return float(inside @ (2 * errors - inside))
