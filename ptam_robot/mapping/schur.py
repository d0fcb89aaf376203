"""The compiled bundle adjuster: Levenberg-Marquardt, with the points eliminated by the Schur complement."""

import math
from collections.abc import Callable

import numpy as np

from ptam_robot.arrays import Indices, Matrices, Matrix, Vector
from ptam_robot.compiled import allocating, inner, kernel
from ptam_robot.geometry.cholesky import solve_skyline
from ptam_robot.geometry.poses import carry, compose, exp
from ptam_robot.mapping.problem import (
    HUBER_SIGMAS,
    Problem,
    constraint_terms,
    cost,
    huber_weights,
    observer_from_anchor,
)

_CONVERGED = 1e-4


def adjust(problem: Problem, iterations: int, interrupted: Callable[[], bool] = bool) -> Problem:
    """The problem with better poses and points."""
    best, damping = cost(problem), 1e-7
    for _ in range(iterations):
        residuals, J = constraint_terms(problem)
        root = np.sqrt(huber_weights(np.linalg.norm(residuals, axis=1)))[:, None]
        poses, psi = _step(problem, residuals * root, J * root[:, :, None], damping)
        trial = problem._replace(T_keyframe_world=poses, psi=psi)
        trial_cost = cost(trial) if np.isfinite(poses).all() else math.inf
        if trial_cost <= best:
            converged = best - trial_cost <= _CONVERGED * best
            problem, best, damping = trial, trial_cost, max(damping / 10, 1e-9)
            if converged or interrupted():
                break
        else:
            damping *= 100
    return problem


@allocating
def _outline(problem: Problem) -> tuple[Indices, Indices, Indices, int]:
    """Each keyframe's first row in the reduced system (-1 if fixed), that system's skyline, and its size."""
    slot, n = np.empty(len(problem.free), np.int64), 0
    for k in range(len(slot)):
        slot[k] = n if problem.free[k] else -1
        n += 6 * problem.free[k]
    first, offset = np.empty(n, np.int64), np.empty(n, np.int64)
    for r in range(n):
        first[r] = r - r % 6
    for p in range(len(problem.psi)):
        anchor = slot[problem.anchor[p]]
        observers = problem.keyframe[problem.first_observation[p] : problem.first_observation[p + 1]]
        lowest = anchor if anchor >= 0 else n
        for k in observers:
            if slot[k] >= 0:
                lowest = min(lowest, slot[k])
        for k in observers:
            if slot[k] >= 0:
                first[slot[k]] = min(first[slot[k]], lowest)
        if anchor >= 0:
            first[anchor] = min(first[anchor], lowest)
    for c in range(len(problem.constraints.a)):
        a, b = slot[problem.constraints.a[c]], slot[problem.constraints.b[c]]
        if min(a, b) >= 0:
            first[max(a, b)] = min(first[max(a, b)], min(a, b))
    size = 0
    for r in range(n):  # diagonal blocks are stored whole, so that all blocks are written alike
        first[r] = first[r - r % 6]
        offset[r] = size - first[r]
        size += r - r % 6 + 6 - first[r]
    return slot, first, offset, size


@inner
def _to_left_twist(S: Matrix, J: Matrix, r: int) -> None:
    """Turn a row's derivative by the right camera's twist into that by the left one's."""
    vx, vy, vz = J[r, 0], J[r, 1], J[r, 2]
    wx = J[r, 3] + vy * S[2, 3] - vz * S[1, 3]
    wy = J[r, 4] + vz * S[0, 3] - vx * S[2, 3]
    wz = J[r, 5] + vx * S[1, 3] - vy * S[0, 3]
    for j in range(3):
        J[r, j], J[r, 3 + j] = vx * S[0, j] + vy * S[1, j] + vz * S[2, j], wx * S[0, j] + wy * S[1, j] + wz * S[2, j]


@inner
def _linearise(problem: Problem, p: int, o: int, T: Matrix, J: Matrix) -> bool:
    """Fill two Huber-weighted rows: by the observer's twist (6), the anchor's (6), psi (3); the residual."""
    observer_from_anchor(problem, p, o, T)
    fx, fy, rho, W = problem.psi[p, 0], problem.psi[p, 1], problem.psi[p, 2], problem.weight
    qx, qy, qz = carry(T, fx, fy, rho)
    if not qz > 1e-6:
        return False
    x, y = qx / qz, qy / qz
    dx, dy = x - problem.ray[o, 0], y - problem.ray[o, 1]
    e0, e1 = W[o, 0, 0] * dx + W[o, 0, 1] * dy, W[o, 1, 0] * dx + W[o, 1, 1] * dy
    root = math.sqrt(HUBER_SIGMAS / max(math.sqrt(e0 * e0 + e1 * e1), HUBER_SIGMAS))
    J[0, 15], J[1, 15] = root * e0, root * e1
    for r in range(2):
        gx, gy = root * W[o, r, 0] / qz, root * W[o, r, 1] / qz
        gz = -gx * x - gy * y
        hx = gx * T[0, 0] + gy * T[1, 0] + gz * T[2, 0]
        hy = gx * T[0, 1] + gy * T[1, 1] + gz * T[2, 1]
        hz = gx * T[0, 2] + gy * T[1, 2] + gz * T[2, 2]
        J[r, 0], J[r, 1], J[r, 2] = gx * rho, gy * rho, gz * rho
        J[r, 3], J[r, 4], J[r, 5] = qy * gz - qz * gy, qz * gx - qx * gz, qx * gy - qy * gx
        J[r, 6], J[r, 7], J[r, 8] = -hx * rho, -hy * rho, -hz * rho
        J[r, 9], J[r, 10], J[r, 11] = hy - fy * hz, fx * hz - hx, fy * hx - fx * hy
        J[r, 12], J[r, 13], J[r, 14] = hx, hy, gx * T[0, 3] + gy * T[1, 3] + gz * T[2, 3]
        if problem.right[o]:
            _to_left_twist(problem.T_right_left, J, r)
    return True


@inner
def _add_pair(S: Vector, offset: Indices, g: Vector, a: int, b: int, J: Matrix, r: int, residual: float) -> None:
    """Add rows of the form [by a's twist, by b's twist] to the cameras' system."""
    for i in range(6):
        ja, jb = J[r, i], J[r, 6 + i]
        if a >= 0:
            g[a + i] -= ja * residual
            row = np.uint64(offset[a + i] + a)
            for j in range(6):
                S[row + np.uint64(j)] += ja * J[r, j]
        if b >= 0:
            g[b + i] -= jb * residual
            row = np.uint64(offset[b + i] + b)
            for j in range(6):
                S[row + np.uint64(j)] += jb * J[r, 6 + j]
        if a > b >= 0:
            row = np.uint64(offset[a + i] + b)
            for j in range(6):
                S[row + np.uint64(j)] += ja * J[r, 6 + j]
        elif b > a >= 0:
            row = np.uint64(offset[b + i] + a)
            for j in range(6):
                S[row + np.uint64(j)] += jb * J[r, j]


@inner
def _eliminate(S: Vector, offset: Indices, g: Vector, L: Matrix, E: Matrices, slots: Indices, damping: float) -> None:
    """Take one point out of the system.

    `L` comes as its 3x3 block and gradient, and leaves as the Cholesky factor and L⁻¹ times the
    gradient. `E` comes as its blocks with the cameras in `slots`, and leaves as L⁻¹ times them.
    """
    l00 = math.sqrt(L[0, 0] * (1 + damping) + 1e-9)
    l10, l20 = L[1, 0] / l00, L[2, 0] / l00
    l11 = math.sqrt(L[1, 1] * (1 + damping) + 1e-9 - l10 * l10)
    l21 = (L[2, 1] - l20 * l10) / l11
    l22 = math.sqrt(L[2, 2] * (1 + damping) - l20 * l20 - l21 * l21)
    L[0, 0], L[1, 0], L[1, 1], L[2, 0], L[2, 1], L[2, 2] = l00, l10, l11, l20, l21, l22
    L[0, 3] /= l00
    L[1, 3] = (L[1, 3] - l10 * L[0, 3]) / l11
    L[2, 3] = (L[2, 3] - l20 * L[0, 3] - l21 * L[1, 3]) / l22
    for m in range(len(slots)):
        for i in range(6):
            E[m, 0, i] /= l00
            E[m, 1, i] = (E[m, 1, i] - l10 * E[m, 0, i]) / l11
            E[m, 2, i] = (E[m, 2, i] - l20 * E[m, 0, i] - l21 * E[m, 1, i]) / l22
    for m in range(len(slots)):
        a = slots[m]
        for i in range(6):
            e0, e1, e2 = E[m, 0, i], E[m, 1, i], E[m, 2, i]
            g[a + i] -= e0 * L[0, 3] + e1 * L[1, 3] + e2 * L[2, 3]
            for n in range(len(slots)):
                if slots[n] <= a:
                    row = np.uint64(offset[a + i] + slots[n])
                    for j in range(6):
                        S[row + np.uint64(j)] -= e0 * E[n, 0, j] + e1 * E[n, 1, j] + e2 * E[n, 2, j]


@kernel
def _step(problem: Problem, residuals: Matrix, J_constraints: Matrices, damping: float) -> tuple[Matrices, Matrix]:
    slot, first, offset, size = _outline(problem)
    count, most = len(problem.psi), len(problem.psi) + len(problem.ray)
    S, g, T, J = np.zeros(size), np.zeros(len(first)), np.empty((3, 4)), np.empty((2, 16))
    L, E, slots = np.zeros((count, 3, 4)), np.zeros((most, 3, 6)), np.empty(most, np.int64)
    start, end = np.zeros(count + 1, np.int64), 0
    for p in range(count):
        anchor, own = slot[problem.anchor[p]], end
        if anchor >= 0:
            slots[end], end = anchor, end + 1
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            if not _linearise(problem, p, o, T, J):
                continue
            for i in range(3):
                for j in range(3):
                    L[p, i, j] += J[0, 12 + i] * J[0, 12 + j] + J[1, 12 + i] * J[1, 12 + j]
                L[p, i, 3] -= J[0, 12 + i] * J[0, 15] + J[1, 12 + i] * J[1, 15]
            if problem.keyframe[o] == problem.anchor[p]:
                continue
            observer = slot[problem.keyframe[o]]
            for r in range(2):
                _add_pair(S, offset, g, observer, anchor, J, r, J[r, 15])
            for i in range(3):
                for j in range(6):
                    if observer >= 0:
                        E[end, i, j] = J[0, 12 + i] * J[0, j] + J[1, 12 + i] * J[1, j]
                    if anchor >= 0:
                        E[own, i, j] += J[0, 12 + i] * J[0, 6 + j] + J[1, 12 + i] * J[1, 6 + j]
            if observer >= 0:
                slots[end], end = observer, end + 1
        L[p, 2, 2] += 1 / problem.rho_sigma**2
        _eliminate(S, offset, g, L[p], E[own:end], slots[own:end], damping)
        start[p + 1] = end
    for c in range(len(residuals)):
        a, b = slot[problem.constraints.a[c]], slot[problem.constraints.b[c]]
        for r in range(6):
            _add_pair(S, offset, g, a, b, J_constraints[c], r, residuals[c, r])
    for r in range(len(g)):
        S[offset[r] + r] = S[offset[r] + r] * (1 + damping) + 1e-6
    solve_skyline(S, offset, first, g)
    return _moved_poses(problem, slot, g), _moved_points(problem.psi, L, E, slots, start, g)


@allocating
def _moved_poses(problem: Problem, slot: Indices, twists: Vector) -> Matrices:
    poses = problem.T_keyframe_world.copy()
    for k in range(len(poses)):
        if slot[k] >= 0:
            moved = compose(exp(twists[slot[k] : slot[k] + 6]), poses[k])
            for i in range(3):
                for j in range(4):
                    poses[k, i, j] = moved[i, j]
    return poses


@allocating
def _moved_points(psi: Matrix, L: Matrices, E: Matrices, slots: Indices, start: Indices, twists: Vector) -> Matrix:
    psi = psi.copy()
    for p in range(len(psi)):
        for m in range(start[p], start[p + 1]):
            for i in range(3):
                for j in range(6):
                    L[p, i, 3] -= E[m, i, j] * twists[slots[m] + j]
        d2 = L[p, 2, 3] / L[p, 2, 2]
        d1 = (L[p, 1, 3] - L[p, 2, 1] * d2) / L[p, 1, 1]
        psi[p, 0] += (L[p, 0, 3] - L[p, 1, 0] * d1 - L[p, 2, 0] * d2) / L[p, 0, 0]
        psi[p, 1] += d1
        psi[p, 2] += d2
    return psi
