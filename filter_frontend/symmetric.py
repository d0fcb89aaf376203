"""A large symmetric matrix that changes size often. Fresh memory each time costs more than the update does."""

import numpy as np
from scipy.linalg.blas import dsyr2k, dsyrk

from ptam_robot.arrays import Array, Indices, Matrices, Matrix
from ptam_robot.compiled import kernel


class Symmetric:
    def __init__(self, size: int) -> None:
        self._memory, self._spare = np.zeros(size * size), np.zeros(0)
        self.values = self._memory.reshape(size, size)

    def add(self, minus_gram: Array, left: Array, right: Array) -> None:
        """Take away the Gram matrix of `minus_gram`, and add leftᵀ right + rightᵀ left."""
        dsyrk(-1.0, minus_gram, 1.0, self.values.T, trans=1, overwrite_c=True)
        dsyr2k(1.0, left.T, right.T, 1.0, self.values.T, overwrite_c=True)
        _mirror(self.values)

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
def _mirror(A: Matrix) -> None:
    for i in range(len(A)):
        for j in range(i):
            A[j, i] = A[i, j]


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
