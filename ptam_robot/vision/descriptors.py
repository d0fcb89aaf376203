"""Binary descriptors of stored patches. They are upright, as a wheeled robot's camera is."""

import numpy as np

from ptam_robot.kernels.arrays import Images, IndexTable, Indices
from ptam_robot.kernels.compiled import kernel
from ptam_robot.kernels.simd import ones_in
from ptam_robot.vision.patches import PATCH_PX

_WORDS = 4
# Pairs of 3x3 boxes to compare. Descriptors are never stored, so these may change.
_TESTS = (
    np.random.default_rng(0).normal(PATCH_PX // 2 - 1, 4, (64 * _WORDS, 4)).round().clip(0, PATCH_PX - 3).astype(int)
)
_MOST_BITS, _RIVAL_RATIO = 55, 0.9


@kernel
def describe(patches: Images) -> IndexTable:
    bits, boxes = np.zeros((len(patches), _WORDS), np.int64), np.zeros((PATCH_PX, PATCH_PX), np.int32)
    for i in range(len(patches)):
        for r in range(PATCH_PX):
            for c in range(PATCH_PX - 2):
                boxes[r, c] = patches[i, r, c] + patches[i, r, c + 1] + patches[i, r, c + 2]
        for r in range(PATCH_PX - 2):
            for c in range(PATCH_PX):
                boxes[r, c] += boxes[r + 1, c] + boxes[r + 2, c]
        for t in range(64 * _WORDS):
            bits[i, t >> 6] |= np.int64(boxes[_TESTS[t, 0], _TESTS[t, 1]] < boxes[_TESTS[t, 2], _TESTS[t, 3]]) << (
                t & 63
            )
    return bits


@kernel
def nearest_descriptors(queries: IndexTable, known: IndexTable) -> Indices:
    """For each query the nearest of `known`, or -1 if it is far or has a close rival."""
    nearest = np.empty(len(queries), np.int64)
    for i in range(len(queries)):
        best, second, index = 256, 256, -1
        for j in range(len(known)):
            distance = 0
            for w in range(_WORDS):
                distance += ones_in(queries[i, w] ^ known[j, w])
            if distance < second:
                best, second, index = (distance, best, j) if distance < best else (best, distance, index)
        nearest[i] = index if best <= _MOST_BITS and best < _RIVAL_RATIO * second else -1
    return nearest
