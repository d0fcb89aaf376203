"""Project map points into an image, choose well-spread ones, and find their patches."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import between
from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import kernel
from ptam_robot.kernels.simd import prefetch
from ptam_robot.map.tables import Matches, Points
from ptam_robot.vision.patches import PATCH_PX, is_usable, new_template, predict_patch, search_level, warp_template
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.subpixel import refine
from ptam_robot.vision.zmssd import new_workspace, search_window

# An aligned patch must correlate this well to be a match. Higher values lose blurred patches, and lower ones admit
# more wrong matches.
MIN_CORRELATION = 0.8
# In a window of at most this radius, the patch is first aligned straight from its prediction. If it then correlates
# this well, the ZMSSD search is skipped to save time.
_DIRECT_RADIUS_PX = 5.0
_DIRECT_CORRELATION = 0.9
# A search window grows by the shift that this many standard deviations of the point's inverse depth cause.
_WINDOW_DEPTH_SIGMAS = 2
# Points are chosen evenly from a grid of about this many cells, since spread points constrain the pose best.
_GRID_CELLS = 96
# After the pause between two frames no patch is in the processor's cache, so each is fetched this many points early.
_PREFETCH_POINTS = 2


class Predictions(NamedTuple):
    """Where and how map points should appear in an image, with one row for each point."""

    point: Indices  # the point's id
    level: Indices  # the pyramid level to search
    pixel: Matrix  # (u, v) in the full image
    depth_shift: Matrix  # the pixel's shift for one standard deviation of the point's inverse depth
    warp: Matrix  # the 2x2 affine map from the anchor's pixels to this image's, flattened
    inverse_depth: Vector  # in this camera's frame


@kernel
def predict(
    pyramid: Pyramid, points: Points, T_keyframe_world: Matrices, T_camera_world: Matrix, ids: Indices
) -> Predictions:
    """Project the points `ids` into the image. Return those that can be searched for there, in the given order."""
    n, count = len(ids), 0
    point, levels, rhos = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    pixel, depth_shift, warps = np.empty((n, 2)), np.empty((n, 2)), np.empty((n, 4))
    T, anchor, xy_rho, slope = np.empty((3, 4)), -1, points.xy_rho, points.slope
    for i in ids:
        if points.anchor[i] != anchor:
            anchor = points.anchor[i]
            between(T_camera_world, T_keyframe_world[anchor], T)
        x, y, rho = xy_rho[i, 0], xy_rho[i, 1], xy_rho[i, 2]
        u, v, du, dv, warp = predict_patch(pyramid.lens, T, x, y, rho, slope[i, 0], slope[i, 1])
        level = search_level(warp, points.level[i])
        if level >= 0 and points.views[i] > 0 and is_usable(pyramid, level, u, v):
            point[count], levels[count], pixel[count, 0], pixel[count, 1] = i, level, u, v
            depth_shift[count, 0], depth_shift[count, 1] = du * points.sigma[i], dv * points.sigma[i]
            warps[count, 0], warps[count, 1], warps[count, 2], warps[count, 3] = warp
            rhos[count] = rho / (T[2, 0] * x + T[2, 1] * y + T[2, 2] + T[2, 3] * rho)
            count += 1
    return Predictions(point[:count], levels[:count], pixel[:count], depth_shift[:count], warps[:count], rhos[:count])


@kernel
def choose(pyramid: Pyramid, seen: Predictions, min_level: int, budget: int) -> Indices:
    """Return up to `budget` rows of `seen`, at `min_level` or above, that are spread evenly over the image.

    Every grid cell gives its first point before any gives its second, and so on. Earlier rows take precedence.
    """
    width, height, n = pyramid.boxes[0, 2], pyramid.boxes[0, 3], len(seen.point)
    cell_px = math.sqrt(width * height / _GRID_CELLS)
    filled = np.zeros((int(height / cell_px) + 2, int(width / cell_px) + 2), np.int64)
    rank, per_rank = np.empty(n, np.int64), np.zeros(n + 1, np.int64)
    for i in range(n):
        rank[i] = n
        if seen.level[i] >= min_level:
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
def _find(
    pyramid: Pyramid, points: Points, seen: Predictions, chosen: Indices, radius_px: float, fast_threshold: int
) -> Matches:
    n, count = len(chosen), 0
    point, rays, weights = np.empty(n, np.int64), np.empty((n, 2)), np.empty((n, 2, 2))
    template, work = new_template(), new_workspace()
    for position, i in enumerate(chosen):
        upcoming = seen.point[chosen[min(position + _PREFETCH_POINTS, n - 1)]]
        for byte in range(64, PATCH_PX**2 - 32, 64):  # A cache line has 64 bytes.
            prefetch(points.patch, upcoming * PATCH_PX**2 + byte)
        p, level = seen.point[i], seen.level[i]
        warp = (seen.warp[i, 0], seen.warp[i, 1], seen.warp[i, 2], seen.warp[i, 3])
        if not warp_template(points.patch[p], warp, level - points.level[p], template):
            continue
        u, v, size = seen.pixel[i, 0], seen.pixel[i, 1], 1 << level
        rx, ry = (
            (radius_px + _WINDOW_DEPTH_SIGMAS * abs(seen.depth_shift[i, 0])) / size,
            (radius_px + _WINDOW_DEPTH_SIGMAS * abs(seen.depth_shift[i, 1])) / size,
        )
        correlation = 0.0
        # Attempt 0 aligns the patch from its prediction, and attempt 1 searches the window first.
        for attempt in range(0 if fast_threshold == 0 and max(rx, ry) <= _DIRECT_RADIUS_PX else 1, 2):
            if attempt:
                u, v = search_window(pyramid, level, template, u, v, rx, ry, fast_threshold, work)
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
    """Search for the `chosen` rows of `seen` around their predicted pixels, and return the matches.

    Every pixel within `radius_px` is scored, or only the FAST corners if `fast_threshold` is not zero. The uncertainty
    of a point's depth widens its window.
    """
    return _find(pyramid, points, seen, chosen, float(radius_px), fast_threshold)
