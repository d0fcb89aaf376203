"""The images' part of an adjustment, with its residuals and its cost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import inverses, transform_point
from ptam_robot.graph.losses import HUBER
from ptam_robot.kernels.arrays import Array, Flags, IndexTable, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import allocating, inner, kernel

# A point behind a camera has no projection. It is given this error, which makes the observation an outlier.
_BEHIND_CAMERA_SIGMAS = 1e3

# A long computation calls this between its steps, and stops early, keeping its progress, when it returns True.
Interrupt = Callable[[], bool]


def never_interrupt() -> bool:
    """Return False. This is the `Interrupt` for a computation that should run to its end."""
    return False


class Problem(NamedTuple):
    """The keyframes, points and observations of one adjustment.

    Keyframes and points are numbered from zero within the problem, and the observations are sorted by point.
    """

    T_keyframe_world: Matrices
    free: Flags  # the keyframes that may move
    xy_rho: Matrix  # each point's ray and inverse depth in its anchor keyframe
    anchor: Indices  # each point's anchor keyframe
    first_observation: Indices  # each point's first observation, then the number of observations
    keyframe: Indices  # each observation's keyframe
    right: Flags  # the observations made by a keyframe's right camera
    depth: Flags  # the observations of an inverse depth, as `Keyframe.depth` holds them
    ray: Matrix  # each observation's (x, y) on the plane z = 1
    weight: Matrices  # each observation's 2x2 map from a ray's error to standard deviations
    T_right_left: Matrix
    rho_sigma: float  # the standard deviation of a weak prior that holds inverse depths without parallax in place
    importance: (
        Vector  # the factor on the cost of each keyframe's observations, which is below one as they share errors
    )

    def observed_points(self) -> Array:
        """Return the point of each observation."""
        return np.repeat(np.arange(len(self.xy_rho)), np.diff(self.first_observation))


class Layout(NamedTuple):
    """The blocks of six unknowns in an adjustment. The keyframes come first, and the rig's are last."""

    free: Flags  # the blocks that may move
    shake: Indices  # the block of each keyframe's shake, or -1 if it is held


class Terms(NamedTuple):
    """Linearised residuals other than those of the images, with any robust weight applied."""

    blocks: IndexTable  # the blocks that each term depends on, with -1 for none
    residuals: Matrix  # in standard deviations
    jacobians: Matrices  # six columns for each of those blocks, where a keyframe's is a twist on the left of its pose


@allocating
def camera_poses(problem: Problem) -> Matrices:
    """Return each camera's 3x4 `T_camera_world`, with keyframe k's left camera at 2k and its right at 2k + 1."""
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
    """Return point `p` in homogeneous world coordinates, of which the last is its inverse depth."""
    x, y, z = transform_point(T_world_anchor, xy_rho[p, 0], xy_rho[p, 1], xy_rho[p, 2])
    return x, y, z, xy_rho[p, 2]


@inner
def seen_from(problem: Problem, T: Matrix, P: tuple[float, ...], o: int) -> tuple[float, float, float, float, float]:
    """Project the homogeneous world point `P` into the camera at `T`, and compare it with observation `o`.

    Return its ray (x, y), 1 / z, and the two residuals in standard deviations. 1 / z is zero behind the camera.
    """
    z, W = T[2, 0] * P[0] + T[2, 1] * P[1] + T[2, 2] * P[2] + T[2, 3] * P[3], problem.weight
    inverse_z = 1 / z if z > 1e-6 else 0.0
    x = (T[0, 0] * P[0] + T[0, 1] * P[1] + T[0, 2] * P[2] + T[0, 3] * P[3]) * inverse_z
    y = (T[1, 0] * P[0] + T[1, 1] * P[1] + T[1, 2] * P[2] + T[1, 3] * P[3]) * inverse_z
    if problem.depth[o]:
        return x, y, inverse_z, W[o, 0, 0] * (P[3] * inverse_z - problem.ray[o, 0]), 0.0
    dx, dy = x - problem.ray[o, 0], y - problem.ray[o, 1]
    return x, y, inverse_z, W[o, 0, 0] * dx + W[o, 0, 1] * dy, W[o, 1, 0] * dx + W[o, 1, 1] * dy


@inner
def _measure(problem: Problem, cameras: Matrices, anchors: Matrices, errors: Vector, sigmas: Vector) -> None:
    """Fill `errors` and `sigmas` as `reprojection_errors` describes. An empty `sigmas` is skipped."""
    for p in range(len(problem.xy_rho)):
        A, W, information = anchors[problem.anchor[p]], problem.weight, 1 / problem.rho_sigma**2
        P = world_point(A, problem.xy_rho, p)
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            T = cameras[2 * problem.keyframe[o] + problem.right[o]]
            x, y, inverse_z, e0, e1 = seen_from(problem, T, P, o)
            errors[o] = math.sqrt(e0 * e0 + e1 * e1) if inverse_z > 0 else _BEHIND_CAMERA_SIGMAS
            if problem.depth[o]:
                information += (W[o, 0, 0] * inverse_z) ** 2
            elif len(sigmas):
                tx = T[0, 0] * A[0, 3] + T[0, 1] * A[1, 3] + T[0, 2] * A[2, 3] + T[0, 3]
                ty = T[1, 0] * A[0, 3] + T[1, 1] * A[1, 3] + T[1, 2] * A[2, 3] + T[1, 3]
                tz = T[2, 0] * A[0, 3] + T[2, 1] * A[1, 3] + T[2, 2] * A[2, 3] + T[2, 3]
                # The information is halved, because the ray in the anchor is as uncertain as this one.
                for r in range(2):
                    information += 0.5 * (inverse_z * (W[o, r, 0] * (tx - x * tz) + W[o, r, 1] * (ty - y * tz))) ** 2
        if len(sigmas):
            sigmas[p] = 1 / math.sqrt(information)


@kernel
def _errors(problem: Problem, points: int) -> tuple[Vector, Vector]:
    """Compute `reprojection_errors`. `points` is the number of points, or zero to skip their sigmas."""
    errors, sigmas = np.empty(len(problem.ray)), np.empty(points)
    _measure(problem, camera_poses(problem), inverses(problem.T_keyframe_world), errors, sigmas)
    return errors, sigmas


def reprojection_errors(problem: Problem) -> tuple[Array, Array]:
    """Return each observation's error in sigmas, and the standard deviation of each point's inverse depth."""
    return _errors(problem, len(problem.xy_rho))


def image_cost(problem: Problem) -> float:
    """Return twice the Huber cost of all observations."""
    return float(problem.importance[problem.keyframe] @ HUBER.costs(_errors(problem, 0)[0]))
