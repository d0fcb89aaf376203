"""A bundle-adjustment problem, as both solvers take it."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.arrays import Array, Flags, Indices, Matrices, Matrix, Vector
from ptam_robot.compiled import inner, kernel
from ptam_robot.geometry.poses import between, carry, invert
from ptam_robot.map.tables import Constraints

HUBER_SIGMAS = 1.5


class Problem(NamedTuple):
    """Keyframes and points are numbered from zero; observations are sorted by point."""

    T_keyframe_world: Matrices
    free: Flags
    psi: Matrix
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
        return np.repeat(np.arange(len(self.psi)), np.diff(self.first_observation))


@inner
def observer_from_anchor(problem: Problem, p: int, o: int, T: Matrix) -> None:
    """Fill the top three rows of the transform from point p's anchor to the camera of observation o."""
    between(problem.T_keyframe_world[problem.keyframe[o]], problem.T_keyframe_world[problem.anchor[p]], T)
    if problem.right[o]:
        S = problem.T_right_left
        for j in range(4):
            x, y, z = T[0, j], T[1, j], T[2, j]
            for i in range(3):
                T[i, j] = S[i, 0] * x + S[i, 1] * y + S[i, 2] * z + S[i, 3] * (j == 3)


@kernel
def reprojection_errors(problem: Problem) -> tuple[Vector, Vector]:
    """Each observation's error in standard deviations, and each point's deviation in inverse depth."""
    errors, sigmas, T = np.empty(len(problem.ray)), np.empty(len(problem.psi)), np.empty((3, 4))
    psi, ray, W = problem.psi, problem.ray, problem.weight
    for p in range(len(psi)):
        information = 1 / problem.rho_sigma**2
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            observer_from_anchor(problem, p, o, T)
            x, y, z = carry(T, psi[p, 0], psi[p, 1], psi[p, 2])
            errors[o] = 1e3
            if z > 1e-6:
                dx, dy = x / z - ray[o, 0], y / z - ray[o, 1]
                ex, ey = (T[0, 3] - x / z * T[2, 3]) / z, (T[1, 3] - y / z * T[2, 3]) / z
                error2 = 0.0
                for r in range(2):
                    error2 += (W[o, r, 0] * dx + W[o, r, 1] * dy) ** 2
                    # Halved, because the ray in the anchor is as uncertain as this one.
                    information += 0.5 * (W[o, r, 0] * ex + W[o, r, 1] * ey) ** 2
                errors[o] = np.sqrt(error2)
        sigmas[p] = 1 / np.sqrt(information)
    return errors, sigmas


def constraint_terms(problem: Problem) -> tuple[Array, Array]:
    """The constraints' (N, 6) residuals, and their (N, 6, 12) Jacobians by the twists of a and b."""
    a, b, measured, weight = problem.constraints
    if len(a) == 0:
        return np.zeros((0, 6)), np.zeros((0, 6, 12))
    T = problem.T_keyframe_world[a] @ invert(problem.T_keyframe_world[b])
    R, t = T[:, :3, :3], T[:, :3, 3]
    turn = Rotation.from_matrix(R @ measured[:, :3, :3].transpose(0, 2, 1)).as_rotvec()
    errors = np.hstack([t - measured[:, :3, 3], turn])
    J = np.zeros((len(a), 6, 12))
    J[:, :, :6] = np.eye(6)
    J[:, :3, 3:6] = np.cross(t[:, None, :], np.eye(3))
    J[:, :3, 6:9] = J[:, 3:, 9:] = -R
    return np.einsum("nij,nj->ni", weight, errors), weight @ J


def huber_weights(errors: Array) -> Array:
    return HUBER_SIGMAS / np.maximum(errors, HUBER_SIGMAS)


def cost(problem: Problem) -> float:
    """Twice the Huber cost of every observation and constraint."""
    errors = np.concatenate([reprojection_errors(problem)[0], np.linalg.norm(constraint_terms(problem)[0], axis=1)])
    inside = np.minimum(errors, HUBER_SIGMAS)
    return float((inside * (2 * errors - inside)).sum())
