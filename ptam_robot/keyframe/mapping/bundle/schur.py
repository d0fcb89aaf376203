"""The compiled bundle adjuster: Levenberg-Marquardt, with the points eliminated by the Schur complement.

The unknowns are twists in the world's axes, `T_keyframe_world @ exp(twist)`. An observation then depends only on its
keyframe's twist less its anchor's. So the points of one anchor form a small dense system in those differences, in
which all fixed observers are one.
"""

import math
from collections.abc import Callable

import numpy as np

from ptam_robot.geometry.poses import compose, exp, inverses
from ptam_robot.kernels.arrays import Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import allocating, inner, kernel
from ptam_robot.kernels.simd import load, store
from ptam_robot.keyframe.mapping.bundle.problem import (
    HUBER_SIGMAS,
    Problem,
    camera_poses,
    constraint_terms,
    cost,
    seen_from,
    world_point,
)
from ptam_robot.keyframe.mapping.bundle.sparse_blocks import Outline, add_block, connect, outline_of, solve_blocks

_CONVERGED = 1e-4


def adjust(problem: Problem, iterations: int, interrupted: Callable[[], bool] = bool) -> Problem:
    """The problem with better poses and points."""
    best, damping, outline = cost(problem), 1e-7, _outline(problem)
    for _ in range(iterations):
        poses, xy_rho = _step(problem, outline, *constraint_terms(problem), damping)
        trial = problem._replace(T_keyframe_world=poses, xy_rho=xy_rho)
        trial_cost = cost(trial) if np.isfinite(poses).all() else math.inf
        if trial_cost <= best:
            converged = best - trial_cost <= _CONVERGED * best
            problem, best, damping = trial, trial_cost, max(damping / 10, 1e-9)
            if converged:
                break
        else:
            damping *= 100
        if interrupted():
            break
    return problem


@inner
def _group(problem: Problem, first: int, slot: Indices, members: Indices) -> tuple[int, int]:
    """Where the run of points with one anchor ends, and how many `members` it has: the anchor, then its free observers.

    `slot` gets each one's place among them. It must come as zeros, which it is for the fixed ones.
    """
    anchor, end, count = problem.anchor[first], first, 1
    while end < len(problem.anchor) and problem.anchor[end] == anchor:
        end += 1
    members[0] = anchor
    for k in problem.keyframe[problem.first_observation[first] : problem.first_observation[end]]:
        if slot[k] == 0 and problem.free[k] and k != anchor:
            slot[k], members[count], count = count, k, count + 1
    return end, count


@kernel
def _outline(problem: Problem) -> Outline:
    free, first = problem.free, 0
    graph = np.zeros((len(free), len(free) // 64 + 1), np.int64)
    slot, members = np.zeros(len(free), np.int64), np.empty(len(free), np.int64)
    for k in range(len(free)):
        if free[k]:
            connect(graph, k, k)
    while first < len(problem.anchor):
        first, count = _group(problem, first, slot, members)
        for m in range(count):
            slot[members[m]] = 0
            for n in range(0 if free[members[0]] else 1, m):
                connect(graph, members[m], members[n])
    for c in range(len(problem.constraints.a)):
        if free[problem.constraints.a[c]] and free[problem.constraints.b[c]]:
            connect(graph, problem.constraints.a[c], problem.constraints.b[c])
    return outline_of(graph)


@inner
def _linearise(problem: Problem, cameras: Matrices, A: Matrix, P: tuple[float, ...], o: int, J: Matrix) -> bool:
    """Fill two Huber-weighted rows: by the twist (6), the residual, a zero, and by psi (3).

    `A` is the anchor's pose in the world, and `P` the homogeneous point.
    """
    T, W, (px, py, pz, rho) = cameras[2 * problem.keyframe[o] + problem.right[o]], problem.weight, P
    x, y, near, e0, e1 = seen_from(problem, T, P, o)
    if not near > 0:
        return False
    error2 = e0 * e0 + e1 * e1
    root = 1.0 if error2 <= HUBER_SIGMAS**2 else math.sqrt(HUBER_SIGMAS / math.sqrt(error2))
    J[0, 6], J[1, 6] = root * e0, root * e1
    for r in range(2):
        gx, gy = root * W[o, r, 0] * near, root * W[o, r, 1] * near
        gz = -gx * x - gy * y
        hx = gx * T[0, 0] + gy * T[1, 0] + gz * T[2, 0]
        hy = gx * T[0, 1] + gy * T[1, 1] + gz * T[2, 1]
        hz = gx * T[0, 2] + gy * T[1, 2] + gz * T[2, 2]
        J[r, 0], J[r, 1], J[r, 2] = hx * rho, hy * rho, hz * rho
        J[r, 3], J[r, 4], J[r, 5] = py * hz - pz * hy, pz * hx - px * hz, px * hy - py * hx
        J[r, 8], J[r, 9] = hx * A[0, 0] + hy * A[1, 0] + hz * A[2, 0], hx * A[0, 1] + hy * A[1, 1] + hz * A[2, 1]
        J[r, 10] = hx * A[0, 3] + hy * A[1, 3] + hz * A[2, 3] + gx * T[0, 3] + gy * T[1, 3] + gz * T[2, 3]
    return True


@inner
def _add_to_point(L: Matrix, J: Matrix) -> None:
    """`L` is the point's 3x3 block, with its gradient beside it."""
    for i in range(3):
        for j in range(i + 1):
            L[i, j] += J[0, 8 + i] * J[0, 8 + j] + J[1, 8 + i] * J[1, 8 + j]
        L[i, 3] += J[0, 8 + i] * J[0, 6] + J[1, 8 + i] * J[1, 6]


@inner
def _factor_point(L: Matrix, rho_sigma: float, damping: float) -> None:
    """Into its Cholesky factor, with the inverses on the diagonal, and L⁻¹ times the gradient."""
    a = L[0, 0] = 1 / math.sqrt(L[0, 0] * (1 + damping) + 1e-9)
    L[1, 0], L[2, 0] = a * L[1, 0], a * L[2, 0]
    b = L[1, 1] = 1 / math.sqrt(L[1, 1] * (1 + damping) + 1e-9 - L[1, 0] ** 2)
    L[2, 1] = b * (L[2, 1] - L[2, 0] * L[1, 0])
    c = L[2, 2] = 1 / math.sqrt((L[2, 2] + 1 / rho_sigma**2) * (1 + damping) - L[2, 0] ** 2 - L[2, 1] ** 2)
    L[0, 3] *= a
    L[1, 3] = b * (L[1, 3] - L[1, 0] * L[0, 3])
    L[2, 3] = c * (L[2, 3] - L[2, 0] * L[0, 3] - L[2, 1] * L[1, 3])


@inner
def _eliminate(G: Matrices, count: int, L: Matrix, E: Matrices, used: Indices) -> None:
    """Take a point out of its group's system. `E` holds its blocks with the `used` slots, and is left as zeros."""
    for m in used:
        e0 = load(E, 24 * m) * L[0, 0]
        e1 = (load(E, 24 * m + 8) - e0 * L[1, 0]) * L[1, 1]
        store(E, 24 * m, e0)
        store(E, 24 * m + 8, e1)
        store(E, 24 * m + 16, (load(E, 24 * m + 16) - e0 * L[2, 0] - e1 * L[2, 1]) * L[2, 2])
        E[m, 0, 6], E[m, 1, 6], E[m, 2, 6] = L[0, 3], L[1, 3], L[2, 3]
    for n in used:
        e0, e1, e2 = load(E, 24 * n), load(E, 24 * n + 8), load(E, 24 * n + 16)
        for m in used:
            if m <= n:
                own, at = E[np.uint64(m)], 48 * (m * count + n)
                for i in range(6):
                    store(G, at + 8 * i, load(G, at + 8 * i) - e0 * own[0, i] - e1 * own[1, i] - e2 * own[2, i])
    for m in used:
        E[np.uint64(m)][:] = 0.0


@inner
def _spread(G: Matrices, members: Indices, outline: Outline, S: Matrices, g: Matrix, sums: Matrices) -> None:
    """Add a group's system, whose diagonal blocks have the gradient as their seventh column, to the keyframes'."""
    count, anchor = len(members), members[0]
    sums[: count + 1] = 0.0
    for m in range(count):
        for n in range(m, count):
            block = G[m * count + n]
            if m > 0:
                add_block(outline, S, members[m], members[n], block, 1.0)
            for i in range(6):
                for j in range(6):
                    sums[m, i, j] += block[i, j]
                    sums[n, i, j] += block[j, i] * (m != n)
        for i in range(6):
            if m > 0:
                g[outline.row[members[m]], i] -= G[m * count + m, i, 6]
            if outline.row[anchor] >= 0:
                g[outline.row[anchor], i] += G[m * count + m, i, 6]
            for j in range(6):
                sums[count, i, j] += sums[m, i, j]
        if m > 0:
            add_block(outline, S, members[m], anchor, sums[m], -1.0)
    add_block(outline, S, anchor, anchor, sums[count], 1.0)


@allocating
def _reduced_system(problem: Problem, outline: Outline, damping: float) -> tuple[Matrices, Matrix]:
    keyframes, cameras, T_world_keyframe = len(problem.free), camera_poses(problem), inverses(problem.T_keyframe_world)
    S, g = np.zeros((len(outline.column), 6, 8)), np.zeros((len(outline.start) - 1, 6))
    slot, members, used = np.zeros(keyframes, np.int64), np.empty(keyframes, np.int64), np.empty(keyframes, np.int64)
    J, L, E, sums = np.zeros((2, 12)), np.empty((3, 4)), np.zeros((keyframes, 3, 8)), np.empty((keyframes + 1, 6, 6))
    last_use, end = np.full(keyframes, -1, np.int64), 0
    while end < len(problem.xy_rho):
        first, (end, count) = end, _group(problem, end, slot, members)
        G = np.zeros((count * count, 6, 8))
        _add_points(
            problem, cameras, T_world_keyframe[members[0]], first, end, slot, count, damping, G, J, L, E, used, last_use
        )
        _spread(G, members[:count], outline, S, g, sums)
        for m in range(count):
            slot[members[m]] = 0
    return S, g


@inner
def _add_points(
    problem: Problem,
    cameras: Matrices,
    A: Matrix,
    first: int,
    end: int,
    slot: Indices,
    count: int,
    damping: float,
    G: Matrices,
    J: Matrix,
    L: Matrix,
    E: Matrices,
    used: Indices,
    last_use: Indices,
) -> None:
    """Those from `first` to `end`, to their group's system `G`. What follows that is room to work."""
    anchor = problem.anchor[first]
    for p in range(first, end):
        P, size = world_point(A, problem.xy_rho, p), 0
        L[:] = 0.0
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            if not _linearise(problem, cameras, A, P, o, J):
                continue
            _add_to_point(L, J)
            m = slot[problem.keyframe[o]]
            if problem.keyframe[o] == anchor or not (m > 0 or problem.free[anchor]):
                continue
            if last_use[m] != p:
                last_use[m], used[size], size = p, m, size + 1
            upper, lower, at = load(J, 0), load(J, 12), 48 * (m * count + m)
            for i in range(6):
                store(G, at + 8 * i, load(G, at + 8 * i) + upper * J[0, i] + lower * J[1, i])
            for i in range(3):
                store(E, 24 * m + 8 * i, load(E, 24 * m + 8 * i) + upper * J[0, 8 + i] + lower * J[1, 8 + i])
        _factor_point(L, problem.rho_sigma, damping)
        _eliminate(G, count, L, E, used[:size])


@allocating
def _adjoint(T: Matrix) -> Matrix:
    """From a twist on the right of T to the same motion on its left."""
    A = np.zeros((6, 6))
    for i in range(3):
        for j in range(3):
            A[i, j] = A[3 + i, 3 + j] = T[i, j]
            A[i, 3 + j] = T[(i + 1) % 3, 3] * T[(i + 2) % 3, j] - T[(i + 2) % 3, 3] * T[(i + 1) % 3, j]
    return A


@allocating
def _add_constraints(
    problem: Problem, outline: Outline, residuals: Matrix, J: Matrices, S: Matrices, g: Matrix
) -> None:
    """A constraint too depends only on the difference of its two twists."""
    for c in range(len(residuals)):
        a, b, error2 = problem.constraints.a[c], problem.constraints.b[c], 0.0
        for residual in residuals[c]:
            error2 += residual * residual
        weight = HUBER_SIGMAS / max(math.sqrt(error2), HUBER_SIGMAS)
        by_a = compose(J[c, :, :6], _adjoint(problem.T_keyframe_world[a]))
        H = compose(by_a.T, by_a)
        add_block(outline, S, a, b, H, -weight)
        for k, sign in ((a, 1.0), (b, -1.0)):
            add_block(outline, S, k, k, H, weight)
            for i in range(6 if outline.row[k] >= 0 else 0):
                for r in range(6):
                    g[outline.row[k], i] -= sign * weight * by_a[r, i] * residuals[c, r]


@allocating
def _damp(poses: Matrices, outline: Outline, S: Matrices, damping: float) -> None:
    """Along each keyframe's own axes, so that it does not matter where the world's origin is."""
    T_world_keyframe = inverses(poses)
    for k in range(len(poses)):
        if outline.row[k] >= 0:
            own, into, back = S[outline.start[outline.row[k]]], _adjoint(poses[k]), _adjoint(T_world_keyframe[k])
            local = compose(back.T, compose(own[:, :6], back))
            for r in range(6):
                for i in range(6):
                    for j in range(6):
                        own[i, j] += (damping * local[r, r] + 1e-6) * into[r, i] * into[r, j]


@inner
def _move_points(
    problem: Problem,
    cameras: Matrices,
    anchors: Matrices,
    twists: Matrix,
    damping: float,
    xy_rho: Matrix,
    J: Matrix,
    L: Matrix,
) -> None:
    """Linearising again costs less than keeping every observation's block would, and no memory."""
    for p in range(len(xy_rho)):
        anchor = problem.anchor[p]
        P = world_point(anchors[anchor], problem.xy_rho, p)
        L[:] = 0.0
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            if _linearise(problem, cameras, anchors[anchor], P, o, J):
                for i in range(6):
                    change = twists[problem.keyframe[o], i] - twists[anchor, i]
                    J[0, 6], J[1, 6] = J[0, 6] + J[0, i] * change, J[1, 6] + J[1, i] * change
                _add_to_point(L, J)
        _factor_point(L, problem.rho_sigma, damping)
        d2 = L[2, 3] * L[2, 2]
        d1 = (L[1, 3] - L[2, 1] * d2) * L[1, 1]
        xy_rho[p, 0] -= (L[0, 3] - L[1, 0] * d1 - L[2, 0] * d2) * L[0, 0]
        xy_rho[p, 1] -= d1
        xy_rho[p, 2] -= d2


@kernel
def _step(
    problem: Problem, outline: Outline, residuals: Matrix, J: Matrices, damping: float
) -> tuple[Matrices, Matrix]:
    poses, xy_rho = problem.T_keyframe_world.copy(), problem.xy_rho.copy()
    S, g = _reduced_system(problem, outline, damping)
    _add_constraints(problem, outline, residuals, J, S, g)
    _damp(poses, outline, S, damping)
    solve_blocks(outline, S, g)
    twists, anchors = np.zeros((len(poses), 6)), inverses(poses)
    for k in range(len(poses)):
        if outline.row[k] >= 0:
            for i in range(6):
                twists[k, i] = g[outline.row[k], i]
            moved = compose(poses[k], exp(twists[k]))
            for i in range(3):
                for j in range(4):
                    poses[k, i, j] = moved[i, j]
    _move_points(problem, camera_poses(problem), anchors, twists, damping, xy_rho, np.zeros((2, 12)), np.empty((3, 4)))
    return poses, xy_rho
