"""Tell from two level views which edges lie on the floor, and how far away those are that stand up from it.

A patch on the floor moves by the floor's homography. Any other is searched for along its whole epipolar line, so that
a reflection is found beneath the floor, where it says nothing. An edge along that line says nothing either.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.floor_plan.level_view import LevelView
from ptam_robot.kernels.arrays import Array, FloatImage, Image, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.kernels.simd import load, total, zeros
from ptam_robot.vision.patches import sample

# One patch is tried in each cell, where the image changes most along the epipolar line.
CELL_PX = 6
_RADIUS_PX = 2
# A patch is a square of 5x5 pixels without its centre, so that it fills three vectors.
_PATCH_PIXELS = 24
_PATCH_ROWS, _PATCH_COLUMNS = (np.delete(part - _RADIUS_PX, 12).astype(np.float32) for part in np.indices((5, 5)))
# The noise is what the calmest share of the image has left after smoothing, but never less than this.
_CALM_PERCENTILE = 20
_MIN_NOISE_GREY = 0.5
# A patch is tried on the floor, or searched for, if its pixels vary by so many deviations of the noise.
_MIN_FLOOR_SIGMAS = 2.0
_MIN_SEARCH_SIGMAS = 5.0
# A match leaves at most this share of the patch's variance, and any rival must leave so many times as much.
_MAX_FLOOR_RESIDUAL_SHARE = 0.5
_MAX_RAISED_RESIDUAL_SHARE = 0.2
_RIVAL_RATIO = 2.0
# The poses are good to this many pixels, plus a share of the parallax.
_POSE_SIGMA_PX = 0.4
_POSE_SIGMA_SHARE = 0.015
# A patch confirms the floor only where this height would have shown. Nothing nearer than this is searched for.
_RESOLVED_HEIGHTS = 0.15
_MIN_RANGE_HEIGHTS = 1.5
_MAX_STEPS = 80
# A patch is raised if it is nearer than the floor by this many deviations.
_RAISED_SIGMAS = 3


class Parallax(NamedTuple):
    """What the motion shows in each cell of a view."""

    on_floor: Array
    pixel: Array  # (..., 2), the patch's centre
    rho: Array  # the inverse range of a patch that stands up from the floor, and else zero
    sigma: Array  # its deviation


class _OtherView(NamedTuple):
    """The view to compare with, in which a pixel p of inverse range rho appears at A p + rho t."""

    grey: Image
    usable: Image
    A: Matrix
    t: Vector


def measure_parallax(view: LevelView, other: LevelView, T_other_view: Array) -> Parallax:
    """Compare a view with one from a little way off. `T_other_view` is between their level cameras."""
    camera, grey = view.camera, view.grey.astype(np.float32)
    roughness = cv2.blur(np.abs(grey - cv2.blur(grey, (3, 3))), (CELL_PX, CELL_PX))[::CELL_PX, ::CELL_PX]
    calm = roughness[view.usable[::CELL_PX, ::CELL_PX] > 0]
    noise = max(1.5 * float(np.percentile(calm, _CALM_PERCENTILE)) if len(calm) else 0.0, _MIN_NOISE_GREY)
    A, t = other.camera.K @ T_other_view[:3, :3] @ np.linalg.inv(camera.K), other.camera.K @ T_other_view[:3, 3]
    target = _OtherView(other.grey, other.usable, A, t)
    rho_per_row = 1 / (camera.focal_px * camera.height_m)
    cells = _measure(grey, view.usable, target, camera.horizon, rho_per_row, camera.height_m, noise)
    cells = cells.reshape(len(grey) // CELL_PX, -1, 5)
    return Parallax(cells[..., 0] > 0, cells[..., 1:3], cells[..., 3], cells[..., 4])


@kernel
def _measure(
    grey: FloatImage,
    usable: Image,
    other: _OtherView,
    horizon: int,
    rho_per_row: float,
    height_m: float,
    noise: float,
) -> Matrix:
    """Return a row for each cell, with the fields of `Parallax`."""
    rows, columns = grey.shape[0] // CELL_PX, grey.shape[1] // CELL_PX
    cells, costs = np.zeros((rows * columns, 5)), np.empty(_MAX_STEPS)
    patch, A, t = np.empty((1, _PATCH_PIXELS), np.float32), other.A, other.t
    for cell in range(len(cells)):
        left, top = cell % columns * CELL_PX, cell // columns * CELL_PX
        x, y, z = _transferred(A, t, left + CELL_PX / 2, top + CELL_PX / 2, 0.0)
        du, dv = (t[0] - x * t[2]) / z, (t[1] - y * t[2]) / z
        px_per_rho = math.hypot(du, dv)
        u, v, steepness = _steepest(grey, usable, left, top, du / px_per_rho, dv / px_per_rho)
        if not (z > 0 and steepness > _MIN_FLOOR_SIGMAS * noise):
            continue
        cells[cell, 1], cells[cell, 2] = u, v
        variance, floor_rho, floor_cost = _cut_patch(grey, u, v, patch), max(v - horizon, 0) * rho_per_row, np.inf
        if variance < (_MIN_FLOOR_SIGMAS * noise) ** 2:
            continue
        if v > horizon:
            sigma = _POSE_SIGMA_PX / px_per_rho + _POSE_SIGMA_SHARE * floor_rho
            for k in range(-1, 2):
                floor_cost = min(floor_cost, _cost(patch, other, u, v, floor_rho + k * sigma, rho_per_row))
            if floor_cost < _MAX_FLOOR_RESIDUAL_SHARE * variance:
                rival = _cost(patch, other, u, v, floor_rho + sigma + 2 / px_per_rho, rho_per_row)
                resolved = _RESOLVED_HEIGHTS * floor_rho > 2 * sigma
                cells[cell, 0] = resolved and np.inf > rival > _RIVAL_RATIO * floor_cost + noise**2
                if rival > floor_cost:
                    continue
        if variance < (_MIN_SEARCH_SIGMAS * noise) ** 2 or steepness < _MIN_SEARCH_SIGMAS * noise:
            continue
        steps, best = min(int(px_per_rho / (_MIN_RANGE_HEIGHTS * height_m)), _MAX_STEPS), 0
        for k in range(steps):
            costs[k] = _cost(patch, other, u, v, k / px_per_rho, 0.0)
            best = k if costs[k] < costs[best] else best
        if not (0 < best < steps - 1 and costs[best] < _MAX_RAISED_RESIDUAL_SHARE * variance):
            continue
        rival, whole = floor_cost, True
        for k in range(steps):
            rival = min(rival, costs[k]) if abs(k - best) > 2 else rival
            # If the line leaves the other view before the best match, the right one may be the one that is missing.
            whole = whole and (k > best + 1 or costs[k] < np.inf)
        if not (whole and rival > _RIVAL_RATIO * costs[best] + noise**2):
            continue
        below, above = costs[best - 1], costs[best + 1]
        rho = (best + (below - above) / (2 * (below - 2 * costs[best] + above) + 1e-9)) / px_per_rho
        # An edge that is aslant to the line turns the poses' error across it into one along it.
        slant = math.hypot(grey[v, u + 1] - grey[v, u - 1], grey[v + 1, u] - grey[v - 1, u]) / steepness
        sigma = _POSE_SIGMA_PX * slant * (1 + rho * t[2] / z) ** 2 / px_per_rho + _POSE_SIGMA_SHARE * rho
        if rho > floor_rho + _RAISED_SIGMAS * sigma:
            cells[cell, 3], cells[cell, 4] = rho, sigma
    return cells


@inner
def _transferred(A: Matrix, t: Vector, u: float, v: float, rho: float) -> tuple[float, float, float]:
    """Return where a pixel of this inverse range is in the other view, and the ratio of its ranges."""
    z = A[2, 0] * u + A[2, 1] * v + A[2, 2] + rho * t[2]
    x, y = A[0, 0] * u + A[0, 1] * v + A[0, 2] + rho * t[0], A[1, 0] * u + A[1, 1] * v + A[1, 2] + rho * t[1]
    return x / z, y / z, z


@inner
def _steepest(grey: FloatImage, usable: Image, left: int, top: int, du: float, dv: float) -> tuple[int, int, float]:
    """Return the pixel of a cell at which the image changes most in this direction, and by how much."""
    best_u, best_v, best = 0, 0, 0.0
    for v in range(max(top, _RADIUS_PX), min(top + CELL_PX, grey.shape[0] - _RADIUS_PX)):
        for u in range(max(left, _RADIUS_PX), min(left + CELL_PX, grey.shape[1] - _RADIUS_PX)):
            change = abs(du * (grey[v, u + 1] - grey[v, u - 1]) + dv * (grey[v + 1, u] - grey[v - 1, u]))
            if usable[v, u] and change > best:
                best_u, best_v, best = u, v, change
    return best_u, best_v, best


@inner
def _cut_patch(grey: FloatImage, u: int, v: int, patch: FloatImage) -> float:
    """Fill the one row of `patch` with the pixels around (u, v), less their mean, and return their variance."""
    mean = variance = 0.0
    for k in range(_PATCH_PIXELS):
        patch[0, k] = grey[v + int(_PATCH_ROWS[k]), u + int(_PATCH_COLUMNS[k])]
        mean += patch[0, k] / _PATCH_PIXELS
    for k in range(_PATCH_PIXELS):
        patch[0, k] -= mean
        variance += patch[0, k] ** 2 / _PATCH_PIXELS
    return variance


@inner
def _cost(patch: FloatImage, other: _OtherView, u: int, v: int, rho: float, rho_per_row: float) -> float:
    """Return the variance of a patch's difference from the other view, or infinity if that does not show it."""
    grey, usable, A, t = other
    x0, y0, z = _transferred(A, t, u, v, rho)
    # These are the derivatives of that place by the patch's column and row.
    xu, yu = (A[0, 0] - x0 * A[2, 0]) / z, (A[1, 0] - y0 * A[2, 0]) / z
    zv = A[2, 1] + rho_per_row * t[2]
    xv, yv = (A[0, 1] + rho_per_row * t[0] - x0 * zv) / z, (A[1, 1] + rho_per_row * t[1] - y0 * zv) / z
    reach_x, reach_y = _RADIUS_PX * (abs(xu) + abs(xv)), _RADIUS_PX * (abs(yu) + abs(yv))
    height, width = grey.shape
    inside = z > 0 and reach_x < x0 < width - 2 - reach_x and reach_y < y0 < height - 2 - reach_y
    if not (inside and usable[np.uint64(y0 + 0.5), np.uint64(x0 + 0.5)]):
        return np.inf
    sums = squares = zeros()
    for at in range(0, _PATCH_PIXELS, 8):
        column, row = load(_PATCH_COLUMNS, at), load(_PATCH_ROWS, at)
        difference = sample(grey, column * xu + row * xv + x0, column * yu + row * yv + y0) - load(patch, at)
        sums, squares = sums + difference, squares + difference * difference
    return total(squares) / _PATCH_PIXELS - (total(sums) / _PATCH_PIXELS) ** 2
