"""Find a keyframe's patches along their epipolar lines in another image (Jia et al. 2016, section 2.4)."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import transform_point
from ptam_robot.kernels.arrays import Image, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.tables import Points
from ptam_robot.vision.patches import is_usable, new_template, predict_patch, search_level, warp_template
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.subpixel import refine
from ptam_robot.vision.zmssd import zmssd_at

# A line is followed for at most this many pixels of its search level, which bounds the time spent on one point.
_MAX_STEPS = 400
# Projecting the point is costly. So the line is taken as straight, and walked in even steps, for as long as the
# point's depth in this camera changes by less than this share, and for at most this many steps.
_MAX_RUN_DEPTH_SHARE = 0.03
_MAX_RUN_STEPS = 8
# Warping is costly too, so the template is reused until an element of the affine warp has changed by more than this.
_MAX_WARP_CHANGE = 0.08
# The best ZMSSD may be at most this share of any other local minimum's, which rejects repeated texture.
_AMBIGUITY_RATIO = 0.75
# A local minimum within this many steps of the best belongs to the same match.
_SAME_MATCH_STEPS = 2
# Triangulation begins within a pixel or so of its result, so a few Gauss-Newton iterations are enough.
_TRIANGULATION_ITERATIONS = 3
# An iteration that would change the point's z by more than this share is skipped. Without parallax the step means
# nothing, and may carry the point behind the camera.
_MAX_DEPTH_STEP_SHARE = 0.5


class EpipolarMatches(NamedTuple):
    """The result of an epipolar search, with one row for each point that was searched for."""

    correlation: Vector  # zero for a point that was not found, and NaN for one that was out of view
    ray: Matrix  # the match's (x, y) on the plane z = 1
    weight: Matrices  # the 2x2 map from the ray's error to standard deviations
    rho: Vector  # the triangulated inverse depth in the anchor keyframe
    sigma: Vector  # the standard deviation of rho
    error: Vector  # the match's distance from the epipolar line, in standard deviations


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
    """Score the patch at each pixel of its epipolar line, from inverse depth `low` to `high`.

    Fill a row of `steps` with (ZMSSD, rho, u, v) for each pixel, and return their number. `template` is workspace.
    """
    rho, count, level, template_warp = low, 0, -1, (0.0, 0.0, 0.0, 0.0)
    has_template, walked = False, 0
    while True:
        u, v, du, dv, warp = predict_patch(pyramid.lens, T, xy_rho[0], xy_rho[1], rho, slope[0], slope[1])
        if math.isnan(u + du + dv):
            return count
        change = 0.0
        for k in range(4):
            change = max(change, abs(warp[k] - template_warp[k]))
        if change > _MAX_WARP_CHANGE:
            level, template_warp = search_level(warp, source_level), warp
            has_template = level >= 0 and warp_template(patch, warp, level - source_level, template)
        size = 1 << max(level, 0)
        stride = size / (max(abs(du), abs(dv)) + 1e-12)
        run = (
            _MAX_RUN_DEPTH_SHARE
            * abs(transform_point(T, xy_rho[0], xy_rho[1], rho)[2])
            / (abs(T[2, 3]) * stride + 1e-12)
        )
        for _ in range(1 + (int(run) if run < _MAX_RUN_STEPS else _MAX_RUN_STEPS - 1)):
            if has_template and is_usable(pyramid, level, u, v):
                x, y = int(u / size), int(v / size)
                left, top = pyramid.boxes[level, 0] + x - 3, pyramid.boxes[level, 1] + y - 3
                steps[count, 0], steps[count, 1] = zmssd_at(pyramid.pixels, template, left, top), rho
                steps[count, 2], steps[count, 3] = (x + 0.5) * size, (y + 0.5) * size
                count += 1
            elif count > 0:  # The line has left the usable part of the image.
                return count
            walked += 1
            if not rho < high or walked == _MAX_STEPS:
                return count
            step = min(stride, high - rho)
            rho, u, v = min(rho + stride, high), u + du * step, v + dv * step


@inner
def _unique_minimum(steps: Matrix, count: int) -> int:
    """Return the step with the lowest ZMSSD, or -1 if another local minimum is nearly as low."""
    best = 0
    for k in range(count):
        if steps[k, 0] < steps[best, 0]:
            best = k
    for k in range(count):
        is_minimum = steps[k, 0] <= min(steps[max(k - 1, 0), 0], steps[min(k + 1, count - 1), 0])
        if abs(k - best) > _SAME_MATCH_STEPS and is_minimum and steps[best, 0] > _AMBIGUITY_RATIO * steps[k, 0]:
            return -1
    return best


@inner
def _triangulate(T: Matrix, xy_rho: Vector, rho: float, ray: Vector, W: Matrix) -> tuple[float, float, float]:
    """Refine `rho` so that the point projects closest to the matched `ray`, whose weight is `W`.

    Return rho, its standard deviation, and the remaining error in standard deviations.
    """
    information, error2 = 1.0, 0.0
    for _ in range(_TRIANGULATION_ITERATIONS):
        x, y, z = transform_point(T, xy_rho[0], xy_rho[1], rho)
        ex, ey = (T[0, 3] - x / z * T[2, 3]) / z, (T[1, 3] - y / z * T[2, 3]) / z
        information, gradient, error2 = 1e-12, 0.0, 0.0
        for r in range(2):
            j, e = W[r, 0] * ex + W[r, 1] * ey, W[r, 0] * (x / z - ray[0]) + W[r, 1] * (y / z - ray[1])
            information, gradient, error2 = information + j * j, gradient + j * e, error2 + e * e
        step = -gradient / information
        rho += step if abs(step * T[2, 3]) < _MAX_DEPTH_STEP_SHARE * z else 0.0
    return rho, 1 / math.sqrt(information), math.sqrt(error2)


@kernel
def search_lines(
    pyramid: Pyramid, T_camera_anchor: Matrix, points: Points, ids: Indices, low: Vector, high: Vector
) -> EpipolarMatches:
    """Search the image for each of the points `ids`, between its inverse depths `low` and `high`.

    All the points must have the same anchor keyframe. Their own inverse depths are not read.
    """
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
        best = _unique_minimum(steps, count)
        if best < 0:
            continue
        warp = predict_patch(pyramid.lens, T, xy_rho[0], xy_rho[1], steps[best, 1], slope[0], slope[1])[4]
        level = search_level(warp, source_level)
        if level >= 0 and warp_template(patch, warp, level - source_level, template):
            ray, W = found.ray[i], found.weight[i]
            found.correlation[i] = refine(pyramid, level, template, steps[best, 2], steps[best, 3], ray, W)
            if found.correlation[i] > 0:
                found.rho[i], found.sigma[i], found.error[i] = _triangulate(T, xy_rho, steps[best, 1], ray, W)
    return found
