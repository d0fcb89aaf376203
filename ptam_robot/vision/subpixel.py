"""Align a template to a fraction of a pixel, and say how sure that is."""

import math

from ptam_robot.geometry.lenses import to_pixel, to_ray
from ptam_robot.kernels.arrays import Array, Image, Matrix, Vector
from ptam_robot.kernels.compiled import inner
from ptam_robot.kernels.simd import Lanes, load, store, total, zeros
from ptam_robot.vision.patches import is_usable
from ptam_robot.vision.pyramid import Pyramid

# A match is never surer than this, in its level's pixels: patches change with the viewpoint.
_LEAST_SIGMA_PX = 0.15
# Neighbouring residuals are correlated, so 64 pixels count as fewer independent ones.
_INDEPENDENT_PIXELS = 12.0
_ROUNDING = 1 + 1e-6  # of sums in single precision, which must not make a perfect edge's determinant negative


@inner
def _gradients(template: Array) -> tuple[float, float, float, float]:
    """Fill in the gradients, less what brightness and contrast can explain. Returns Σt² and Σ g gᵀ."""
    squares = sum_x = sum_y = with_x = with_y = zeros()
    for at in range(11, 90, 10):
        t = load(template, at)
        gx, gy = (
            (load(template, at + 1) - load(template, at - 1)) * 0.5,
            (load(template, at + 10) - load(template, at - 10)) * 0.5,
        )
        store(template, 100 + at, gx)
        store(template, 200 + at, gy)
        squares, sum_x, sum_y, with_x, with_y = (
            squares + t * t,
            sum_x + gx,
            sum_y + gy,
            with_x + gx * t,
            with_y + gy * t,
        )
    energy, mean_x, mean_y = total(squares) + 1e-6, total(sum_x) / 64, total(sum_y) / 64
    along_x, along_y = total(with_x) / energy, total(with_y) / energy
    xx = xy = yy = zeros()
    for at in range(11, 90, 10):
        t = load(template, at)
        gx, gy = load(template, 100 + at) - mean_x - t * along_x, load(template, 200 + at) - mean_y - t * along_y
        store(template, 100 + at, gx)
        store(template, 200 + at, gy)
        xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
    return energy, total(xx) * _ROUNDING + 1e-3, total(xy), total(yy) * _ROUNDING + 1e-3


@inner
def row_between(pixels: Image, at: int, share: float) -> Lanes:
    """Eight pixels from this flat index on, this share of a pixel to the right."""
    left = load(pixels, at)
    return left + (load(pixels, at + 1) - left) * share


@inner
def refine(pyramid: Pyramid, level: int, template: Array, u: float, v: float, ray: Vector, weight: Matrix) -> float:
    """Align the template to sub-pixel accuracy from image pixel (u, v), and return the correlation.

    Fills in the `ray`, and the `weight` that turns a ray's error into standard deviations. That weight
    follows the template's gradients, so that an edge constrains only across itself.
    """
    pixels, box, size = pyramid.pixels, pyramid.boxes[level], 1 << level
    energy, xx, xy, yy = _gradients(template)
    determinant, stride = xx * yy - xy * xy, pixels.shape[1]
    start_u, start_v, correlation = u, v, 0.0
    for iteration in range(9):
        if iteration == 8 or not is_usable(pyramid, level, u, v):
            return 0.0
        x, y = box[0] + u / size - 3.5, box[1] + v / size - 3.5
        at, fx, fy = int(y) * stride + int(x), x - int(x), y - int(y)
        sums = squares = cross = with_x = with_y = zeros()
        upper = row_between(pixels, at, fx) - 128
        for row in range(1, 9):
            lower = row_between(pixels, at + row * stride, fx) - 128
            value, upper = upper + (lower - upper) * fy, lower
            sums, squares, cross = sums + value, squares + value * value, cross + value * load(template, 10 * row + 1)
            with_x, with_y = (
                with_x + value * load(template, 10 * row + 101),
                with_y + value * load(template, 10 * row + 201),
            )
        gain = math.sqrt(energy / max(total(squares) - total(sums) ** 2 / 64, 1e-6))
        correlation, along_x, along_y = total(cross) * gain / energy, total(with_x), total(with_y)
        if not (0.33 < gain < 3 and correlation > 0.3):
            return 0.0
        damping = gain / determinant * (1.0 if iteration < 2 else 0.6)  # sharp patches overshoot
        dx, dy = damping * (yy * along_x - xy * along_y), damping * (xx * along_y - xy * along_x)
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
