"""Aligning a template with an image to a fraction of a pixel, and estimating the uncertainty of the result."""

import math

from ptam_robot.geometry.lenses import to_pixel, to_ray
from ptam_robot.kernels.arrays import Array, Image, Matrix, Vector
from ptam_robot.kernels.compiled import inner
from ptam_robot.kernels.simd import Lanes, load, store, total, zeros
from ptam_robot.vision.patches import is_usable
from ptam_robot.vision.pyramid import Pyramid

# A match's standard deviation is at least this, in pixels of its level, because patches change with the viewpoint.
_MIN_SIGMA_PX = 0.15
# Neighbouring residuals are correlated, so 64 pixels count as fewer independent ones.
_INDEPENDENT_PIXELS = 12.0
# The sum of squared residuals gets one grey level of noise for each pixel, so that no fit counts as exact.
_NOISE_FLOOR_GREY2 = 64
# The Hessian's diagonal is raised by this factor, so that single-precision rounding cannot make the determinant of a
# perfect edge negative.
_ROUNDING_MARGIN = 1 + 1e-6
# An alignment that has not converged after this many iterations fails.
_MAX_ITERATIONS = 8
# It has converged at a step this small, in pixels of its level, which is well below a match's standard deviation.
_CONVERGED_STEP_PX = 0.03
# Sharp patches overshoot, so after the first iterations only a share of each step is taken.
_UNDAMPED_ITERATIONS = 2
_DAMPED_STEP_SHARE = 0.6
# An alignment is abandoned as a wrong match if contrast differs threefold, or if the correlation is this weak.
_MIN_GAIN = 0.33
_MAX_GAIN = 3
_MIN_CORRELATION = 0.3
# It is also abandoned if it moves this far, in pixels of its level, since it may be sliding to another feature.
_MAX_SHIFT_PX = 2


@inner
def _gradients(template: Array) -> tuple[float, float, float, float]:
    """Fill in the template's gradients g, less the part that a change of brightness or contrast can explain.

    Return the template's energy Σt², and the xx, xy and yy entries of the Hessian Σ g gᵀ.
    """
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
    return energy, total(xx) * _ROUNDING_MARGIN + 1e-3, total(xy), total(yy) * _ROUNDING_MARGIN + 1e-3


@inner
def interpolate_row(pixels: Image, at: int, share: float) -> Lanes:
    """Interpolate eight pixels from the flat index `at` on, shifted to the right by `share` of a pixel."""
    left = load(pixels, at)
    return left + (load(pixels, at + 1) - left) * share


@inner
def refine(pyramid: Pyramid, level: int, template: Array, u: float, v: float, ray: Vector, weight: Matrix) -> float:
    """Align the template on `level`, starting at the image pixel (u, v). Return the correlation, or zero on failure.

    Fill in the match's `ray`, and the 2x2 `weight` that turns the ray's error into standard deviations. That weight
    follows the template's gradients, so that an edge constrains the match only across itself.
    """
    pixels, box, size = pyramid.pixels, pyramid.boxes[level], 1 << level
    energy, xx, xy, yy = _gradients(template)
    determinant, stride = xx * yy - xy * xy, pixels.shape[1]
    start_u, start_v, correlation = u, v, 0.0
    for iteration in range(_MAX_ITERATIONS + 1):
        if iteration == _MAX_ITERATIONS or not is_usable(pyramid, level, u, v):
            return 0.0
        x, y = box[0] + u / size - 3.5, box[1] + v / size - 3.5
        at, fx, fy = int(y) * stride + int(x), x - int(x), y - int(y)
        sums = squares = cross = with_x = with_y = zeros()
        upper = interpolate_row(pixels, at, fx) - 128
        for row in range(1, 9):
            lower = interpolate_row(pixels, at + row * stride, fx) - 128
            value, upper = upper + (lower - upper) * fy, lower
            sums, squares, cross = sums + value, squares + value * value, cross + value * load(template, 10 * row + 1)
            with_x, with_y = (
                with_x + value * load(template, 10 * row + 101),
                with_y + value * load(template, 10 * row + 201),
            )
        gain = math.sqrt(energy / max(total(squares) - total(sums) ** 2 / 64, 1e-6))
        correlation, along_x, along_y = total(cross) * gain / energy, total(with_x), total(with_y)
        if not (_MIN_GAIN < gain < _MAX_GAIN and correlation > _MIN_CORRELATION):
            return 0.0
        damping = gain / determinant * (1.0 if iteration < _UNDAMPED_ITERATIONS else _DAMPED_STEP_SHARE)
        dx, dy = damping * (yy * along_x - xy * along_y), damping * (xx * along_y - xy * along_x)
        u, v = u - dx * size, v - dy * size
        if max(abs(u - start_u), abs(v - start_v)) > _MAX_SHIFT_PX * size:
            return 0.0
        if dx * dx + dy * dy < _CONVERGED_STEP_PX**2:
            break
    ray[0], ray[1] = to_ray(pyramid.lens, u, v)
    # The pixel's covariance is the residuals' variance times the inverse Hessian, plus a floor. The sum of squared
    # residuals is 2 Σt² (1 - correlation).
    noise = (2 * energy * (1 - min(correlation, 1.0)) + _NOISE_FLOOR_GREY2) / _INDEPENDENT_PIXELS / determinant
    floor = _MIN_SIGMA_PX**2
    # The weight is L⁻¹ J / size, where L is the Cholesky factor of that covariance and J is the lens's Jacobian.
    l00 = math.sqrt(noise * yy + floor)
    l10 = -noise * xy / l00
    l11 = math.sqrt(noise * xx + floor - l10 * l10)
    _, _, j00, j01, j10, j11 = to_pixel(pyramid.lens, ray[0], ray[1])
    weight[0, 0], weight[0, 1] = j00 / (l00 * size), j01 / (l00 * size)
    weight[1, 0], weight[1, 1] = ((j10 / size - l10 * weight[0, 0]) / l11, (j11 / size - l10 * weight[0, 1]) / l11)
    return 0.0 if math.isnan(ray[0]) else correlation
