"""Warped 8x8 templates, ZMSSD search and sub-pixel refinement (Jia et al. 2016, 2.3).

A map point stores a larger patch, from which its template is cut for any view. That frees the
keyframes' images, and makes a saved map enough to track in.
"""

import math

import numpy as np

from ptam_robot.arrays import Array, Image, Images, Indices, Matrix, Vector
from ptam_robot.compiled import allocating, inner, kernel
from ptam_robot.geometry.lenses import to_pixel, to_ray
from ptam_robot.geometry.poses import carry
from ptam_robot.vision.corners import is_corner
from ptam_robot.vision.pyramid import Pyramid

PATCH_PX = 21
_MAX_RADIUS_PX = 24
Warp = tuple[float, float, float, float]  # the rows of a 2x2 matrix

# A match is never surer than this, in its level's pixels: patches change with the viewpoint.
_LEAST_SIGMA_PX = 0.15
# Neighbouring residuals are correlated, so 64 pixels count as fewer independent ones.
_INDEPENDENT_PIXELS = 12.0


@kernel
def cut_patches(pyramid: Pyramid, pixels: Matrix, levels: Indices) -> Images:
    patches = np.empty((len(pixels), PATCH_PX, PATCH_PX), np.uint8)
    for i in range(len(pixels)):
        box, size = pyramid.boxes[levels[i]], 1 << levels[i]
        u, v = round(pixels[i, 0] / size) - PATCH_PX // 2, round(pixels[i, 1] / size) - PATCH_PX // 2
        for row in range(PATCH_PX):
            y = box[1] + min(max(v + row, 0), box[3] - 1)
            for column in range(PATCH_PX):
                patches[i, row, column] = pyramid.pixels[y, box[0] + min(max(u + column, 0), box[2] - 1)]
    return patches


@inner
def view_of(
    lens: Vector, T: Matrix, x: float, y: float, rho: float, slope_x: float, slope_y: float
) -> tuple[float, float, float, float, Warp]:
    """How the point (x, y, 1) / rho of an anchor frame looks through `T`; NaN if it is behind the camera.

    Returns its pixel, that pixel's derivative by rho, and the affine map from anchor pixels to these.
    The slopes are those of log(rho) along x and y, which tilt the patch.
    """
    qx, qy, qz = carry(T, x, y, rho)
    w = 1 / qz if qz > 1e-3 else np.nan
    px, py = qx * w, qy * w
    u, v, a, b, c, d = to_pixel(lens, px, py)
    ex, ey = (T[0, 3] - px * T[2, 3]) * w, (T[1, 3] - py * T[2, 3]) * w
    m00 = (T[0, 0] - px * T[2, 0]) * w + ex * rho * slope_x
    m01 = (T[0, 1] - px * T[2, 1]) * w + ex * rho * slope_y
    m10 = (T[1, 0] - py * T[2, 0]) * w + ey * rho * slope_x
    m11 = (T[1, 1] - py * T[2, 1]) * w + ey * rho * slope_y
    _, _, e, f, g, h = to_pixel(lens, x, y)
    k = 1 / (e * h - f * g)
    n00, n01, n10, n11 = m00 * h - m01 * g, m01 * e - m00 * f, m10 * h - m11 * g, m11 * e - m10 * f
    warp = (k * (a * n00 + b * n10), k * (a * n01 + b * n11), k * (c * n00 + d * n10), k * (c * n01 + d * n11))
    return u, v, a * ex + b * ey, c * ex + d * ey, warp


@inner
def search_level(warp: Warp, source_level: int) -> int:
    """The level at which a patch looks most like its stored size, or -1 if none will do."""
    area = (warp[0] * warp[3] - warp[1] * warp[2]) * (1 << 2 * source_level)
    level = 0
    while area > 2.5 and level < 3:
        area, level = area / 4, level + 1
    return level if 0.3 < area < 4 else -1


@inner
def is_usable(pyramid: Pyramid, level: int, u: float, v: float) -> bool:
    """Whether a patch around this image pixel can be read at this level."""
    x, y, boxes = u / (1 << level) + 0.5, v / (1 << level) + 0.5, pyramid.boxes
    if not (0 <= x < boxes[level, 2] and 0 <= y < boxes[level, 3]):
        return False
    return pyramid.usable[boxes[level, 1] + int(y), boxes[level, 0] + int(x)] != 0


@allocating
def new_template() -> Array:
    """10x10 each: the zero-mean template with a border, its two gradients, and room to work."""
    return np.zeros((4, 10, 10), np.float32)


@inner
def warp_template(patch: Image, warp: Warp, levels_up: int, template: Array) -> bool:
    """Fill `template[0]` with the patch as seen `levels_up` above its own level."""
    k = 2.0**levels_up / (warp[0] * warp[3] - warp[1] * warp[2])
    a, b, c, d = k * warp[3], -k * warp[1], -k * warp[2], k * warp[0]
    centre = PATCH_PX // 2
    if not 3.5 * max(abs(a) + abs(b), abs(c) + abs(d)) <= centre:
        return False
    last, one = 2 * centre - 1e-3, np.uint64(1)
    for row in range(10):
        for column in range(10):
            x = min(max(centre + a * (column - 4.5) + b * (row - 4.5), 0.0), last)
            y = min(max(centre + c * (column - 4.5) + d * (row - 4.5), 0.0), last)
            ix, iy = np.uint64(np.int64(x)), np.uint64(np.int64(y))
            fx, fy = x - np.int64(x), y - np.int64(y)
            upper = (1 - fx) * patch[iy, ix] + fx * patch[iy, ix + one]
            lower = (1 - fx) * patch[iy + one, ix] + fx * patch[iy + one, ix + one]
            template[0, row, column] = upper + fy * (lower - upper)
    mean = np.float32(0)
    for row in range(1, 9):
        for column in range(1, 9):
            mean += template[0, row, column]
    for row in range(10):
        for column in range(10):
            template[0, row, column] -= mean / 64
    return True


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


@inner
def _gradients(template: Array) -> tuple[float, float, float, float]:
    """Fill in the gradients, less what brightness and contrast can explain. Returns Σt² and Σ g gᵀ."""
    energy, mean_x, mean_y, along_x, along_y = 1e-6, 0.0, 0.0, 0.0, 0.0
    for r in range(1, 9):
        for c in range(1, 9):
            t = template[0, r, c]
            gx = 0.5 * (template[0, r, c + 1] - template[0, r, c - 1])
            gy = 0.5 * (template[0, r + 1, c] - template[0, r - 1, c])
            template[1, r, c], template[2, r, c] = gx, gy
            energy, mean_x, mean_y = energy + t * t, mean_x + gx / 64, mean_y + gy / 64
            along_x, along_y = along_x + gx * t, along_y + gy * t
    xx, xy, yy = 1e-3, 0.0, 1e-3
    along_x, along_y = along_x / energy, along_y / energy
    for r in range(1, 9):
        for c in range(1, 9):
            gx = template[1, r, c] - mean_x - along_x * template[0, r, c]
            gy = template[2, r, c] - mean_y - along_y * template[0, r, c]
            template[1, r, c], template[2, r, c] = gx, gy
            xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
    return energy, xx, xy, yy


@inner
def refine(pyramid: Pyramid, level: int, template: Array, u: float, v: float, ray: Vector, weight: Matrix) -> float:
    """Align the template to sub-pixel accuracy from image pixel (u, v), and return the correlation.

    Fills in the `ray`, and the `weight` that turns a ray's error into standard deviations. That weight
    follows the template's gradients, so that an edge constrains only across itself.
    """
    pixels, box, size = pyramid.pixels, pyramid.boxes[level], 1 << level
    energy, xx, xy, yy = _gradients(template)
    determinant, one = xx * yy - xy * xy, np.uint64(1)
    start_u, start_v, correlation = u, v, 0.0
    for iteration in range(9):
        if iteration == 8 or not is_usable(pyramid, level, u, v):
            return 0.0
        x, y = box[0] + u / size - 3.5, box[1] + v / size - 3.5
        fx, fy = np.float32(x - int(x)), np.float32(y - int(y))
        total = squares = cross = along_x = along_y = np.float32(0)
        for r in range(8):
            iy = np.uint64(int(y) + r)
            for c in range(8):
                ix = np.uint64(int(x) + c)
                a, b = np.float32(pixels[iy, ix]), np.float32(pixels[iy, ix + one])
                e, f = np.float32(pixels[iy + one, ix]), np.float32(pixels[iy + one, ix + one])
                upper, lower = a + fx * (b - a), e + fx * (f - e)
                value = upper + fy * (lower - upper) - np.float32(128)
                total, squares = total + value, squares + value * value
                cross += value * template[0, r + 1, c + 1]
                along_x += value * template[1, r + 1, c + 1]
                along_y += value * template[2, r + 1, c + 1]
        gain = math.sqrt(energy / max(float(squares - total * total / 64), 1e-6))
        correlation = float(cross) * gain / energy
        if not (0.33 < gain < 3 and correlation > 0.3):
            return 0.0
        damping = gain / determinant * (1.0 if iteration < 2 else 0.6)  # sharp patches overshoot
        dx, dy = damping * float(yy * along_x - xy * along_y), damping * float(xx * along_y - xy * along_x)
        u, v = u - dx * size, v - dy * size
        if max(abs(u - start_u), abs(v - start_v)) > 2 * size:
            return 0.0
        if dx * dx + dy * dy < 0.03**2:
            break
    ray[0], ray[1] = to_ray(pyramid.lens, u, v)
    noise = (2 * energy * (1 - min(correlation, 1.0)) + 64) / _INDEPENDENT_PIXELS / determinant
    floor = _LEAST_SIGMA_PX**2
    # The inverse Cholesky factor of the pixel covariance, carried through the lens.
    l00 = math.sqrt(noise * yy + floor)
    l10 = -noise * xy / l00
    l11 = math.sqrt(noise * xx + floor - l10 * l10)
    _, _, j00, j01, j10, j11 = to_pixel(pyramid.lens, ray[0], ray[1])
    weight[0, 0], weight[0, 1] = j00 / (l00 * size), j01 / (l00 * size)
    weight[1, 0], weight[1, 1] = ((j10 / size - l10 * weight[0, 0]) / l11, (j11 / size - l10 * weight[0, 1]) / l11)
    return 0.0 if math.isnan(ray[0]) else correlation
