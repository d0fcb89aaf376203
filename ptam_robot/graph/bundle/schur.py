"""One damped Gauss-Newton step of the bundle adjustment, with the points eliminated by the Schur complement.

The unknowns are twists in the world's axes, `T_keyframe_world @ exp(twist)`. An observation then depends only on its
keyframe's twist minus its anchor's. So the points of one anchor, called a group, form a small dense system in those
differences. The differences of all fixed observers are equal, so they share slot 0, and each free observer has a slot.
The lens and each observer's shake, where they are free, have further slots, which are no differences.

The kernels use these arrays, whose rows are padded to whole SIMD vectors where they are loaded as such:

- `J` (4, 2, 12) holds an observation's Jacobians and residuals: by its pose and point, by the lens's two blocks, and by
  the shake.
- `by_lens` (observations, 2, 18) holds each ray's derivatives by the lens and by the shake. It is empty if held.
- `L` (3, 4) holds a point's 3x3 block of the normal equations, and its gradient in the last column.
- `E` (slots, 3, 8) holds the blocks that couple that point to each slot.
- `G` (slots², 6, 8) holds a group's system. Its diagonal blocks carry the gradient in their seventh column.
- `S` (blocks, 6, 8) and `g` (free blocks, 6) hold the reduced system of all blocks, S steps = g.
"""

import math
from typing import Any

import numpy as np

from ptam_robot.geometry.poses import adjoint, compose, exp, inverses
from ptam_robot.graph.bundle.problem import (
    Layout,
    Problem,
    Terms,
    camera_poses,
    seen_from,
    world_point,
)
from ptam_robot.graph.bundle.sparse_blocks import Sparsity, add_block, connect, solve_blocks, sparsity_of
from ptam_robot.graph.losses import HUBER_SIGMAS
from ptam_robot.kernels.arrays import Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import allocating, inner, kernel
from ptam_robot.kernels.simd import load, store

# numba would take a plain zero for a type of its own, and compile what it is passed to twice.
_FIRST_POINT: Any = np.int64(0)
# An observation depends on this many blocks. The rig has the second number, of which the lens's two are the first.
_KINDS = 4
_RIG_BLOCKS = 3


@inner
def _blocks_of(layout: Layout, keyframe: int) -> tuple[int, int, int, int]:
    """Return the blocks that a keyframe's observations depend on, in the order of `J`, with -1 for one that is held."""
    lens = len(layout.free) - _RIG_BLOCKS
    pixels = lens + 1 if layout.free[lens + 1] else -1
    return keyframe, lens if layout.free[lens] else -1, pixels, layout.shake[keyframe]


@inner
def _group(problem: Problem, layout: Layout, first: int, slot: Indices, members: Indices) -> tuple[int, int]:
    """Find the group of points that begins at point `first`. Return where it ends, and its number of members.

    `members` is filled with the anchor and then the other free blocks, and `slot` with each one's index in `members`.
    `slot` must be all zeros on entry, and stays zero for the fixed observers.
    """
    anchor, end, count = problem.anchor[first], first, 1
    while end < len(problem.anchor) and problem.anchor[end] == anchor:
        end += 1
    members[0] = anchor
    for k in problem.keyframe[problem.first_observation[first] : problem.first_observation[end]]:
        for block in _blocks_of(layout, k):
            if block >= 0 and slot[block] == 0 and layout.free[block] and block != anchor:
                slot[block], members[count], count = count, block, count + 1
    return end, count


@kernel
def sparsity_for(problem: Problem, layout: Layout, terms: Terms) -> Sparsity:
    """Return the sparsity of the reduced system, in which a group or a term couples its free blocks."""
    free, first = layout.free, _FIRST_POINT
    graph = np.zeros((len(free), len(free) // 64 + 1), np.int64)
    slot, members = np.zeros(len(free), np.int64), np.empty(len(free), np.int64)
    for k in range(len(free)):
        if free[k]:
            connect(graph, k, k)
    while first < len(problem.anchor):
        first, count = _group(problem, layout, first, slot, members)
        for m in range(count):
            slot[members[m]] = 0
            for n in range(0 if free[members[0]] else 1, m):
                connect(graph, members[m], members[n])
    for t in range(len(terms.blocks)):
        for a in terms.blocks[t]:
            for b in terms.blocks[t]:
                if min(a, b) >= 0 and free[a] and free[b]:
                    connect(graph, a, b)
    return sparsity_of(graph, _RIG_BLOCKS)


@inner
def _linearise(
    problem: Problem, by_lens: Matrices, cameras: Matrices, A: Matrix, P: tuple[float, ...], o: int, J: Matrices
) -> bool:
    """Fill `J` with observation `o`'s Huber-weighted rows. Return False if the point is behind the camera.

    A row holds the derivatives by a block (0 to 5), the residual (6) and a zero. Those of the pose go on with the
    derivatives by the point's x, y and rho (8 to 10). `A` is `T_world_anchor`, and `P` is the point in the world.
    """
    T, W, (px, py, pz, rho) = cameras[2 * problem.keyframe[o] + problem.right[o]], problem.weight, P
    x, y, inverse_z, e0, e1 = seen_from(problem, T, P, o)
    if not inverse_z > 0:
        return False
    error2 = e0 * e0 + e1 * e1
    huber = 1.0 if error2 <= HUBER_SIGMAS**2 else HUBER_SIGMAS / math.sqrt(error2)
    root_weight = math.sqrt(huber * problem.importance[problem.keyframe[o]])
    J[0, 0, 6], J[0, 1, 6] = root_weight * e0, root_weight * e1
    for r in range(2):
        wx, wy = root_weight * W[o, r, 0], root_weight * W[o, r, 1]
        gx, gy = wx * inverse_z, wy * inverse_z
        gz, by_rho = -gx * x - gy * y, 0.0
        if problem.depth[o]:  # The prediction is rho / z.
            gx, gy, gz, by_rho = 0.0, 0.0, -gx * rho * inverse_z, gx
        hx = gx * T[0, 0] + gy * T[1, 0] + gz * T[2, 0]
        hy = gx * T[0, 1] + gy * T[1, 1] + gz * T[2, 1]
        hz = gx * T[0, 2] + gy * T[1, 2] + gz * T[2, 2]
        J[0, r, 0], J[0, r, 1], J[0, r, 2] = hx * rho, hy * rho, hz * rho
        J[0, r, 3], J[0, r, 4], J[0, r, 5] = py * hz - pz * hy, pz * hx - px * hz, px * hy - py * hx
        J[0, r, 8], J[0, r, 9] = hx * A[0, 0] + hy * A[1, 0] + hz * A[2, 0], hx * A[0, 1] + hy * A[1, 1] + hz * A[2, 1]
        J[0, r, 10] = hx * A[0, 3] + hy * A[1, 3] + hz * A[2, 3] + gx * T[0, 3] + gy * T[1, 3] + gz * T[2, 3]
        J[0, r, 10] += by_rho
        for kind in range(1, _KINDS if len(by_lens) else 0):
            J[kind, r, 6] = J[0, r, 6]
            for i in range(6):
                J[kind, r, i] = wx * by_lens[o, 0, 6 * kind - 6 + i] + wy * by_lens[o, 1, 6 * kind - 6 + i]
    return True


@inner
def _add_to_point(L: Matrix, J: Matrix) -> None:
    """Add the observation in `J` to the lower triangle of the point's block in `L`, and to its gradient."""
    for i in range(3):
        for j in range(i + 1):
            L[i, j] += J[0, 8 + i] * J[0, 8 + j] + J[1, 8 + i] * J[1, 8 + j]
        L[i, 3] += J[0, 8 + i] * J[0, 6] + J[1, 8 + i] * J[1, 6]


@inner
def _factor_point(L: Matrix, rho_information: float, damping: float) -> None:
    """Add the damping and the prior on rho to the point's block, and replace it with its Cholesky factor.

    The diagonal is stored inverted, and the gradient is replaced with L⁻¹ times the gradient.
    """
    a = L[0, 0] = 1 / math.sqrt(L[0, 0] * (1 + damping) + 1e-9)
    L[1, 0], L[2, 0] = a * L[1, 0], a * L[2, 0]
    b = L[1, 1] = 1 / math.sqrt(L[1, 1] * (1 + damping) + 1e-9 - L[1, 0] ** 2)
    L[2, 1] = b * (L[2, 1] - L[2, 0] * L[1, 0])
    c = L[2, 2] = 1 / math.sqrt((L[2, 2] + rho_information) * (1 + damping) - L[2, 0] ** 2 - L[2, 1] ** 2)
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
def _add_group(
    G: Matrices, members: Indices, keyframes: int, sparsity: Sparsity, S: Matrices, g: Matrix, sums: Matrices
) -> None:
    """Add a group's system `G`, which is in differences of twists, to the whole system `S` and `g`.

    Every difference includes minus the anchor's twist, so the anchor's blocks are sums of G's, gathered in `sums`.
    The members that are no `keyframes` are no differences, and so add nothing to those sums.
    """
    count, anchor = len(members), members[0]
    sums[: count + 1] = 0.0
    for m in range(count):
        is_pose = members[m] < keyframes
        for n in range(m, count):
            block = G[m * count + n]
            if m > 0:
                add_block(sparsity, S, members[m], members[n], block, 1.0)
            for i in range(6):
                for j in range(6):
                    sums[m, i, j] += block[i, j] * (members[n] < keyframes)
                    sums[n, i, j] += block[j, i] * (m != n and is_pose)
        for i in range(6):
            if m > 0:
                g[sparsity.row[members[m]], i] -= G[m * count + m, i, 6]
            if is_pose and sparsity.row[anchor] >= 0:
                g[sparsity.row[anchor], i] += G[m * count + m, i, 6]
            for j in range(6):
                sums[count, i, j] += sums[m, i, j] * is_pose
        if m > 0:
            add_block(sparsity, S, members[m], anchor, sums[m], -1.0)
    add_block(sparsity, S, anchor, anchor, sums[count], 1.0)


@allocating
def _reduced_system(
    problem: Problem, layout: Layout, by_lens: Matrices, sparsity: Sparsity, damping: float
) -> tuple[Matrices, Matrix]:
    """Return the system `S` and `g` from all observations, with the points eliminated group by group."""
    blocks, cameras, anchors = len(layout.free), camera_poses(problem), inverses(problem.T_keyframe_world)
    S, g = np.zeros((len(sparsity.column), 6, 8)), np.zeros((len(sparsity.start) - 1, 6))
    slot, members, used = np.zeros(blocks, np.int64), np.empty(blocks, np.int64), np.empty(blocks, np.int64)
    J, L, E = np.zeros((_KINDS, 2, 12)), np.empty((3, 4)), np.zeros((blocks, 3, 8))
    sums = np.empty((blocks + 1, 6, 6))
    last_use, own, end = np.full(blocks, -1, np.int64), np.empty(_KINDS, np.int64), _FIRST_POINT
    while end < len(problem.xy_rho):
        first, (end, count) = end, _group(problem, layout, end, slot, members)
        G, work = np.zeros((count * count, 6, 8)), (J, L, E, used, last_use, own)
        _add_points(problem, layout, by_lens, cameras, anchors[members[0]], first, end, slot, count, damping, G, work)
        _add_group(G, members[:count], len(anchors), sparsity, S, g, sums)
        for m in range(count):
            slot[members[m]] = 0
    return S, g


@inner
def _add_product(G: Matrices, at: int, J: Matrices, left: int, right: int) -> None:
    """Add J[left]ᵀ J[right] to the block of `G` that begins at element `at`."""
    upper, lower = load(J, 24 * right), load(J, 24 * right + 12)
    for i in range(6):
        store(G, at + 8 * i, load(G, at + 8 * i) + upper * J[left, 0, i] + lower * J[left, 1, i])


@inner
def _add_points(
    problem: Problem,
    layout: Layout,
    by_lens: Matrices,
    cameras: Matrices,
    A: Matrix,
    first: int,
    end: int,
    slot: Indices,
    count: int,
    damping: float,
    G: Matrices,
    work: tuple[Matrices, Matrix, Matrices, Indices, Indices, Indices],
) -> None:
    """Add the points from `first` up to `end` to their group's system `G`, eliminating each in turn.

    `A` is `T_world_anchor`. In the workspace, `last_use` holds each slot's latest point, and `own` the slots of one
    observation.
    """
    anchor, (J, L, E, used, last_use, own) = problem.anchor[first], work
    for p in range(first, end):
        P, size = world_point(A, problem.xy_rho, p), 0
        L[:] = 0.0
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            if not _linearise(problem, by_lens, cameras, A, P, o, J):
                continue
            _add_to_point(L, J[0])
            blocks = _blocks_of(layout, problem.keyframe[o])
            for kind in range(1, _KINDS):
                own[kind] = slot[blocks[kind]] if blocks[kind] >= 0 else -1
            k = blocks[0]
            own[0] = slot[k] if k != anchor and (slot[k] > 0 or layout.free[anchor]) else -1
            for kind in range(_KINDS):
                m = own[kind]
                if m < 0:
                    continue
                if last_use[m] != p:
                    last_use[m], used[size], size = p, m, size + 1
                for other in range(_KINDS):
                    if own[other] >= m:
                        _add_product(G, 48 * (m * count + own[other]), J, kind, other)
                upper, lower = load(J, 24 * kind), load(J, 24 * kind + 12)
                for i in range(3):
                    store(E, 24 * m + 8 * i, load(E, 24 * m + 8 * i) + upper * J[0, 0, 8 + i] + lower * J[0, 1, 8 + i])
        _factor_point(L, problem.importance[anchor] / problem.rho_sigma**2, damping)
        _eliminate(G, count, L, E, used[:size])


@allocating
def _add_terms(poses: Matrices, terms: Terms, sparsity: Sparsity, S: Matrices, g: Matrix) -> None:
    """Add the terms to `S` and `g`, with their Jacobians by the keyframes turned into the world's axes."""
    for t in range(len(terms.blocks)):
        blocks, J = terms.blocks[t], terms.jacobians[t].copy()
        for m in range(len(blocks)):
            if 0 <= blocks[m] < len(poses):
                in_world = compose(terms.jacobians[t, :, 6 * m : 6 * m + 6], adjoint(poses[blocks[m]]))
                for r in range(len(J)):
                    for i in range(6):
                        J[r, 6 * m + i] = in_world[r, i]
        H = compose(J.T, J)
        for m in range(len(blocks)):
            if blocks[m] < 0 or sparsity.row[blocks[m]] < 0:
                continue
            for n in range(m + 1):
                if blocks[n] >= 0:
                    add_block(sparsity, S, blocks[m], blocks[n], H[6 * m : 6 * m + 6, 6 * n : 6 * n + 6], 1.0)
            for i in range(6):
                for r in range(len(J)):
                    g[sparsity.row[blocks[m]], i] -= J[r, 6 * m + i] * terms.residuals[t, r]


@allocating
def _damp(poses: Matrices, sparsity: Sparsity, S: Matrices, damping: float) -> None:
    """Damp `S` along each keyframe's own axes, so that the step does not depend on where the world's origin is."""
    T_world_keyframe = inverses(poses)
    for row in sparsity.row[len(poses) :]:
        for i in range(6 if row >= 0 else 0):
            S[sparsity.start[row], i, i] = S[sparsity.start[row], i, i] * (1 + damping) + 1e-6
    for k in range(len(poses)):
        if sparsity.row[k] >= 0:
            own, to_local, to_world = (
                S[sparsity.start[sparsity.row[k]]],
                adjoint(poses[k]),
                adjoint(T_world_keyframe[k]),
            )
            local = compose(to_world.T, compose(own[:, :6], to_world))
            for r in range(6):
                for i in range(6):
                    for j in range(6):
                        own[i, j] += (damping * local[r, r] + 1e-6) * to_local[r, i] * to_local[r, j]


@inner
def _update_points(
    problem: Problem,
    layout: Layout,
    by_lens: Matrices,
    cameras: Matrices,
    anchors: Matrices,
    steps: Matrix,
    damping: float,
    xy_rho: Matrix,
    J: Matrices,
    L: Matrix,
) -> None:
    """Update `xy_rho` by back-substitution, given the blocks' `steps`. `J` and `L` are workspace.

    Linearising each observation again is faster than keeping its blocks, and takes no memory.
    """
    for p in range(len(xy_rho)):
        anchor = problem.anchor[p]
        P = world_point(anchors[anchor], problem.xy_rho, p)
        L[:] = 0.0
        for o in range(problem.first_observation[p], problem.first_observation[p + 1]):
            if _linearise(problem, by_lens, cameras, anchors[anchor], P, o, J):
                for kind, block in enumerate(_blocks_of(layout, problem.keyframe[o])):
                    for i in range(6 if block >= 0 else 0):
                        change = steps[block, i] - (steps[anchor, i] if kind == 0 else 0.0)
                        J[0, 0, 6] += J[kind, 0, i] * change
                        J[0, 1, 6] += J[kind, 1, i] * change
                _add_to_point(L, J[0])
        _factor_point(L, problem.importance[anchor] / problem.rho_sigma**2, damping)
        d2 = L[2, 3] * L[2, 2]
        d1 = (L[1, 3] - L[2, 1] * d2) * L[1, 1]
        xy_rho[p, 0] -= (L[0, 3] - L[1, 0] * d1 - L[2, 0] * d2) * L[0, 0]
        xy_rho[p, 1] -= d1
        xy_rho[p, 2] -= d2


@kernel
def calibration_root(sparsity: Sparsity, S: Matrices) -> Matrix:
    """Return the rig's part of the Cholesky factor `S`, with zeros for a block that is held.

    It is the square root of the information on the rig, with all else marginalised.
    """
    root, rows = np.zeros((6 * _RIG_BLOCKS, 6 * _RIG_BLOCKS)), sparsity.row[len(sparsity.row) - _RIG_BLOCKS :]
    for m in range(_RIG_BLOCKS):
        for block in range(sparsity.start[rows[m]], sparsity.start[rows[m] + 1] if rows[m] >= 0 else 0):
            n = m
            while rows[n] != sparsity.column[block]:
                n += 1
            for i in range(6):
                for j in range(i if m == n else 0, 6):
                    root[6 * m + i, 6 * n + j] = S[block, i, j]
    return root


@kernel
def step(
    problem: Problem, layout: Layout, by_lens: Matrices, terms: Terms, sparsity: Sparsity, damping: float
) -> tuple[Matrices, Matrix, Matrix, Matrices]:
    """Return the poses and points after one damped step, every block's step, and the Cholesky factor."""
    poses, xy_rho = problem.T_keyframe_world.copy(), problem.xy_rho.copy()
    S, g = _reduced_system(problem, layout, by_lens, sparsity, damping)
    _add_terms(poses, terms, sparsity, S, g)
    _damp(poses, sparsity, S, damping)
    solve_blocks(sparsity, S, g)
    steps, anchors = np.zeros((len(layout.free), 6)), inverses(poses)
    for k in range(len(steps)):
        for i in range(6 if sparsity.row[k] >= 0 else 0):
            steps[k, i] = g[sparsity.row[k], i]
        if k < len(poses) and sparsity.row[k] >= 0:
            moved = compose(poses[k], exp(steps[k]))
            for i in range(3):
                for j in range(4):
                    poses[k, i, j] = moved[i, j]
    J, L = np.zeros((_KINDS, 2, 12)), np.empty((3, 4))
    _update_points(problem, layout, by_lens, camera_poses(problem), anchors, steps, damping, xy_rho, J, L)
    return poses, xy_rho, steps, S
