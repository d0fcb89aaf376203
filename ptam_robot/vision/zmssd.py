"""The zero-mean sum of squared differences (ZMSSD) between an 8x8 template and an image (Jia et al. 2016, section 2.3).

With d as the 64 differences of their pixels, ZMSSD = Σd² - (Σd)² / 64. The image's grey levels are first centred on
zero, which keeps the sums accurate in single precision.
"""

import numpy as np

from ptam_robot.kernels.arrays import Array, Image
from ptam_robot.kernels.compiled import allocating, inner
from ptam_robot.kernels.simd import Lanes, load, store, total, zeros
from ptam_robot.vision.corners import corner_bits
from ptam_robot.vision.pyramid import Pyramid

# A search reaches at most this far, in pixels of its level, which bounds its time and the size of the workspace.
_MAX_RADIUS_PX = 24


@inner
def zmssd_at(pixels: Image, template: Array, left: int, top: int) -> float:
    """Return the ZMSSD between the template and the 8x8 pixels whose top left corner is (left, top)."""
    sums = squares = zeros()
    for row in range(8):
        difference = load(pixels, (top + row) * pixels.shape[1] + left) - load(template, 10 * row + 11) - 128
        sums, squares = sums + difference, squares + difference * difference
    return total(squares) - total(sums) ** 2 / 64


@allocating
def new_workspace() -> Array:
    """Allocate the `work` array of `score_window`, for the largest window.

    Its rows hold the window's pixels [0], the results [1:4], and the sums of eight pixels in a row [4] and of their
    squares [5].
    """
    return np.zeros((6, (2 * _MAX_RADIUS_PX + 10) ** 2 + 64), np.float32)


@inner
def _store_scores(work: Array, k: int, stride: int, cross: Lanes) -> None:
    """Store the results for the eight offsets from `k` on, given the sums `cross` of pixels times template."""
    size, sums, squares = work.shape[1], zeros(), zeros()
    for row in range(8):
        sums, squares = (
            sums + load(work, 4 * size + k + row * stride),
            squares + load(work, 5 * size + k + row * stride),
        )
    store(work, size + k, squares - sums * sums * (1 / 64) - cross * 2)
    store(work, 2 * size + k, sums)
    store(work, 3 * size + k, squares)


@inner
def _zmssd_window(work: Array, template: Array, stride: int, rows: int) -> None:
    """Compute the ZMSSD, less the template's energy, at each offset of the window in `work[0]`, into `work[1]`.

    Offsets run through the flattened window, so that every vector is full.
    """
    size = work.shape[1]
    for k in range(0, (rows + 7) * stride, 8):
        sums = squares = zeros()
        for column in range(8):
            value = load(work, k + column)
            sums, squares = sums + value, squares + value * value
        store(work, 4 * size + k, sums)
        store(work, 5 * size + k, squares)
    for k in range(0, rows * stride, 32):  # Four independent sums hide the latency of each addition.
        a = b = c = d = zeros()
        for row in range(8):
            for column in range(8):
                at, t = k + row * stride + column, template[0, row + 1, column + 1]
                a, b = a + load(work, at) * t, b + load(work, at + 8) * t
                c, d = c + load(work, at + 16) * t, d + load(work, at + 24) * t
        _store_scores(work, k, stride, a)
        _store_scores(work, k + 8, stride, b)
        _store_scores(work, k + 16, stride, c)
        _store_scores(work, k + 24, stride, d)


@inner
def _bounded_radius(reach: float) -> int:
    """Return a whole radius within the limit. Kernels check no index, so even a NaN must give a valid one."""
    return int(reach) + 1 if 0 <= reach < _MAX_RADIUS_PX else _MAX_RADIUS_PX


@inner
def score_window(
    pyramid: Pyramid, level: int, template: Array, u: float, v: float, reach_x: float, reach_y: float, work: Array
) -> tuple[int, int, int, int]:
    """Score the template at each offset within (reach_x, reach_y) pixels of the level from the image pixel (u, v).

    Return the left and top of the offsets, as coordinates of the template's pixel (3, 3) in `pyramid.pixels`, and their
    numbers of columns and rows. Offset (row, column) is at `row * (columns + 7) + column` in the rows of `work`: [1] is
    its ZMSSD less the template's energy, [2] is the sum of its pixels, and [3] is the sum of their squares.
    """
    pixels, box, size = pyramid.pixels, pyramid.boxes[level], 1 << level
    x, y = box[0] + int(u / size), box[1] + int(v / size)
    rx, ry = _bounded_radius(reach_x), _bounded_radius(reach_y)
    x0, x1 = max(x - rx, box[0] + 4), min(x + rx, box[0] + box[2] - 6)
    y0, y1 = max(y - ry, box[1] + 4), min(y + ry, box[1] + box[3] - 6)
    columns, rows = x1 - x0 + 1, y1 - y0 + 1
    stride = columns + 7
    for row in range(rows + 7):
        for column in range(0, stride, 8):  # Lanes that run past the row are overwritten by the next row.
            store(work, row * stride + column, load(pixels, (y0 - 3 + row) * pixels.shape[1] + x0 - 3 + column) - 128)
    _zmssd_window(work, template, stride, rows)
    return x0, y0, columns, rows


@inner
def search_window(
    pyramid: Pyramid,
    level: int,
    template: Array,
    u: float,
    v: float,
    rx: float,
    ry: float,
    fast_threshold: int,
    work: Array,
) -> tuple[float, float]:
    """Return the image pixel with the lowest ZMSSD within (rx, ry) pixels of the level from (u, v), or NaN if none.

    With a `fast_threshold` above zero, only FAST corners and the predicted pixel itself are candidates.
    """
    pixels, box, size = pyramid.pixels, pyramid.boxes[level], 1 << level
    x0, y0, columns, rows = score_window(pyramid, level, template, u, v, rx, ry, work)
    x, y, stride = box[0] + int(u / size), box[1] + int(v / size), columns + 7
    best, best_x, best_y = np.inf, np.nan, np.nan
    for row in range(rows):
        for column in range(columns):
            cx, cy, score = x0 + column, y0 + row, work[1, np.uint64(row * stride + column)]
            if score >= best or not pyramid.usable[cy, cx]:
                continue
            if fast_threshold == 0 or (cx == x and cy == y) or corner_bits(pixels, cx, cy, fast_threshold) & 1:
                best, best_x, best_y = score, cx, cy
    return (best_x - box[0] + 0.5) * size, (best_y - box[1] + 0.5) * size
