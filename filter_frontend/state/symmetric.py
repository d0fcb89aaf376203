"""The storage of the covariance, a large symmetric matrix that often changes size, and the algebra on it."""

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dtrtri

from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import kernel


def inverse_root(S: Array) -> Array:
    """Return L⁻¹ for the Cholesky factorisation S = L Lᵀ. Raise `LinAlgError` if S is not positive definite."""
    root, failure = dpotrf(S.T, lower=True)
    if failure:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return dtrtri(root, lower=True, overwrite_c=True)[0]


class SymmetricMatrix:
    """A symmetric matrix, `values`, that moves between two buffers when it changes size.

    Allocating fresh memory each time would cost more than the Kalman update does.
    """

    def __init__(self, size: int) -> None:
        self._memory, self._spare = np.zeros(size * size), np.zeros(0)
        self.values = self._memory.reshape(size, size)

    def add(self, minus_gram: Array, left: Array, right: Array) -> None:
        """Add leftᵀ right + rightᵀ left - Wᵀ W in place, where W is `minus_gram`. `left` and `right` have four rows."""
        dsyrk(-1.0, minus_gram.T, 1.0, self.values.T, overwrite_c=True)
        _add_and_mirror(self.values, left, right)

    def with_first_block(self, blocks: Array) -> Array:
        """Return the (M, 12, 12) submatrices of the first block of six together with each of `blocks`."""
        return _with_first_block(self.values, blocks)

    def select(self, indices: Array) -> None:
        """Keep only the rows and columns at `indices`."""
        _gather(self.values, indices, self._resized(len(indices)))

    def append(self, cross: Array, diagonal_block: Array) -> None:
        """Grow the matrix A to [[A, crossᵀ], [cross, diagonal_block]]."""
        old, size = self.values, len(self.values)
        new = self._resized(size + len(diagonal_block))
        new[:size, :size], new[size:, :size], new[:size, size:] = old, cross, cross.T
        new[size:, size:] = (diagonal_block + diagonal_block.T) / 2

    def _resized(self, size: int) -> Array:
        """Point `values` at the spare buffer and return it, unfilled. The old values last until the next call."""
        spare = self._spare if len(self._spare) >= size * size else np.empty(2 * size * size)
        self._memory, self._spare = spare, self._memory
        self.values = spare[: size * size].reshape(size, size)
        return self.values


@kernel
def _add_and_mirror(A: Matrix, left: Matrix, right: Matrix) -> None:
    """Add leftᵀ right + rightᵀ left to the lower triangle of A, then copy that triangle to the upper one."""
    for i in range(len(A)):
        row = A[i]
        for k in (0, 2):
            p, q, r, s = left[k], right[k], left[k + 1], right[k + 1]
            a, b, c, d = q[i], p[i], s[i], r[i]
            for j in range(i + 1):
                row[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]
    for i in range(len(A)):
        for j in range(np.uint64(i), np.uint64(len(A))):
            A[i, j] = A[j, i]


@kernel
def _gather(A: Matrix, indices: Indices, result: Matrix) -> None:
    """Copy the rows and columns of A at `indices` into `result`."""
    for i in range(len(indices)):
        for j in range(len(indices)):
            result[i, j] = A[np.uint64(indices[i]), np.uint64(indices[j])]


@kernel
def _with_first_block(A: Matrix, blocks: Indices) -> Matrices:
    result = np.empty((len(blocks), 12, 12))
    for m in range(len(blocks)):
        shift = 6 * blocks[m] - 6
        for i in range(12):
            for j in range(12):
                result[m, i, j] = A[i + shift * (i >= 6), j + shift * (j >= 6)]
    return result
