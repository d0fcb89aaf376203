"""Find a keyframe's patches along their epipolar lines in another keyframe (Jia et al. 2016, 2.4)."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import transform_point
from ptam_robot.kernels.arrays import Image, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.tables import Points
from ptam_robot.vision.patches import is_usable, new_template, search_level, view_of, warp_template
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.subpixel import refine
from ptam_robot.vision.zmssd import zmssd_at

_MAX_STEPS, _LONGEST_RUN = 400, 8
_RIVAL_RATIO = 0.75  # the best ZMSSD must be under this share of the best elsewhere on the line


class EpipolarMatches(NamedTuple):
    """One row for each point searched."""

    correlation: Vector  # zero where it was not found, NaN where it was out of view
    ray: Matrix
    weight: Matrices
    rho: Vector
    sigma: Vector  # of rho
    error: Vector  # off the line, in standard deviations


@inner
def _scan(
    pyramid: Pyramid,
    T: Matrix,
    patch: Image,
    source_level: int,
    xy_rho: Vector,
    slope: Vector,
    low: float,
    high: float,
    template: Matrices,
    steps: Matrix,
) -> int:
    """Walk the line a pixel at a time, and fill `steps` with ZMSSD, rho, u, v. Returns how many."""
    rho, count, level, warped = low, 0, -1, (0.0, 0.0, 0.0, 0.0)
    ready, walked = False, 0
    while True:
        u, v, du, dv, warp = view_of(pyramid.lens, T, xy_rho[0], xy_rho[1], rho, slope[0], slope[1])
        if math.isnan(u + du + dv):
            return count
        change = 0.0
        for k in range(4):
            change = max(change, abs(warp[k] - warped[k]))
        if change > 0.08:
            level, warped = search_level(warp, source_level), warp
            ready = level >= 0 and warp_template(patch, warp, level - source_level, template)
        size = 1 << max(level, 0)
        stride = size / (max(abs(du), abs(dv)) + 1e-12)
        # The line is taken for straight, and walked evenly, while the depth changes by a few per cent.
        run = 0.03 * abs(transform_point(T, xy_rho[0], xy_rho[1], rho)[2]) / (abs(T[2, 3]) * stride + 1e-12)
        for _ in range(1 + (int(run) if run < _LONGEST_RUN else _LONGEST_RUN - 1)):
            if ready and is_usable(pyramid, level, u, v):
                x, y = int(u / size), int(v / size)
                left, top = pyramid.boxes[level, 0] + x - 3, pyramid.boxes[level, 1] + y - 3
                steps[count, 0], steps[count, 1] = zmssd_at(pyramid.pixels, template, left, top), rho
                steps[count, 2], steps[count, 3] = (x + 0.5) * size, (y + 0.5) * size
                count += 1
            elif count > 0:
                return count
            walked += 1
            if not rho < high or walked == _MAX_STEPS:
                return count
            step = min(stride, high - rho)
            rho, u, v = min(rho + stride, high), u + du * step, v + dv * step


@inner
def _unrivalled(steps: Matrix, count: int) -> int:
    """The step of least ZMSSD, or -1 if another dip comes close to it."""
    best = 0
    for k in range(count):
        if steps[k, 0] < steps[best, 0]:
            best = k
    for k in range(count):
        is_dip = steps[k, 0] <= min(steps[max(k - 1, 0), 0], steps[min(k + 1, count - 1), 0])
        if abs(k - best) > 2 and is_dip and steps[best, 0] > _RIVAL_RATIO * steps[k, 0]:
            return -1
    return best


@inner
def _triangulate(T: Matrix, xy_rho: Vector, rho: float, ray: Vector, W: Matrix) -> tuple[float, float, float]:
    """rho, its deviation, and the error that is left."""
    information, error2 = 1.0, 0.0
    for _ in range(3):
        x, y, z = transform_point(T, xy_rho[0], xy_rho[1], rho)
        ex, ey = (T[0, 3] - x / z * T[2, 3]) / z, (T[1, 3] - y / z * T[2, 3]) / z
        information, gradient, error2 = 1e-12, 0.0, 0.0
        for r in range(2):
            j, e = W[r, 0] * ex + W[r, 1] * ey, W[r, 0] * (x / z - ray[0]) + W[r, 1] * (y / z - ray[1])
            information, gradient, error2 = information + j * j, gradient + j * e, error2 + e * e
        step = -gradient / information
        # Without parallax the step means nothing, and may carry the point behind the camera.
        rho += step if abs(step * T[2, 3]) < 0.5 * z else 0.0
    return rho, 1 / math.sqrt(information), math.sqrt(error2)


@kernel
def search_lines(
    pyramid: Pyramid, T_camera_anchor: Matrix, points: Points, ids: Indices, low: Vector, high: Vector
) -> EpipolarMatches:
    """Search for each point between two inverse depths. Its own rho is not read."""
    n, T = len(ids), T_camera_anchor
    found = EpipolarMatches(np.zeros(n), np.zeros((n, 2)), np.zeros((n, 2, 2)), np.zeros(n), np.ones(n), np.zeros(n))
    template, steps = new_template(), np.empty((_MAX_STEPS, 4))
    for i in range(n):
        p = ids[i]
        patch, source_level, xy_rho, slope = points.patch[p], points.level[p], points.xy_rho[p], points.slope[p]
        count = _scan(pyramid, T, patch, source_level, xy_rho, slope, low[i], high[i], template, steps)
        if count == 0:
            found.correlation[i] = np.nan
            continue
        best = _unrivalled(steps, count)
        if best < 0:
            continue
        warp = view_of(pyramid.lens, T, xy_rho[0], xy_rho[1], steps[best, 1], slope[0], slope[1])[4]
        level = search_level(warp, source_level)
        if level >= 0 and warp_template(patch, warp, level - source_level, template):
            ray, W = found.ray[i], found.weight[i]
            found.correlation[i] = refine(pyramid, level, template, steps[best, 2], steps[best, 3], ray, W)
            if found.correlation[i] > 0:
                found.rho[i], found.sigma[i], found.error[i] = _triangulate(T, xy_rho, steps[best, 1], ray, W)
    return found
