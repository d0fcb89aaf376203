"""FAST-10 corners, ranked by their Shi-Tomasi score (Jia et al. 2016, 2.3 and 2.4).

Written here because OpenCV's FAST is FAST-9, and holds the GIL while it makes an object per corner.
"""

import math

import numpy as np

from ptam_robot.arrays import Array, Image, IndexTable, Matrix
from ptam_robot.compiled import inner, kernel
from ptam_robot.vision.pyramid import Pyramid

_RING_X = np.array([0, 1, 2, 3, 3, 3, 2, 1, 0, -1, -2, -3, -3, -3, -2, -1])
_RING_Y = np.roll(_RING_X, -4)


@inner
def _has_arc_of_ten(ring: int) -> bool:
    ring |= ring << 16
    two = ring & (ring >> 1)
    four = two & (two >> 2)
    return (four & (four >> 4) & (two >> 8)) != 0


@inner
def is_corner(pixels: Image, x: int, y: int, threshold: int) -> bool:
    """Whether ten pixels in a row on the ring are all brighter, or all darker, than the centre."""
    high, low = np.int64(pixels[y, x]) + threshold, np.int64(pixels[y, x]) - threshold
    north, south, west, east = pixels[y - 3, x], pixels[y + 3, x], pixels[y, x - 3], pixels[y, x + 3]
    # Any such arc holds one of each opposite pair.
    if min(max(north, south), max(west, east)) <= high and max(min(north, south), min(west, east)) >= low:
        return False
    bright, dark = 0, 0
    for k in range(16):
        value = pixels[np.uint64(y + _RING_Y[k]), np.uint64(x + _RING_X[k])]
        bright |= (value > high) << k
        dark |= (value < low) << k
    return _has_arc_of_ten(bright) or _has_arc_of_ten(dark)


@inner
def _shi_tomasi(pixels: Image, x: int, y: int) -> float:
    """The smaller eigenvalue of the mean squared gradient over 5x5 pixels."""
    xx, xy, yy = 0, 0, 0
    for row in range(y - 2, y + 3):
        for column in range(x - 2, x + 3):
            r, c, one = np.uint64(row), np.uint64(column), np.uint64(1)
            gx = int(np.int64(pixels[r, c + one]) - np.int64(pixels[r, c - one]))
            gy = int(np.int64(pixels[r + one, c]) - np.int64(pixels[r - one, c]))
            xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
    return (xx + yy - math.sqrt((xx - yy) ** 2 + 4 * xy * xy)) / 200


@kernel
def _best_per_cell(pyramid: Pyramid, level: int, cell_px: int, taken: Matrix, threshold: int) -> IndexTable:
    pixels, usable, box = pyramid.pixels, pyramid.usable, pyramid.boxes[level]
    left, top, width, height = box[0], box[1], box[2], box[3]
    free = np.ones((height // cell_px + 1, width // cell_px + 1), np.bool_)
    for i in range(len(taken)):
        u, v = taken[i, 0] / (1 << level), taken[i, 1] / (1 << level)
        if 0 <= u < width and 0 <= v < height:
            free[int(v) // cell_px, int(u) // cell_px] = False
    corners, count = np.empty((free.size, 2), np.int64), 0
    for row in range(free.shape[0]):
        for column in range(free.shape[1]):
            if not free[row, column]:
                continue
            best = 1.0
            # The last row and column of a cell are left out, so that two cells do not share a corner.
            for v in range(max(row * cell_px, 7), min((row + 1) * cell_px - 1, height - 7)):
                for u in range(max(column * cell_px, 7), min((column + 1) * cell_px - 1, width - 7)):
                    if usable[top + v, left + u] and is_corner(pixels, left + u, top + v, threshold):
                        score = _shi_tomasi(pixels, left + u, top + v)
                        if score > best:
                            best, corners[count, 0], corners[count, 1] = score, u, v
            count += best > 1.0
    return corners[:count]


def spread_corners(pyramid: Pyramid, level: int, cells: int, threshold: int, taken: Array | None = None) -> Array:
    """The best corner in each of about `cells` grid cells that holds no `taken` pixel, in image pixels."""
    cell_px = max(6, round(math.sqrt(pyramid.boxes[level, 2:].prod() / cells)))
    taken = np.empty((0, 2)) if taken is None else taken
    return _best_per_cell(pyramid, level, cell_px, taken, threshold) * float(1 << level)
