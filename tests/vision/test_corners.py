from dataclasses import replace

import numpy as np

from ptam_robot.vision.corners import count_corners, spread_corners
from ptam_robot.vision.pyramid import LEVELS, PyramidBuilder

RING = [(0, -3), (1, -3), (2, -2), (3, -1), (3, 0), (3, 1), (2, 2), (1, 3)]
RING += [(-x, -y) for x, y in RING]


def longest_arc(flags):
    return max(map(len, "".join("x" if flag else " " for flag in flags * 2).split()), default=0)


def test_corners_are_fast_10_at_every_level(room, drive):
    pyramid = PyramidBuilder(room.rig.camera).build(drive[0][0])
    for level in range(LEVELS):
        image, corners = pyramid.level(level).astype(int), spread_corners(pyramid, level, 100, 10)
        assert len(corners) > 15
        for u, v in (corners / 2**level).astype(int):
            ring = [image[v + y, u + x] - image[v, u] for x, y in RING]
            assert max(longest_arc([d > 10 for d in ring]), longest_arc([d < -10 for d in ring])) >= 10


def test_counting_finds_as_many_corners_as_choosing_does(room, drive):
    pyramid = PyramidBuilder(room.rig.camera).build(drive[0][0])
    for level, threshold in np.ndindex(LEVELS, 4):
        chosen = spread_corners(pyramid, level, 100, 5 + 20 * threshold)
        assert count_corners(pyramid, level, 100, 5 + 20 * threshold) == len(chosen)


def test_a_square_has_four_corners_and_its_edges_none(room):
    image = np.full((480, 640), 40, np.uint8)
    image[110:300, 215:420] = 200
    corners = spread_corners(PyramidBuilder(room.rig.camera).build(image), 0, 100, 10)
    np.testing.assert_allclose(corners, [[215, 110], [419, 110], [215, 299], [419, 299]], atol=2)


def test_masked_pixels_are_ignored_at_every_level(room, drive):
    mask = np.full((480, 640), 255, np.uint8)
    mask[:, :300] = 0
    pyramid = PyramidBuilder(replace(room.rig.camera, mask=mask)).build(drive[0][0])
    for level in range(LEVELS):
        assert spread_corners(pyramid, level, 200, 7)[:, 0].min() >= 300 + 4 * 2**level


def test_taken_cells_are_left_alone(room, drive):
    pyramid = PyramidBuilder(room.rig.camera).build(drive[0][0])
    corners = spread_corners(pyramid, 0, 300, 7)
    np.testing.assert_array_equal(spread_corners(pyramid, 0, 300, 7, corners[:50]), corners[50:])
