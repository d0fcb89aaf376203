"""The lens models as kernels, which map a ray (x, y, 1) to a pixel and back, with analytic Jacobians.

A lens is one flat vector, so that the same kernels serve every model. It holds the model's index [0], fx, fy, cx and cy
[1:5], the largest squared ray radius at which the model holds [5], and eight distortion coefficients in OpenCV's order
[6:14]. The rest describes the rolling shutter of one frame, and `shutter` explains it.
"""

import math

import numpy as np

from ptam_robot.geometry.shutter import LENS_LENGTH, ROLLING, through_shutter
from ptam_robot.kernels.arrays import Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel

MODELS = ("pinhole", "radtan", "fisheye", "fov", "davison")
# These are indices into MODELS, which is how a lens vector names its model.
_RADTAN = 1
_FISHEYE = 2
_FOV = 3
_DAVISON = 4
# Solvers work on the plane z = 1, which cannot hold rays near 90° off the axis.
_MAX_RAY_ANGLE_DEG = 80.0
# The edge of a model's valid field is searched for in steps of a tenth of a degree, up to that angle.
_FIELD_SAMPLES = 801
# Unprojection starts on the optical axis and halves any step that leaves the field, so it may need many iterations.
_MAX_UNPROJECT_ITERATIONS = 40
# It stops at this squared error, a ten-millionth of a pixel, which is negligible beside any measurement's noise.
_UNPROJECT_TOLERANCE_PX2 = 1e-14
# A refined lens is close to the old one, so Newton's method needs few iterations from the old ray. It stops at this
# squared error, after which one more step leaves far less.
_LENS_CHANGE_ITERATIONS = 5
_LENS_CHANGE_TOLERANCE_PX2 = 1e-4


def pack_lens(model: str, intrinsics: tuple[float, ...], distortion: tuple[float, ...]) -> Vector:
    """Build the lens vector for a calibration, and find the field within which its model holds."""
    lens = np.zeros(LENS_LENGTH)
    lens[0] = MODELS.index(model)
    lens[1:5] = intrinsics
    lens[5] = np.inf
    lens[6 : 6 + len(distortion)] = distortion
    # A polynomial folds back beyond its calibrated field, which would put outside points in the image.
    radii = np.tan(np.radians(np.linspace(0, _MAX_RAY_ANGLE_DEG, _FIELD_SAMPLES)))
    slope = project_rays(lens, np.column_stack([radii, np.zeros_like(radii)]))[1][:, 0, 0]
    folded = np.flatnonzero(~(slope > 0))
    last_valid = max(folded[0] - 1, 0) if len(folded) else -1
    lens[5] = radii[last_valid] ** 2
    return lens


@inner
def _radial(lens: Vector, r2: float) -> tuple[float, float]:
    """Return the radial distortion factor for a ray at squared radius `r2`, and its derivative with respect to `r2`."""
    model = int(lens[0])
    if model == _RADTAN:
        numerator = 1 + r2 * (lens[6] + r2 * (lens[7] + r2 * lens[10]))
        denominator = 1 + r2 * (lens[11] + r2 * (lens[12] + r2 * lens[13]))
        d_numerator = lens[6] + r2 * (2 * lens[7] + 3 * r2 * lens[10])
        d_denominator = lens[11] + r2 * (2 * lens[12] + 3 * r2 * lens[13])
        return numerator / denominator, (d_numerator * denominator - numerator * d_denominator) / denominator**2
    r = math.sqrt(max(r2, 1e-10))
    if model == _FISHEYE:  # Kannala and Brandt, as in OpenCV
        angle = math.atan(r)
        a2 = angle * angle
        distorted = angle * (1 + a2 * (lens[6] + a2 * (lens[7] + a2 * (lens[8] + a2 * lens[9]))))
        slope = (1 + a2 * (3 * lens[6] + a2 * (5 * lens[7] + a2 * (7 * lens[8] + 9 * a2 * lens[9])))) / (1 + r2)
    elif model == _FOV and lens[6] != 0:  # Jia et al. 2016, eq. 3
        k = 2 * math.tan(lens[6] / 2)
        distorted, slope = math.atan(k * r) / lens[6], k / (lens[6] * (1 + k * k * r2))
    else:
        return 1.0, 0.0
    return distorted / r, (slope - distorted / r) / (2 * r * r)


@inner
def to_pixel(lens: Vector, x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """Project a ray. Return u, v and the Jacobian d(u, v) / d(x, y) row by row, or NaN outside the lens's field."""
    fx, fy, r2 = lens[1], lens[2], x * x + y * y
    if not r2 <= lens[5]:
        return np.nan, np.nan, np.nan, np.nan, np.nan, np.nan
    if int(lens[0]) == _DAVISON:  # Munguía and Grau 2012, eq. 2.29, whose radius is in pixels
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
    pixel = fx * xd + lens[3], fy * yd + lens[4], fx * a, fx * b, fy * c, fy * d
    return through_shutter(lens, x, y, pixel) if lens[ROLLING] else pixel


@inner
def to_ray(lens: Vector, u: float, v: float) -> tuple[float, float]:
    """Invert `to_pixel` by Newton's method. Return NaN for a pixel that no ray reaches."""
    x, y, dx, dy = 0.0, 0.0, 0.0, 0.0
    for _ in range(_MAX_UNPROJECT_ITERATIONS):
        pu, pv, a, b, c, d = to_pixel(lens, x + dx, y + dy)
        if math.isnan(pu):  # The step left the valid field.
            dx, dy = dx / 2, dy / 2
            continue
        x, y, du, dv = x + dx, y + dy, u - pu, v - pv
        if du * du + dv * dv < _UNPROJECT_TOLERANCE_PX2:
            return x, y
        determinant = a * d - b * c
        dx, dy = (d * du - b * dv) / determinant, (a * dv - c * du) / determinant
    return np.nan, np.nan


@kernel
def project_rays(lens: Vector, rays: Matrix) -> tuple[Matrix, Matrices]:
    """Return the (N, 2) pixels of (N, 2) rays, and the (N, 2, 2) Jacobians, as `to_pixel` gives them."""
    pixels, J = np.empty((len(rays), 2)), np.empty((len(rays), 2, 2))
    for i in range(len(rays)):
        u, v, J[i, 0, 0], J[i, 0, 1], J[i, 1, 0], J[i, 1, 1] = to_pixel(lens, rays[i, 0], rays[i, 1])
        pixels[i, 0], pixels[i, 1] = u, v
    return pixels, J


@kernel
def unproject_pixels(lens: Vector, pixels: Matrix) -> Matrix:
    """Return the (N, 2) rays of (N, 2) pixels, as `to_ray` gives them."""
    rays = np.empty((len(pixels), 2))
    for i in range(len(pixels)):
        rays[i, 0], rays[i, 1] = to_ray(lens, pixels[i, 0], pixels[i, 1])
    return rays


@kernel
def convert_rays(old: Vector, new: Vector, rays: Matrix, weights: Matrices) -> tuple[Matrix, Matrices]:
    """Convert rays and their 2x2 weights from the lens `old` to the lens `new`, so that their pixels stay the same.

    Columns of `rays` after the first two are kept, and `weights` may be empty. A ray that cannot be converted is kept
    too.
    """
    rays, weights = rays.copy(), weights.copy()
    for i in range(len(rays)):
        _convert_ray(old, new, rays, weights, i)
    return rays, weights


@kernel
def convert_each(old: Matrix, new: Matrix, lens: Indices, rays: Matrix, weights: Matrices) -> tuple[Matrix, Matrices]:
    """Convert like `convert_rays`, each ray with its own row `lens` of the lenses. A negative row leaves it alone."""
    rays, weights = rays.copy(), weights.copy()
    for i in range(len(rays)):
        if lens[i] >= 0:
            _convert_ray(old[lens[i]], new[lens[i]], rays, weights, i)
    return rays, weights


@inner
def _convert_ray(old: Vector, new: Vector, rays: Matrix, weights: Matrices, i: int) -> None:
    x, y = rays[i, 0], rays[i, 1]
    u, v, a, b, c, d = to_pixel(old, x, y)
    e, f, g, h = a, b, c, d
    for _ in range(_LENS_CHANGE_ITERATIONS):
        pu, pv, e, f, g, h = to_pixel(new, x, y)
        x, y = (
            x + (h * (u - pu) - f * (v - pv)) / (e * h - f * g),
            y + (e * (v - pv) - g * (u - pu)) / (e * h - f * g),
        )
        if (u - pu) ** 2 + (v - pv) ** 2 < _LENS_CHANGE_TOLERANCE_PX2:
            break
    if math.isfinite(x + y):  # At the edge of its field, a lens may have no ray for the pixel.
        rays[i, 0], rays[i, 1] = x, y
        # The weight on pixel errors stays the same, so W_new = W_old J_old⁻¹ J_new with J = d(u, v) / d(x, y).
        for r in range(2 if len(weights) else 0):
            p, q = (weights[i, r, 0] * d - weights[i, r, 1] * c), (weights[i, r, 1] * a - weights[i, r, 0] * b)
            weights[i, r, 0], weights[i, r, 1] = (p * e + q * g) / (a * d - b * c), (p * f + q * h) / (a * d - b * c)
