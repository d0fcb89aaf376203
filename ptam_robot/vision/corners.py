"""FAST-10 corners, ranked by their Shi-Tomasi score (Jia et al. 2016, sections 2.3 and 2.4).

OpenCV's detector is not used because it is FAST-9, and holds the GIL while it makes an object for each corner.
"""

import math

import numpy as np

from ptam_robot.kernels.arrays import Array, Image, IndexTable, Matrix
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.kernels.simd import contrast_bits, load, lowest_bit, total, zeros
from ptam_robot.vision.pyramid import Pyramid

# A corner's Shi-Tomasi score, in squared grey levels a pixel, must exceed this, or it is too faint to be located.
_MIN_SCORE = 1.0
# Corners keep this far from a level's edges, so that the FAST ring, the score's window and a template all fit inside.
_BORDER_PX = 7
# Cells are at least this wide, so that a small level does not yield corners whose templates are nearly the same.
_MIN_CELL_PX = 6
# This mask keeps the five lanes of a vector that lie in the score's window.
_FIRST_FIVE_LANES = np.array([1, 1, 1, 1, 1, 0, 0, 0], np.float32)
_NO_PIXELS = np.empty((0, 2))


@inner
def _five_in_a_row(a: int, b: int, c: int, d: int, e: int, f: int, g: int, h: int) -> int:
    """Return the bits that are set in five consecutive words of this ring of eight."""
    ab, cd, ef, gh = a & b, c & d, e & f, g & h
    return ab & cd & (h | e) | cd & ef & (b | g) | ef & gh & (d | a) | gh & ab & (f | c)


@inner
def _quarter(pixels: Image, at: int, ahead: int, aside: int, threshold: int) -> tuple[int, int, int, int]:
    """Return `contrast_bits` for a quarter of the FAST ring around the flat index `at`.

    Its four pixels run from three steps `ahead` towards three steps `aside`, both of which are offsets of the flat
    index.
    """
    return (
        contrast_bits(pixels, at, at + 3 * ahead, threshold),
        contrast_bits(pixels, at, at + 3 * ahead + aside, threshold),
        contrast_bits(pixels, at, at + 2 * ahead + 2 * aside, threshold),
        contrast_bits(pixels, at, at + ahead + 3 * aside, threshold),
    )


@inner
def corner_bits(pixels: Image, x: int, y: int, threshold: int) -> int:
    """Test the 32 pixels from (x, y) to the right, and set bit i if pixel (x + i, y) is a FAST-10 corner.

    At a corner, ten consecutive pixels of the ring of 16 are all brighter, or all darker, by more than `threshold`.
    """
    down = pixels.shape[1]
    a, b, c, d = _quarter(pixels, y * down + x, -down, 1, threshold)
    e, f, g, h = _quarter(pixels, y * down + x, 1, down, threshold)
    i, j, k, m = _quarter(pixels, y * down + x, down, -1, threshold)
    n, o, p, q = _quarter(pixels, y * down + x, -1, -down, threshold)
    # Ten pixels in a row are five pairs in a row, starting at either an even or an odd pixel of the ring.
    arcs = _five_in_a_row(a & b, c & d, e & f, g & h, i & j, k & m, n & o, p & q)
    arcs |= _five_in_a_row(b & c, d & e, f & g, h & i, j & k, m & n, o & p, q & a)
    return (arcs | arcs >> 32) & 0xFFFFFFFF


@inner
def _shi_tomasi(pixels: Image, x: int, y: int) -> float:
    """Return the smaller eigenvalue of the gradient's mean outer product over the 5x5 pixels around (x, y)."""
    down, five = pixels.shape[1], load(_FIRST_FIVE_LANES, 0)
    sum_xx = sum_xy = sum_yy = zeros()
    for row in range(y - 2, y + 3):
        at = row * down + x - 2
        gx, gy = load(pixels, at + 1) - load(pixels, at - 1), load(pixels, at + down) - load(pixels, at - down)
        sum_xx, sum_xy, sum_yy = sum_xx + gx * gx, sum_xy + gx * gy, sum_yy + gy * gy
    xx, xy, yy = total(sum_xx * five), total(sum_xy * five), total(sum_yy * five)
    # The divisor is 2 from the eigenvalue's formula, times 25 pixels, times 4 as the differences span two pixels.
    return (xx + yy - math.sqrt((xx - yy) ** 2 + 4 * xy * xy)) / 200


@kernel
def _best_per_cell(
    pyramid: Pyramid, level: int, cell_px: int, taken: Matrix, threshold: int, enough: float
) -> IndexTable:
    """Return the highest-scoring corner of each cell that holds no `taken` pixel, in pixels of the level.

    A cell is searched no further than the row in which a corner scores more than `enough`.
    """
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
            best = _MIN_SCORE
            # The last row and column of a cell are left out, so that two cells do not share a corner.
            end = min((column + 1) * cell_px - 1, width - _BORDER_PX)
            for v in range(max(row * cell_px, _BORDER_PX), min((row + 1) * cell_px - 1, height - _BORDER_PX)):
                for start in range(max(column * cell_px, _BORDER_PX), end, 32):
                    bits = corner_bits(pixels, left + start, top + v, threshold) & (1 << min(end - start, 32)) - 1
                    while bits:
                        u, bits = start + lowest_bit(bits), bits & bits - 1
                        score = _shi_tomasi(pixels, left + u, top + v)
                        if score > best and usable[top + v, left + u]:
                            best, corners[count, 0], corners[count, 1] = score, u, v
                if best > enough:
                    break
            count += best > _MIN_SCORE
    return corners[:count]


def spread_corners(pyramid: Pyramid, level: int, cells: int, threshold: int, taken: Array | None = None) -> Array:
    """Find the best corner in each cell of a grid of about `cells` cells on one level, in full-size image pixels.

    `threshold` is FAST's contrast in grey levels. Cells that hold one of the image pixels `taken` are skipped.
    """
    taken = _NO_PIXELS if taken is None else taken
    return _best_per_cell(pyramid, level, _cell_px(pyramid, level, cells), taken, threshold, np.inf) * float(1 << level)


def count_corners(pyramid: Pyramid, level: int, cells: int, threshold: int) -> int:
    """Return how many corners `spread_corners` would find, without the time that it takes to choose the best."""
    return len(_best_per_cell(pyramid, level, _cell_px(pyramid, level, cells), _NO_PIXELS, threshold, _MIN_SCORE))


def _cell_px(pyramid: Pyramid, level: int, cells: int) -> int:
    _, _, width, height = pyramid.boxes[level].tolist()
    return max(_MIN_CELL_PX, round(math.sqrt(width * height / cells)))
