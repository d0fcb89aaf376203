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
_FLAT_TESTS = (PATCH_PX * _TESTS[:, ::2] + _TESTS[:, 1::2]).astype(np.uint16)
# A match may differ in this many bits. More would admit unrelated patches, and fewer would lose changed views.
_MAX_DISTANCE_BITS = 55
# Its distance must also be below this share of the second nearest one's, which rejects ambiguous matches.
_MAX_DISTANCE_RATIO = 0.9


@kernel
def describe(patches: Images) -> IndexTable:
    """Return one row of 64-bit words for each patch, in which each bit says which of two boxes is brighter."""
    bits, flat = np.empty((len(patches), _WORDS), np.int64), patches.reshape(len(patches), PATCH_PX**2)
    # The sums run through the flattened patch, so that they fill whole vectors. No test reads one that wraps around.
    triples, boxes = np.empty(PATCH_PX**2 - 2, np.int16), np.empty(PATCH_PX * (PATCH_PX - 2) - 2, np.int16)
    for i in range(len(patches)):
        for k in range(len(triples)):
            triples[k] = flat[i, k] + flat[i, k + 1] + flat[i, k + 2]
        for k in range(len(boxes)):
            boxes[k] = triples[k] + triples[k + PATCH_PX] + triples[k + 2 * PATCH_PX]
        for w in range(_WORDS):
            word = np.int64(0)
            for t in range(64):
                word |= np.int64(boxes[_FLAT_TESTS[64 * w + t, 0]] < boxes[_FLAT_TESTS[64 * w + t, 1]]) << t
            bits[i, w] = word
    return bits


@kernel
def nearest_descriptors(queries: IndexTable, known: IndexTable) -> Indices:
    """Return each query's nearest row of `known` by Hamming distance, or -1 if that is too far or ambiguous.

    `cv2.BFMatcher` takes over ten times as long on one core, and refuses 2**18 known rows or more.
    """
    nearest, words, keys = np.empty(len(queries), np.int64), known.T.copy(), np.empty(len(known), np.int64)
    for i in range(len(queries)):
        # A key holds a distance above its row's number, so the search is a plain minimum, which vectorises.
        best = second = 64 * _WORDS << 32
        for j in range(len(keys)):
            distance = 0
            for w in range(_WORDS):
                distance += count_bits(queries[i, w] ^ words[w, j])
            keys[j] = distance << 32 | j
            best = min(best, keys[j])
        nearest[i] = -1
        if best >> 32 <= _MAX_DISTANCE_BITS:
            for j in range(len(keys)):
                second = min(second, keys[j] + ((keys[j] == best) << 48))
            if best >> 32 < _MAX_DISTANCE_RATIO * (second >> 32):
                nearest[i] = best & 0xFFFFFFFF
    return nearest
