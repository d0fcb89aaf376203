"""The zero-mean sum of squared differences, at one place or over a window (Jia et al. 2016, 2.3)."""

import numpy as np

from ptam_robot.arrays import Array, Image
from ptam_robot.compiled import allocating, inner
from ptam_robot.vision.corners import is_corner
from ptam_robot.vision.pyramid import Pyramid

_MAX_RADIUS_PX = 24


@inner
def zmssd_at(pixels: Image, template: Array, left: int, top: int) -> float:
    total, squares = np.float32(0), np.float32(0)
    for row in range(8):
        for column in range(8):
            value = np.float32(pixels[np.uint64(top + row), np.uint64(left + column)])
            difference = value - template[0, row + 1, column + 1]
            total, squares = total + difference, squares + difference * difference
    return float(squares - total * total / 64)


@allocating
def new_workspace() -> Array:
    return np.zeros((6, (2 * _MAX_RADIUS_PX + 10) ** 2), np.float32)


@inner
def _zmssd_window(work: Array, template: Array, stride: int, rows: int) -> None:
    """ZMSSD, less the template's own energy, at each offset of the window in `work[0]`, into `work[1]`.

    Offsets run through the flattened window, so that every loop is long enough to vectorise.
    """
    window, score, sums, squares, row_sums, row_squares = work[0], work[1], work[2], work[3], work[4], work[5]
    zero = np.float32(0)
    for k in range((rows + 7) * stride):
        total, energy = zero, zero
        for column in range(8):
            total += window[k + column]
            energy += window[k + column] ** 2
        row_sums[k], row_squares[k] = total, energy
    count = rows * stride
    for k in range(count):
        score[k], sums[k], squares[k] = zero, zero, zero
    for row in range(8):
        t, offset = template[0, row + 1], row * stride
        t0, t1, t2, t3, t4, t5, t6, t7 = t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8]
        w, more_sums, more_squares = window[offset:], row_sums[offset:], row_squares[offset:]
        for k in range(count):
            first = t0 * w[k] + t1 * w[k + 1] + t2 * w[k + 2] + t3 * w[k + 3]
            score[k] += first + t4 * w[k + 4] + t5 * w[k + 5] + t6 * w[k + 6] + t7 * w[k + 7]
        for k in range(count):
            sums[k] += more_sums[k]
            squares[k] += more_squares[k]
    for k in range(count):
        score[k] = squares[k] - sums[k] * sums[k] * np.float32(1 / 64) - np.float32(2) * score[k]


@inner
def _bounded(reach: float) -> int:
    """Kernels check no index, so not even a NaN may size a window wrongly."""
    return int(reach) + 1 if 0 <= reach < _MAX_RADIUS_PX else _MAX_RADIUS_PX


@inner
def score_window(
    pyramid: Pyramid, level: int, template: Array, u: float, v: float, reach_x: float, reach_y: float, work: Array
) -> tuple[int, int, int, int]:
    """Score the offsets within this reach, in level pixels, of (u, v). Returns their left, top, columns and rows.

    Offset (row, column) is at `row * (columns + 7) + column` in the rows of `work`: [1] is its ZMSSD less the
    template's energy, [2] the sum of its pixels and [3] of their squares.
    """
    pixels, box, size = pyramid.pixels, pyramid.boxes[level], 1 << level
    x, y = box[0] + int(u / size), box[1] + int(v / size)
    rx, ry = _bounded(reach_x), _bounded(reach_y)
    x0, x1 = max(x - rx, box[0] + 4), min(x + rx, box[0] + box[2] - 6)
    y0, y1 = max(y - ry, box[1] + 4), min(y + ry, box[1] + box[3] - 6)
    columns, rows = x1 - x0 + 1, y1 - y0 + 1
    stride = columns + 7
    for row in range(rows + 7):
        source, target = pixels[y0 - 3 + row, x0 - 3 :], work[0, row * stride :]
        for column in range(stride):
            target[column] = np.float32(source[column]) - np.float32(128)
    _zmssd_window(work, template, stride, rows)
    return x0, y0, columns, rows


@inner
def search_window(
    pyramid: Pyramid, level: int, template: Array, u: float, v: float, rx: float, ry: float, fast: int, work: Array
) -> tuple[float, float]:
    """The image pixel of least ZMSSD within (rx, ry) level pixels of (u, v), or NaN.

    With a `fast` threshold above zero, only FAST corners and the prediction itself are candidates.
    """
    pixels, box, size = pyramid.pixels, pyramid.boxes[level], 1 << level
    x0, y0, columns, rows = score_window(pyramid, level, template, u, v, rx, ry, work)
    x, y, stride = box[0] + int(u / size), box[1] + int(v / size), columns + 7
    best, best_x, best_y = np.inf, np.nan, np.nan
    for row in range(rows):
        scores, cy = work[1, row * stride :], y0 + row
        for column in range(columns):
            cx = x0 + column
            if scores[column] >= best or not pyramid.usable[cy, cx]:
                continue
            if fast == 0 or (cx == x and cy == y) or is_corner(pixels, cx, cy, fast):
                best, best_x, best_y = scores[column], cx, cy
    return (best_x - box[0] + 0.5) * size, (best_y - box[1] + 0.5) * size
