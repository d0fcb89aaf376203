"""The lens models as kernels: from a ray (x, y, 1) to a pixel and back, with analytic Jacobians.

A lens is one flat vector, so that kernels take any model: model, fx, fy, cx, cy, the largest squared
ray radius at which the model holds, then eight distortion coefficients.
"""

import math

import numpy as np

from ptam_robot.kernels.arrays import Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel

MODELS = ("pinhole", "radtan", "fisheye", "fov", "davison")
_RADTAN, _FISHEYE, _FOV, _DAVISON = 1, 2, 3, 4
# Solvers work on the plane z = 1, which cannot hold rays near 90° off the axis.
_WIDEST_RAY_DEG = 80.0


def pack_lens(model: str, intrinsics: tuple[float, ...], distortion: tuple[float, ...]) -> Vector:
    lens = np.zeros(14)
    lens[0], lens[1:5], lens[5] = MODELS.index(model), intrinsics, np.inf
    lens[6 : 6 + len(distortion)] = distortion
    # A polynomial folds back beyond its calibrated field, which would put outside points in the image.
    radii = np.tan(np.radians(np.linspace(0, _WIDEST_RAY_DEG, 801)))
    slope = project_rays(lens, np.column_stack([radii, np.zeros_like(radii)]))[1][:, 0, 0]
    folded = np.flatnonzero(~(slope > 0))
    lens[5] = radii[max(folded[0] - 1, 0) if len(folded) else -1] ** 2
    return lens


@inner
def _radial(lens: Vector, r2: float) -> tuple[float, float]:
    """The factor on a ray at squared radius `r2`, and its derivative by `r2`."""
    model = int(lens[0])
    if model == _RADTAN:
        above = 1 + r2 * (lens[6] + r2 * (lens[7] + r2 * lens[10]))
        below = 1 + r2 * (lens[11] + r2 * (lens[12] + r2 * lens[13]))
        d_above = lens[6] + r2 * (2 * lens[7] + 3 * r2 * lens[10])
        d_below = lens[11] + r2 * (2 * lens[12] + 3 * r2 * lens[13])
        return above / below, (d_above * below - above * d_below) / below**2
    r = math.sqrt(max(r2, 1e-10))
    if model == _FISHEYE:  # Kannala and Brandt, as in OpenCV
        angle = math.atan(r)
        a2 = angle * angle
        bent = angle * (1 + a2 * (lens[6] + a2 * (lens[7] + a2 * (lens[8] + a2 * lens[9]))))
        slope = (1 + a2 * (3 * lens[6] + a2 * (5 * lens[7] + a2 * (7 * lens[8] + 9 * a2 * lens[9])))) / (1 + r2)
    elif model == _FOV and lens[6] != 0:  # Jia et al. 2016, eq. 3
        k = 2 * math.tan(lens[6] / 2)
        bent, slope = math.atan(k * r) / lens[6], k / (lens[6] * (1 + k * k * r2))
    else:
        return 1.0, 0.0
    return bent / r, (slope - bent / r) / (2 * r * r)


@inner
def to_pixel(lens: Vector, x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """u, v and the rows of d(u, v) / d(x, y). NaN where the model does not hold."""
    fx, fy, r2 = lens[1], lens[2], x * x + y * y
    if not r2 <= lens[5]:
        return np.nan, np.nan, np.nan, np.nan, np.nan, np.nan
    if int(lens[0]) == _DAVISON:  # Munguía and Grau 2012, eq. 2.29: its radius is in pixels
        factor = 1 / np.sqrt(1 + 2 * lens[6] * ((fx * x) ** 2 + (fy * y) ** 2))
        slope = -2 * lens[6] * factor**3
        by_x, by_y = slope * fx * fx * x, slope * fy * fy * y
    else:
        factor, slope = _radial(lens, r2)
        by_x, by_y = 2 * slope * x, 2 * slope * y
    xd, yd = factor * x, factor * y
    a, b, c, d = factor + x * by_x, x * by_y, y * by_x, factor + y * by_y
    if int(lens[0]) == _RADTAN:
        p1, p2 = lens[8], lens[9]
        xd += 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
        yd += 2 * p2 * x * y + p1 * (r2 + 2 * y * y)
        mixed = 2 * (p1 * x + p2 * y)
        a, b, c, d = a + 2 * p1 * y + 6 * p2 * x, b + mixed, c + mixed, d + 2 * p2 * x + 6 * p1 * y
    return fx * xd + lens[3], fy * yd + lens[4], fx * a, fx * b, fy * c, fy * d


@inner
def to_ray(lens: Vector, u: float, v: float) -> tuple[float, float]:
    """The inverse of `to_pixel` by Newton's method. NaN for a pixel that no ray reaches."""
    x, y, dx, dy = 0.0, 0.0, 0.0, 0.0
    for _ in range(40):
        pu, pv, a, b, c, d = to_pixel(lens, x + dx, y + dy)
        if math.isnan(pu):  # stepped out of the field
            dx, dy = dx / 2, dy / 2
            continue
        x, y, du, dv = x + dx, y + dy, u - pu, v - pv
        if du * du + dv * dv < 1e-14:
            return x, y
        determinant = a * d - b * c
        dx, dy = (d * du - b * dv) / determinant, (a * dv - c * du) / determinant
    return np.nan, np.nan


@kernel
def project_rays(lens: Vector, rays: Matrix) -> tuple[Matrix, Matrices]:
    pixels, J = np.empty((len(rays), 2)), np.empty((len(rays), 2, 2))
    for i in range(len(rays)):
        u, v, J[i, 0, 0], J[i, 0, 1], J[i, 1, 0], J[i, 1, 1] = to_pixel(lens, rays[i, 0], rays[i, 1])
        pixels[i, 0], pixels[i, 1] = u, v
    return pixels, J


@kernel
def unproject_pixels(lens: Vector, pixels: Matrix) -> Matrix:
    rays = np.empty((len(pixels), 2))
    for i in range(len(pixels)):
        rays[i, 0], rays[i, 1] = to_ray(lens, pixels[i, 0], pixels[i, 1])
    return rays


@kernel
def through_lens(old: Vector, new: Vector, rays: Matrix, weights: Matrices) -> tuple[Matrix, Matrices]:
    """The same pixels as a new lens sees them. Further columns of `rays` stay, and `weights` may be empty."""
    rays, weights = rays.copy(), weights.copy()
    for i in range(len(rays)):
        x, y = rays[i, 0], rays[i, 1]
        u, v, a, b, c, d = to_pixel(old, x, y)
        e, f, g, h = a, b, c, d
        for _ in range(3):  # Newton's method, from so near
            pu, pv, e, f, g, h = to_pixel(new, x, y)
            x, y = (
                x + (h * (u - pu) - f * (v - pv)) / (e * h - f * g),
                y + (e * (v - pv) - g * (u - pu)) / (e * h - f * g),
            )
        if math.isfinite(x + y):  # at the rim of its field, a lens may not reach the pixel
            rays[i, 0], rays[i, 1] = x, y
            for r in range(2 if len(weights) else 0):
                p, q = (weights[i, r, 0] * d - weights[i, r, 1] * c), (weights[i, r, 1] * a - weights[i, r, 0] * b)
                weights[i, r, 0], weights[i, r, 1] = (
                    (p * e + q * g) / (a * d - b * c),
                    (p * f + q * h) / (a * d - b * c),
                )
    return rays, weights
