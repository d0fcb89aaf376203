"""Align a template to a fraction of a pixel, and say how sure that is."""

import math

import numpy as np

from ptam_robot.arrays import Array, Matrix, Vector
from ptam_robot.compiled import inner
from ptam_robot.geometry.lenses import to_pixel, to_ray
from ptam_robot.vision.patches import is_usable
from ptam_robot.vision.pyramid import Pyramid

# A match is never surer than this, in its level's pixels: patches change with the viewpoint.
_LEAST_SIGMA_PX = 0.15
# Neighbouring residuals are correlated, so 64 pixels count as fewer independent ones.
_INDEPENDENT_PIXELS = 12.0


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
