"""Binary descriptors of stored patches. They are not rotation invariant, as a wheeled robot's camera stays upright."""

import numpy as np

from ptam_robot.kernels.arrays import Images, IndexTable, Indices
from ptam_robot.kernels.compiled import kernel
from ptam_robot.kernels.simd import count_bits
from ptam_robot.vision.patches import PATCH_PX

# A descriptor has 256 bits, held in 64-bit words.
_WORDS = 4
# Each bit compares two 3x3 boxes, drawn around the patch's centre with this standard deviation. That favours the
# centre, which changes least with the viewpoint.
_TEST_SPREAD_PX = 4
# A row holds the top left (row, column) of both boxes. Descriptors are never stored, so the tests may change.
_TESTS = (
    np.random.default_rng(0)
    .normal(PATCH_PX // 2 - 1, _TEST_SPREAD_PX, (64 * _WORDS, 4))
    .round()
    .clip(0, PATCH_PX - 3)
    .astype(int)
)
# A match may differ in this many bits. More would admit unrelated patches, and fewer would lose changed views.
_MAX_DISTANCE_BITS = 55
# Its distance must also be below this share of the second nearest one's, which rejects ambiguous matches.
_MAX_DISTANCE_RATIO = 0.9


@kernel
def describe(patches: Images) -> IndexTable:
    """Return one row of 64-bit words for each patch, in which each bit says which of two boxes is brighter."""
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
    """Return each query's nearest row of `known` by Hamming distance, or -1 if that is too far or ambiguous."""
    nearest = np.empty(len(queries), np.int64)
    for i in range(len(queries)):
        best, second, index = 256, 256, -1
        for j in range(len(known)):
            distance = 0
            for w in range(_WORDS):
                distance += count_bits(queries[i, w] ^ known[j, w])
            if distance < second:
                best, second, index = (distance, best, j) if distance < best else (best, distance, index)
        nearest[i] = index if best <= _MAX_DISTANCE_BITS and best < _MAX_DISTANCE_RATIO * second else -1
    return nearest
