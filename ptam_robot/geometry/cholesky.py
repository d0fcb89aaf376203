"""A small dense Cholesky solve inside kernels, where a call to LAPACK costs more than the work."""

import numpy as np

from ptam_robot.kernels.arrays import Matrix, Vector
from ptam_robot.kernels.compiled import allocating


@allocating
def solve_dense(A: Matrix, b: Vector) -> Vector:
    """Solve A x = b for a symmetric A, of which only the lower triangle is read.

    The result holds NaN if A is not positive definite.
    """
    n, L, x = len(b), A.copy(), b.copy()
    for r in range(n):
        for c in range(r + 1):
            for k in range(c):
                L[r, c] -= L[r, k] * L[c, k]
            L[r, c] = np.sqrt(L[r, c]) if c == r else L[r, c] / L[c, c]
        for c in range(r):
            x[r] -= L[r, c] * x[c]
        x[r] /= L[r, r]
    for r in range(n - 1, -1, -1):
        x[r] /= L[r, r]
        for c in range(r):
            x[c] -= L[r, c] * x[r]
    return x
