"""A large symmetric matrix that changes size often. Fresh memory each time costs more than the update does."""

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dtrtri

from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import kernel


def inverse_root(S: Array) -> Array:
    """The inverse of the lower Cholesky factor."""
    root, failure = dpotrf(S.T, lower=True)
    if failure:
        raise np.linalg.LinAlgError("the covariance is not positive definite")
    return dtrtri(root, lower=True, overwrite_c=True)[0]


class Symmetric:
    def __init__(self, size: int) -> None:
        self._memory, self._spare = np.zeros(size * size), np.zeros(0)
        self.values = self._memory.reshape(size, size)

    def add(self, minus_gram: Array, left: Array, right: Array) -> None:
        """Take away the Gram matrix of `minus_gram`, and add leftᵀ right + rightᵀ left, which have four rows."""
        dsyrk(-1.0, minus_gram.T, 1.0, self.values.T, overwrite_c=True)
        _add_and_mirror(self.values, left, right)

    def with_first_block(self, blocks: Array) -> Array:
        """(M, 12, 12): the joint part of the first block of six and each of `blocks`."""
        return _pairs(self.values, blocks)

    def select(self, indices: Array) -> None:
        _gather(self.values, indices, self._resized(len(indices)))

    def append(self, cross: Array, own: Array) -> None:
        old, size = self.values, len(self.values)
        new = self._resized(size + len(own))
        new[:size, :size], new[size:, :size], new[:size, size:] = old, cross, cross.T
        new[size:, size:] = (own + own.T) / 2

    def _resized(self, size: int) -> Array:
        spare = self._spare if len(self._spare) >= size * size else np.empty(2 * size * size)
        self._memory, self._spare = spare, self._memory
        self.values = spare[: size * size].reshape(size, size)
        return self.values


@kernel
def _add_and_mirror(A: Matrix, left: Matrix, right: Matrix) -> None:
    """To the lower triangle, which is then copied to the upper."""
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
    for i in range(len(indices)):
        for j in range(len(indices)):
            result[i, j] = A[np.uint64(indices[i]), np.uint64(indices[j])]


@kernel
def _pairs(A: Matrix, blocks: Indices) -> Matrices:
    result = np.empty((len(blocks), 12, 12))
    for m in range(len(blocks)):
        shift = 6 * blocks[m] - 6
        for i in range(12):
            for j in range(12):
                result[m, i, j] = A[i + shift * (i >= 6), j + shift * (j >= 6)]
    return result
