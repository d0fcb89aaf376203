import numpy as np
import pytest

from ptam_robot.vision.descriptors import _TESTS, describe, nearest_descriptors


def bits_of(words):
    return np.unpackbits(words.view(np.uint8), axis=1, bitorder="little")


def test_each_bit_compares_two_boxes():
    patches = np.random.default_rng(0).integers(0, 256, (5, 21, 21), np.uint8)
    boxes = np.lib.stride_tricks.sliding_window_view(patches, (3, 3), (1, 2)).sum(axis=(3, 4))
    darker = boxes[:, _TESTS[:, 0], _TESTS[:, 1]] < boxes[:, _TESTS[:, 2], _TESTS[:, 3]]
    np.testing.assert_array_equal(bits_of(describe(patches)), darker)


@pytest.mark.parametrize("known", [0, 1, 2, 67])
def test_a_match_is_the_nearest_descriptor_if_that_is_near_and_unambiguous(known):
    rng = np.random.default_rng(known)
    stored = rng.integers(0, 2, (70, 256), np.uint8)
    stored[5] = stored[60]
    queries = stored ^ (rng.random((70, 256)) < rng.uniform(0, 0.3, (70, 1)))
    distances = np.column_stack([(queries[:, None] != stored[:known]).sum(axis=2), np.full((70, 2), 256)])
    best, second = np.sort(distances)[:, :2].T
    expected = np.where((best <= 55) & (best < 0.9 * second), distances.argmin(axis=1), -1)
    words = (np.packbits(bits, axis=1, bitorder="little").view(np.int64) for bits in (queries, stored[:known]))
    np.testing.assert_array_equal(nearest_descriptors(*words), expected)
