"""Project map points into an image, choose well-spread ones, and find their patches."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import between
from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import kernel
from ptam_robot.kernels.simd import prefetch
from ptam_robot.map.tables import Matches, Points
from ptam_robot.vision.patches import PATCH_PX, is_usable, new_template, search_level, view_of, warp_template
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.subpixel import refine
from ptam_robot.vision.zmssd import new_workspace, search_window

MIN_CORRELATION = 0.8
# In a window this small, a patch that aligns this well straight from its prediction is not searched for.
_DIRECT_PX, _DIRECT_CORRELATION = 5.0, 0.9
_GRID_CELLS = 96


class Predictions(NamedTuple):
    """How points should look from a pose."""

    point: Indices
    level: Indices
    pixel: Matrix
    depth_shift: Matrix  # how far the pixel moves for one deviation of the point's depth
    warp: Matrix
    inverse_depth: Vector  # from this camera


@kernel
def predict(
    pyramid: Pyramid, points: Points, T_keyframe_world: Matrices, T_camera_world: Matrix, ids: Indices
) -> Predictions:
    """Those of `ids` that can be searched for in this image, in their given order."""
    n, count = len(ids), 0
    point, levels, rhos = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    pixel, depth_shift, warps = np.empty((n, 2)), np.empty((n, 2)), np.empty((n, 4))
    T, anchor, xy_rho, slope = np.empty((3, 4)), -1, points.xy_rho, points.slope
    for i in ids:
        if points.anchor[i] != anchor:
            anchor = points.anchor[i]
            between(T_camera_world, T_keyframe_world[anchor], T)
        x, y, rho = xy_rho[i, 0], xy_rho[i, 1], xy_rho[i, 2]
        u, v, du, dv, warp = view_of(pyramid.lens, T, x, y, rho, slope[i, 0], slope[i, 1])
        level = search_level(warp, points.level[i])
        if level >= 0 and points.views[i] > 0 and is_usable(pyramid, level, u, v):
            point[count], levels[count], pixel[count, 0], pixel[count, 1] = i, level, u, v
            depth_shift[count, 0], depth_shift[count, 1] = du * points.sigma[i], dv * points.sigma[i]
            warps[count, 0], warps[count, 1], warps[count, 2], warps[count, 3] = warp
            rhos[count] = rho / (T[2, 0] * x + T[2, 1] * y + T[2, 2] + T[2, 3] * rho)
            count += 1
    return Predictions(point[:count], levels[:count], pixel[:count], depth_shift[:count], warps[:count], rhos[:count])


@kernel
def choose(pyramid: Pyramid, seen: Predictions, least_level: int, budget: int) -> Indices:
    """Up to `budget` rows of `seen`, dealt evenly over the image; within a cell, earlier rows win."""
    width, height, n = pyramid.boxes[0, 2], pyramid.boxes[0, 3], len(seen.point)
    cell_px = math.sqrt(width * height / _GRID_CELLS)
    filled = np.zeros((int(height / cell_px) + 2, int(width / cell_px) + 2), np.int64)
    rank, per_rank = np.empty(n, np.int64), np.zeros(n + 1, np.int64)
    for i in range(n):
        rank[i] = n
        if seen.level[i] >= least_level:
            row, column = int(seen.pixel[i, 1] / cell_px), int(seen.pixel[i, 0] / cell_px)
            rank[i] = filled[row, column]
            filled[row, column] += 1
            per_rank[rank[i]] += 1
    for r in range(n):
        per_rank[r] = min(per_rank[r], budget)
        budget -= per_rank[r]
    chosen, count = np.empty(n, np.int64), 0
    for i in range(n):
        if per_rank[rank[i]] > 0:
            per_rank[rank[i]] -= 1
            chosen[count] = i
            count += 1
    return chosen[:count]


@kernel
def _find(pyramid: Pyramid, points: Points, seen: Predictions, chosen: Indices, radius_px: float, fast: int) -> Matches:
    n, count = len(chosen), 0
    point, rays, weights = np.empty(n, np.int64), np.empty((n, 2)), np.empty((n, 2, 2))
    template, work = new_template(), new_workspace()
    for place, i in enumerate(chosen):
        upcoming = seen.point[chosen[min(place + 2, n - 1)]]  # after a pause between frames, no patch is in the cache
        for byte in range(64, PATCH_PX**2 - 32, 64):
            prefetch(points.patch, upcoming * PATCH_PX**2 + byte)
        p, level = seen.point[i], seen.level[i]
        warp = (seen.warp[i, 0], seen.warp[i, 1], seen.warp[i, 2], seen.warp[i, 3])
        if not warp_template(points.patch[p], warp, level - points.level[p], template):
            continue
        u, v, size = seen.pixel[i, 0], seen.pixel[i, 1], 1 << level
        rx, ry = (
            (radius_px + 2 * abs(seen.depth_shift[i, 0])) / size,
            (radius_px + 2 * abs(seen.depth_shift[i, 1])) / size,
        )
        correlation = 0.0
        for attempt in range(0 if fast == 0 and max(rx, ry) <= _DIRECT_PX else 1, 2):
            if attempt:
                u, v = search_window(pyramid, level, template, u, v, rx, ry, fast, work)
            correlation = refine(pyramid, level, template, u, v, rays[count], weights[count])
            if correlation >= _DIRECT_CORRELATION:
                break
        if correlation >= MIN_CORRELATION:
            point[count] = p
            count += 1
    return Matches(point[:count], rays[:count], weights[:count])


def find(
    pyramid: Pyramid, points: Points, seen: Predictions, chosen: Array, radius_px: float, fast_threshold: int = 0
) -> Matches:
    """Search for the `chosen` rows of `seen`: at every pixel, or with a threshold at FAST corners only."""
    return _find(pyramid, points, seen, chosen, float(radius_px), fast_threshold)
