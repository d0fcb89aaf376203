"""A sparse symmetric system of 6x6 blocks, one row for each free keyframe, and its Cholesky solve.

Rows are ordered by least degree, so that loops and revisits add little fill. A block's rows are 8 lanes wide.
"""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import IndexTable, Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import allocating, inner
from ptam_robot.kernels.simd import load, lowest_one, ones_in, store


class Outline(NamedTuple):
    """The factor's upper triangle. A row's blocks are in column order, from its diagonal on."""

    row: Indices  # of each keyframe; -1 if it is fixed
    start: Indices  # each row's first block, and one past the last
    column: Indices


@inner
def connect(graph: IndexTable, a: int, b: int) -> None:
    """A graph is a row of bits for each keyframe."""
    graph[a, b >> 6] |= 1 << (b & 63)
    graph[b, a >> 6] |= 1 << (a & 63)


@allocating
def outline_of(graph: IndexTable) -> Outline:
    """Of the keyframes that are connected to themselves. It overwrites the graph."""
    count, words = graph.shape
    degree, row = np.zeros(count, np.int64), np.full(count, -1, np.int64)
    for k in range(count):
        for w in range(words):
            degree[k] += ones_in(graph[k, w])
    rows, blocks = 0, 0
    while True:
        best = -1
        for k in range(count):
            if row[k] < 0 and degree[k] > 0 and (best < 0 or degree[k] < degree[best]):
                best = k
        if best < 0:
            break
        row[best], rows, blocks = rows, rows + 1, blocks + degree[best]
        for k in range(count):  # its neighbours now depend on each other
            if row[k] < 0 and graph[best, k >> 6] >> (k & 63) & 1:
                degree[k] = -1
                for w in range(words):
                    graph[k, w] |= graph[best, w]
                    degree[k] += ones_in(graph[k, w])
                graph[k, best >> 6] &= ~(1 << (best & 63))
    start, column = np.zeros(rows + 1, np.int64), np.empty(blocks, np.int64)
    for k in range(count):
        if row[k] >= 0:
            start[row[k] + 1] = degree[k]
    for r in range(rows):
        start[r + 1] += start[r]
    for k in range(count):
        end = start[row[k]]
        for w in range(words if row[k] >= 0 else 0):
            bits = graph[k, w]
            while bits:
                at, new, bits = end, row[64 * w + lowest_one(bits)], bits & bits - 1
                while at > start[row[k]] and column[at - 1] > new:
                    column[at], at = column[at - 1], at - 1
                column[at], end = new, end + 1
    return Outline(row, start, column)


@inner
def add_block(outline: Outline, S: Matrices, a: int, b: int, block: Matrix, factor: float) -> None:
    """To the block of keyframes a and b, and so its transpose to that of b and a. Nothing if either is fixed."""
    first, second = min(outline.row[a], outline.row[b]), max(outline.row[a], outline.row[b])
    if first < 0:
        return
    at, end = outline.start[first], outline.start[first + 1]
    while end - at > 1:
        middle = (at + end) >> 1
        at, end = (middle, end) if outline.column[middle] <= second else (at, middle)
    for i in range(6):
        for j in range(6):
            S[at, i, j] += factor * (block[i, j] if first == outline.row[a] else block[j, i])


@inner
def solve_blocks(outline: Outline, S: Matrices, x: Matrix) -> None:
    """Solve S x = `x` in place. It overwrites S, and gives NaN if S is not positive definite."""
    start, column = outline.start, outline.column
    for r in range(len(x)):
        own, end = start[r], start[r + 1]
        for i in range(6):
            inverse = 1 / math.sqrt(S[own, i, i])
            x[r, i] *= inverse
            for block in range(own, end):
                store(S, 48 * block + 8 * i, load(S, 48 * block + 8 * i) * inverse)
            for j in range(i + 1, 6):
                factor = S[own, i, j]
                x[r, j] -= factor * x[r, i]
                for block in range(own, end):
                    store(S, 48 * block + 8 * j, load(S, 48 * block + 8 * j) - load(S, 48 * block + 8 * i) * factor)
        for left in range(own + 1, end):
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
    for r in range(len(x) - 1, -1, -1):
        for i in range(5, -1, -1):
            for block in range(start[r], start[r + 1]):
                for j in range(i + 1 if block == start[r] else 0, 6):
                    x[r, i] -= S[block, i, j] * x[column[block], j]
            x[r, i] /= S[start[r], i, i]
