"""Solve the bundle adjustment by Levenberg-Marquardt, with the points eliminated by the Schur complement.

The unknowns are twists in the world's axes, `T_keyframe_world @ exp(twist)`. An observation then depends only on its
keyframe's twist minus its anchor's. So the points of one anchor, called a group, form a small dense system in those
differences. The differences of all fixed observers are equal, so they share slot 0, and each free observer has a slot.

The kernels use these arrays, whose rows are padded to whole SIMD vectors where they are loaded as such:

- `J` (2, 12) holds an observation's Jacobians and residuals.
- `L` (3, 4) holds a point's 3x3 block of the normal equations, and its gradient in the last column.
- `E` (slots, 3, 8) holds the blocks that couple that point to each slot.
- `G` (slots², 6, 8) holds a group's system. Its diagonal blocks carry the gradient in their seventh column.
- `S` (blocks, 6, 8) and `g` (free keyframes, 6) hold the reduced system of all keyframes, S twists = g.
"""

import math

import numpy as np

from ptam_robot.geometry.poses import compose, exp, inverses
from ptam_robot.kernels.arrays import Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import allocating, inner, kernel
from ptam_robot.kernels.simd import load, store
from ptam_robot.keyframe.mapping.bundle.problem import (
    HUBER_SIGMAS,
    Interrupt,
    Problem,
    camera_poses,
    constraint_terms,
    cost,
    never_interrupt,
    seen_from,
    world_point,
)
from ptam_robot.keyframe.mapping.bundle.sparse_blocks import Sparsity, add_block, connect, solve_blocks, sparsity_of

# The adjustment has converged once a step lowers the cost by no more than this share of it.
_CONVERGED_SHARE = 1e-4
# The map is usually near its optimum, so the first step is almost a pure Gauss-Newton step.
_INITIAL_DAMPING = 1e-7
# The damping never falls below this, so that a few rejected steps can raise it to where it has an effect.
_MIN_DAMPING = 1e-9
# The damping falls after an accepted step. It rises faster after a rejected one, because iterations are few.
_DAMPING_FALL_RATIO = 10
_DAMPING_RISE_RATIO = 100


def adjust(problem: Problem, iterations: int, interrupted: Interrupt = never_interrupt) -> Problem:
    """Return the problem with adjusted poses and points. `interrupted` is asked after each step until convergence."""
    best_cost = cost(problem)
    damping = _INITIAL_DAMPING
    sparsity = _sparsity(problem)
    for _ in range(iterations):
        poses, xy_rho = _step(problem, sparsity, *constraint_terms(problem), damping)
        trial = problem._replace(T_keyframe_world=poses, xy_rho=xy_rho)
        trial_cost = cost(trial) if np.isfinite(poses).all() else math.inf
        if trial_cost <= best_cost:
            converged = best_cost - trial_cost <= _CONVERGED_SHARE * best_cost
            problem, best_cost = trial, trial_cost
            damping = max(damping / _DAMPING_FALL_RATIO, _MIN_DAMPING)
            if converged:
                break
        else:
            damping *= _DAMPING_RISE_RATIO
        if interrupted():
            break
    return problem


@inner
def _group(problem: Problem, first: int, slot: Indices, members: Indices) -> tuple[int, int]:
    """Find the group of points that begins at point `first`. Return where it ends, and its number of members.

    `members` is filled with the anchor and then the free observers, and `slot` with each one's index in `members`.
    `slot` must be all zeros on entry, and stays zero for the fixed observers.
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
def _sparsity(problem: Problem) -> Sparsity:
    """Return the sparsity of the reduced system, in which a group or a constraint couples its free keyframes."""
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
    return sparsity_of(graph)


@inner
def _linearise(problem: Problem, cameras: Matrices, A: Matrix, P: tuple[float, ...], o: int, J: Matrix) -> bool:
    """Fill `J` with observation `o`'s two Huber-weighted rows. Return False if the point is behind the camera.

    A row holds the derivatives by the twist (0 to 5), the residual (6), a zero, and the derivatives by the point's
    x, y and rho (8 to 10). `A` is `T_world_anchor`, and `P` is the homogeneous point in the world.
    """
    T, W, (px, py, pz, rho) = cameras[2 * problem.keyframe[o] + problem.right[o]], problem.weight, P
    x, y, inverse_z, e0, e1 = seen_from(problem, T, P, o)
    if not inverse_z > 0:
        return False
    error2 = e0 * e0 + e1 * e1
    root_weight = 1.0 if error2 <= HUBER_SIGMAS**2 else math.sqrt(HUBER_SIGMAS / math.sqrt(error2))
    J[0, 6], J[1, 6] = root_weight * e0, root_weight * e1
    for r in range(2):
        gx, gy = root_weight * W[o, r, 0] * inverse_z, root_weight * W[o, r, 1] * inverse_z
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
    """Add the observation in `J` to the lower triangle of the point's block in `L`, and to its gradient."""
    for i in range(3):
        for j in range(i + 1):
            L[i, j] += J[0, 8 + i] * J[0, 8 + j] + J[1, 8 + i] * J[1, 8 + j]
        L[i, 3] += J[0, 8 + i] * J[0, 6] + J[1, 8 + i] * J[1, 6]


@inner
def _factor_point(L: Matrix, rho_sigma: float, damping: float) -> None:
    """Add the damping and the prior on rho to the point's block, and replace it with its Cholesky factor.

    The diagonal is stored inverted, and the gradient is replaced with L⁻¹ times the gradient.
    """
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
    """Eliminate a point from its group's system: subtract (L⁻¹ E)ᵀ (L⁻¹ E) from `G`, and likewise for the gradient.

    Only the `used` slots, of `count` in all, observe the point. Their blocks in `E` are reset to zero afterwards.
    """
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
def _add_group(G: Matrices, members: Indices, sparsity: Sparsity, S: Matrices, g: Matrix, sums: Matrices) -> None:
    """Add a group's system `G`, which is in differences of twists, to the keyframes' system `S` and `g`.

    Every difference includes minus the anchor's twist, so the anchor's blocks are sums of G's, gathered in `sums`.
    """
    count, anchor = len(members), members[0]
    sums[: count + 1] = 0.0
    for m in range(count):
        for n in range(m, count):
            block = G[m * count + n]
            if m > 0:
                add_block(sparsity, S, members[m], members[n], block, 1.0)
            for i in range(6):
                for j in range(6):
                    sums[m, i, j] += block[i, j]
                    sums[n, i, j] += block[j, i] * (m != n)
        for i in range(6):
            if m > 0:
                g[sparsity.row[members[m]], i] -= G[m * count + m, i, 6]
            if sparsity.row[anchor] >= 0:
                g[sparsity.row[anchor], i] += G[m * count + m, i, 6]
            for j in range(6):
                sums[count, i, j] += sums[m, i, j]
        if m > 0:
            add_block(sparsity, S, members[m], anchor, sums[m], -1.0)
    add_block(sparsity, S, anchor, anchor, sums[count], 1.0)


@allocating
def _reduced_system(problem: Problem, sparsity: Sparsity, damping: float) -> tuple[Matrices, Matrix]:
    """Return the keyframes' system `S` and `g` from all observations, with the points eliminated group by group."""
    keyframes, cameras, T_world_keyframe = len(problem.free), camera_poses(problem), inverses(problem.T_keyframe_world)
    S, g = np.zeros((len(sparsity.column), 6, 8)), np.zeros((len(sparsity.start) - 1, 6))
    slot, members, used = np.zeros(keyframes, np.int64), np.empty(keyframes, np.int64), np.empty(keyframes, np.int64)
    J, L, E, sums = np.zeros((2, 12)), np.empty((3, 4)), np.zeros((keyframes, 3, 8)), np.empty((keyframes + 1, 6, 6))
    last_use, end = np.full(keyframes, -1, np.int64), 0
    while end < len(problem.xy_rho):
        first, (end, count) = end, _group(problem, end, slot, members)
        G = np.zeros((count * count, 6, 8))
        _add_points(
            problem, cameras, T_world_keyframe[members[0]], first, end, slot, count, damping, G, J, L, E, used, last_use
        )
        _add_group(G, members[:count], sparsity, S, g, sums)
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
    """Add the points from `first` up to `end` to their group's system `G`, eliminating each in turn.

    `A` is `T_world_anchor`. The arguments after `G` are workspace; `last_use` holds each slot's latest point.
    """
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
    """Return the adjoint of T, which turns a twist on the right of T into the same motion on its left."""
    A = np.zeros((6, 6))
    for i in range(3):
        for j in range(3):
            A[i, j] = A[3 + i, 3 + j] = T[i, j]
            A[i, 3 + j] = T[(i + 1) % 3, 3] * T[(i + 2) % 3, j] - T[(i + 2) % 3, 3] * T[(i + 1) % 3, j]
    return A


@allocating
def _add_constraints(
    problem: Problem, sparsity: Sparsity, residuals: Matrix, J: Matrices, S: Matrices, g: Matrix
) -> None:
    """Add the Huber-weighted constraints to `S` and `g`. `residuals` and `J` come from `constraint_terms`.

    A constraint too depends only on the difference of its two twists, so the Jacobian by keyframe a serves for both.
    """
    for c in range(len(residuals)):
        a, b, error2 = problem.constraints.a[c], problem.constraints.b[c], 0.0
        for residual in residuals[c]:
            error2 += residual * residual
        weight = HUBER_SIGMAS / max(math.sqrt(error2), HUBER_SIGMAS)
        by_a = compose(J[c, :, :6], _adjoint(problem.T_keyframe_world[a]))
        H = compose(by_a.T, by_a)
        add_block(sparsity, S, a, b, H, -weight)
        for k, sign in ((a, 1.0), (b, -1.0)):
            add_block(sparsity, S, k, k, H, weight)
            for i in range(6 if sparsity.row[k] >= 0 else 0):
                for r in range(6):
                    g[sparsity.row[k], i] -= sign * weight * by_a[r, i] * residuals[c, r]


@allocating
def _damp(poses: Matrices, sparsity: Sparsity, S: Matrices, damping: float) -> None:
    """Damp `S` along each keyframe's own axes, so that the step does not depend on where the world's origin is."""
    T_world_keyframe = inverses(poses)
    for k in range(len(poses)):
        if sparsity.row[k] >= 0:
            own, to_local, to_world = (
                S[sparsity.start[sparsity.row[k]]],
                _adjoint(poses[k]),
                _adjoint(T_world_keyframe[k]),
            )
            local = compose(to_world.T, compose(own[:, :6], to_world))
            for r in range(6):
                for i in range(6):
                    for j in range(6):
                        own[i, j] += (damping * local[r, r] + 1e-6) * to_local[r, i] * to_local[r, j]


@inner
def _update_points(
    problem: Problem,
    cameras: Matrices,
    anchors: Matrices,
    twists: Matrix,
    damping: float,
    xy_rho: Matrix,
    J: Matrix,
    L: Matrix,
) -> None:
    """Update `xy_rho` by back-substitution, given the keyframes' `twists`. `J` and `L` are workspace.

    Linearising each observation again is faster than keeping its blocks, and takes no memory.
    """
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
    problem: Problem, sparsity: Sparsity, residuals: Matrix, J: Matrices, damping: float
) -> tuple[Matrices, Matrix]:
    """Return the poses and points after one damped step. `residuals` and `J` come from `constraint_terms`."""
    poses, xy_rho = problem.T_keyframe_world.copy(), problem.xy_rho.copy()
    S, g = _reduced_system(problem, sparsity, damping)
    _add_constraints(problem, sparsity, residuals, J, S, g)
    _damp(poses, sparsity, S, damping)
    solve_blocks(sparsity, S, g)
    twists, anchors = np.zeros((len(poses), 6)), inverses(poses)
    for k in range(len(poses)):
        if sparsity.row[k] >= 0:
            for i in range(6):
                twists[k, i] = g[sparsity.row[k], i]
            moved = compose(poses[k], exp(twists[k]))
            for i in range(3):
                for j in range(4):
                    poses[k, i, j] = moved[i, j]
    _update_points(
        problem, camera_poses(problem), anchors, twists, damping, xy_rho, np.zeros((2, 12)), np.empty((3, 4))
    )
    return poses, xy_rho
