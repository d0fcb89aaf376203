"""Cholesky solves inside kernels, on a matrix whose rows each start at their first non-zero.

A map's normal equations are banded but for the places revisited, and the factor keeps that outline.
"""

import numpy as np

from ptam_robot.arrays import Indices, Matrix, Vector
from ptam_robot.compiled import allocating, inner


@inner
def _dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@inner
def solve_skyline(values: Vector, offset: Indices, first: Indices, x: Vector) -> None:
    """Solve A x = `x` in place, where A[r, c] = values[offset[r] + c] for first[r] <= c <= r.

    Overwrites `values`. The result holds NaN if A is not positive definite.
    """
    for r in range(len(x)):
        row = offset[r]
        for c in range(first[r], r + 1):
            start, other = max(first[r], first[c]), offset[c]
            rest = values[row + c] - _dot(values[row + start : row + c], values[other + start : other + c])
            values[row + c] = np.sqrt(rest) if c == r else rest / values[other + c]
        x[r] = (x[r] - _dot(values[row + first[r] : row + r], x[first[r] : r])) / values[row + r]
    for r in range(len(x) - 1, -1, -1):
        x[r] /= values[offset[r] + r]
        for c in range(first[r], r):
            x[c] -= values[offset[r] + c] * x[r]


@allocating
def solve_dense(A: Matrix, b: Vector) -> Vector:
    n = len(b)
    values, offset, x = np.empty(n * n), np.empty(n, np.int64), np.empty(n)
    for r in range(n):
        offset[r], x[r] = r * n, b[r]
        for c in range(n):
            values[r * n + c] = A[r, c]
    solve_skyline(values, offset, np.zeros(n, np.int64), x)
    return x
