"""Solve a sparse symmetric system of 6x6 blocks, with a block row for each free keyframe, by Cholesky factorisation.

The rows are in minimum-degree order, so that loops and revisits add little fill-in. A block is stored as 6x8, so that
each of its rows is one SIMD vector: row i of block b begins at element 48 b + 8 i.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import IndexTable, Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import allocating, inner, kernel
from ptam_robot.kernels.simd import count_bits, load, lowest_bit, store

# numba would take a plain zero for a type of its own, and compile what it is passed to twice.
_ONLY: Any = np.int64(0)


class Sparsity(NamedTuple):
    """The blocks of the Cholesky factor's upper triangle. Each row's are in column order, from the diagonal on."""

    row: Indices  # each keyframe's block row, or -1 for a fixed keyframe
    start: Indices  # each row's first block, then the number of blocks
    column: Indices  # each block's column


@inner
def connect(graph: IndexTable, a: int, b: int) -> None:
    """Add an edge between keyframes a and b to `graph`, an adjacency matrix with one bit for each entry."""
    graph[a, b >> 6] |= 1 << (b & 63)
    graph[b, a >> 6] |= 1 << (a & 63)


@allocating
def sparsity_of(graph: IndexTable, last: int = 0) -> Sparsity:
    """Order the keyframes by minimum degree, and return the sparsity of the factor. This overwrites `graph`.

    Connect each free keyframe to itself, and leave the fixed ones unconnected, so that they get no row. The `last`
    few come at the end in their own order, so that the factor's last rows give their marginal information.
    """
    count, words = graph.shape
    degree, row = np.zeros(count, np.int64), np.full(count, -1, np.int64)
    for k in range(count):
        for w in range(words):
            degree[k] += count_bits(graph[k, w])
    rows, blocks = 0, 0
    while True:
        best = -1
        for k in range(count):
            if row[k] < 0 and degree[k] > 0 and (best < 0 or (degree[k] < degree[best] and k < count - last)):
                best = k
        if best < 0:
            break
        row[best], rows, blocks = rows, rows + 1, blocks + degree[best]
        for k in range(count):  # Eliminating a keyframe connects all its neighbours to each other.
            if row[k] < 0 and graph[best, k >> 6] >> (k & 63) & 1:
                degree[k] = -1
                for w in range(words):
                    graph[k, w] |= graph[best, w]
                    degree[k] += count_bits(graph[k, w])
                graph[k, best >> 6] &= ~(1 << (best & 63))
    start, column = np.zeros(rows + 1, np.int64), np.empty(blocks, np.int64)
    for k in range(count):
        if row[k] >= 0:
            start[row[k] + 1] = degree[k]
    for r in range(rows):
        start[r + 1] += start[r]
    for k in range(count):  # Each row's columns are put in order by insertion.
        end = start[row[k]]
        for w in range(words if row[k] >= 0 else 0):
            bits = graph[k, w]
            while bits:
                at, new, bits = end, row[64 * w + lowest_bit(bits)], bits & bits - 1
                while at > start[row[k]] and column[at - 1] > new:
                    column[at], at = column[at - 1], at - 1
                column[at], end = new, end + 1
    return Sparsity(row, start, column)


@inner
def add_block(sparsity: Sparsity, S: Matrices, a: int, b: int, block: Matrix, factor: float) -> None:
    """Add `factor * block` to S at keyframes (a, b), and thereby its transpose at (b, a).

    Nothing is added if either keyframe is fixed.
    """
    first, second = min(sparsity.row[a], sparsity.row[b]), max(sparsity.row[a], sparsity.row[b])
    if first < 0:
        return
    at, end = sparsity.start[first], sparsity.start[first + 1]
    while end - at > 1:
        middle = (at + end) >> 1
        at, end = (middle, end) if sparsity.column[middle] <= second else (at, middle)
    for i in range(6):
        for j in range(6):
            S[at, i, j] += factor * (block[i, j] if first == sparsity.row[a] else block[j, i])


@inner
def solve_blocks(sparsity: Sparsity, S: Matrices, x: Matrix) -> None:
    """Replace the right-hand side `x` with the solution of the system S, and S with its Cholesky factor.

    The solution has NaN in it if S is not positive definite.
    """
    start, column = sparsity.start, sparsity.column
    for r in range(len(x)):  # Factorise, and substitute forwards in the same pass.
        diagonal, end = start[r], start[r + 1]
        for i in range(6):
            inverse = 1 / math.sqrt(S[diagonal, i, i])
            x[r, i] *= inverse
            for block in range(diagonal, end):
                store(S, 48 * block + 8 * i, load(S, 48 * block + 8 * i) * inverse)
            for j in range(i + 1, 6):
                factor = S[diagonal, i, j]
                x[r, j] -= factor * x[r, i]
                for block in range(diagonal, end):
                    store(S, 48 * block + 8 * j, load(S, 48 * block + 8 * j) - load(S, 48 * block + 8 * i) * factor)
        for left in range(diagonal + 1, end):
            target = start[column[left]]
            for right in range(left, end):
                while column[target] != column[right]:
                    target += 1
                for i in range(6):
                    value = load(S, 48 * target + 8 * i)
                    for j in range(6):
                        value -= load(S, 48 * right + 8 * j) * S[left, j, i]
                    store(S, 48 * target + 8 * i, value)
            for i in range(6):
                for j in range(6):
                    x[column[left], i] -= S[left, j, i] * x[r, j]
    for r in range(len(x) - 1, -1, -1):  # Substitute backwards.
        for i in range(5, -1, -1):
            for block in range(start[r], start[r + 1]):
                for j in range(i + 1 if block == start[r] else 0, 6):
                    x[r, i] -= S[block, i, j] * x[column[block], j]
            x[r, i] /= S[start[r], i, i]


@inner
def _subtract_product(Z: Matrices, block: int, A: Matrix, B: Matrices, other: int) -> None:
    """Subtract `A @ B[other]` from `Z[block]`."""
    for i in range(6):
        value = load(Z, 48 * block + 8 * i)
        for j in range(6):
            value -= load(B, 48 * other + 8 * j) * A[i, j]
        store(Z, 48 * block + 8 * i, value)


@inner
def _subtract_transposed(Z: Matrices, block: int, A: Matrix, other: int, scratch: Matrices) -> None:
    """Subtract `A @ Z[other].T` from `Z[block]`."""
    for i in range(6):
        for j in range(6):
            scratch[0, i, j] = Z[other, j, i]
    _subtract_product(Z, block, A, scratch, _ONLY)


@inner
def _divide(Z: Matrices, block: int, U: Matrix) -> None:
    """Replace `Z[block]` with the inverse of the upper triangle of `U` times it."""
    for i in range(5, -1, -1):
        value = load(Z, 48 * block + 8 * i)
        for j in range(i + 1, 6):
            value -= load(Z, 48 * block + 8 * j) * U[i, j]
        store(Z, 48 * block + 8 * i, value * (1 / U[i, i]))


@kernel
def selected_inverse(sparsity: Sparsity, U: Matrices) -> Matrices:
    """Return those blocks of (Uᵀ U)⁻¹ that the Cholesky factor `U` has itself (Takahashi et al. 1973).

    The inverse Z satisfies U Z = U⁻ᵀ, which is lower triangular. So each row follows from the later ones.
    """
    start, column, Z, scratch = sparsity.start, sparsity.column, np.zeros(U.shape), np.zeros((1, 6, 8))
    for r in range(len(start) - 2, -1, -1):
        diagonal, end = start[r], start[r + 1]
        for left in range(diagonal + 1, end):
            target = start[column[left]]
            for right in range(left, end):
                while column[target] != column[right]:
                    target += 1
                _subtract_product(Z, right, U[left], Z, target)
                if right != left:
                    _subtract_transposed(Z, left, U[right], target, scratch)
        for i in range(6):
            for j in range(6):
                scratch[0, i, j] = i == j
        _divide(scratch, _ONLY, U[diagonal])
        for i in range(6):
            for j in range(6):
                Z[diagonal, i, j] = scratch[0, j, i]
        for block in range(diagonal + 1, end):
            _divide(Z, block, U[diagonal])
            _subtract_transposed(Z, diagonal, U[block], block, scratch)
        _divide(Z, diagonal, U[diagonal])
    return Z
