"""11x11 templates warped by their plane's homography, found by zero-mean correlation (Bergasa et al. 2010, 5)."""

import math

import numpy as np

from filter_frontend.association.matchers.request import Request
from ptam_robot.estimation.matching.matcher import MIN_CORRELATION, Predictions
from ptam_robot.geometry.lenses import project_rays, unproject_pixels
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array, Image, Matrices, Matrix
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.tables import Matches, Points, rows
from ptam_robot.vision.patches import PATCH_PX
from ptam_robot.vision.pyramid import Pyramid

_HALF, _REACH_PX = 5, 16
_SIGMA_PX = 0.25


def visible(xy_rho: Array, T_camera_anchor: Array) -> Array:
    """4.2: seen from within 5/7 to 7/5 of its first distance, and within 45° of its first direction."""
    first = homogeneous(xy_rho[:, :2])
    now = first + xy_rho[:, 2:] * (T_camera_anchor[:, None, :3, 3] @ T_camera_anchor[:, :3, :3])[:, 0]
    before, after = np.linalg.norm(first, axis=1), np.linalg.norm(now, axis=1)
    return (np.abs(np.log(after / before)) < np.log(7 / 5)) & (
        (first * now).sum(axis=1) > before * after * np.sqrt(0.5)
    )


def homographies(lens: Array, points: Points, seen: Predictions, T: Array) -> Array:
    """Eq. 40, from offsets about each predicted pixel to offsets in its stored patch. The lens is linear so near."""
    (x, y, rho), slope = points.xy_rho[seen.point].T, points.slope[seen.point]
    normal = rho[:, None] * np.column_stack([slope, 1 - slope[:, 0] * x - slope[:, 1] * y])  # -n of eq. 33

    def from_offsets(rays: Array, levels: Array) -> Array:
        K = np.zeros((len(rays), 3, 3))
        K[:, :2, :2], K[:, :, 2] = (
            np.linalg.inv(project_rays(lens, rays)[1]) * 2.0 ** levels[:, None, None],
            homogeneous(rays),
        )
        return K

    H = (T[:, :3, :3] + T[:, :3, 3:] * normal[:, None]) @ from_offsets(
        np.column_stack([x, y]), points.level[seen.point]
    )
    return np.linalg.solve(H, from_offsets(unproject_pixels(lens, seen.pixel), seen.level))


def match(request: Request) -> Matches:
    T = request.T_camera_world @ invert(request.T_anchor_world[request.seen.point])
    chosen = np.flatnonzero(visible(request.points.xy_rho[request.seen.point], T))
    seen = rows(request.seen, chosen)
    H = homographies(request.pyramid.lens, request.points, seen, T[chosen])
    pixels = _correlate(request.pyramid, request.points, seen, H, request.ellipses[chosen])
    found = np.isfinite(pixels[:, 0])
    lens, size = request.pyramid.lens, 2.0 ** seen.level[found, None, None]
    rays = unproject_pixels(lens, pixels[found])
    return Matches(seen.point[found], rays, project_rays(lens, rays)[1] / (_SIGMA_PX * size))


@inner
def _warp(patch: Image, H: Matrix, template: Matrix) -> None:
    """Zero mean and unit norm."""
    total, energy, last = 0.0, 1e-9, PATCH_PX - 1.001
    for r in range(-_HALF, _HALF + 1):
        for c in range(-_HALF, _HALF + 1):
            w = H[2, 0] * c + H[2, 1] * r + H[2, 2]
            x, y = (
                (H[0, 0] * c + H[0, 1] * r + H[0, 2]) / w + PATCH_PX // 2,
                (H[1, 0] * c + H[1, 1] * r + H[1, 2]) / w + PATCH_PX // 2,
            )
            x, y = min(x, last) if x > 0 else 0.0, min(y, last) if y > 0 else 0.0
            ix, iy, fx, fy = int(x), int(y), x - int(x), y - int(y)
            upper, lower = (
                (1 - fx) * patch[iy, ix] + fx * patch[iy, ix + 1],
                (1 - fx) * patch[iy + 1, ix] + fx * patch[iy + 1, ix + 1],
            )
            value = template[r + _HALF, c + _HALF] = upper + fy * (lower - upper)
            total, energy = total + value, energy + value * value
    mean = total / template.size
    for r in range(len(template)):
        for c in range(len(template)):
            template[r, c] = (template[r, c] - mean) / math.sqrt(max(energy - total * mean, 1e-9))


@inner
def _zmcc(pyramid: Pyramid, level: int, template: Matrix, u: int, v: int) -> float:
    box = pyramid.boxes[level]
    if not (_HALF <= u < box[2] - _HALF and _HALF <= v < box[3] - _HALF and pyramid.usable[box[1] + v, box[0] + u]):
        return -1.0
    total, energy, cross = 0.0, 1.0, 0.0
    for r in range(2 * _HALF + 1):
        for c in range(2 * _HALF + 1):
            value = float(pyramid.pixels[np.uint64(box[1] + v + r - _HALF), np.uint64(box[0] + u + c - _HALF)])
            total, energy, cross = total + value, energy + value * value, cross + value * template[r, c]
    return cross / math.sqrt(energy - total * total / template.size)


@kernel
def _correlate(pyramid: Pyramid, points: Points, seen: Predictions, H: Matrices, ellipses: Matrices) -> Matrix:
    """Each peak's pixel, refined by a parabola, or NaN."""
    pixels, template = np.full((len(H), 2), np.nan), np.empty((2 * _HALF + 1, 2 * _HALF + 1))
    for i in range(len(H)):
        _warp(points.patch[seen.point[i]], H[i], template)
        level, size = seen.level[i], 1 << seen.level[i]
        xx, xy, yy = ellipses[i, 0, 0] / size**2 + 1, ellipses[i, 0, 1] / size**2, ellipses[i, 1, 1] / size**2 + 1
        u0, v0, best, u, v = round(seen.pixel[i, 0] / size), round(seen.pixel[i, 1] / size), MIN_CORRELATION, -1, -1
        for dy in range(-_REACH_PX, _REACH_PX + 1):
            for dx in range(-_REACH_PX, _REACH_PX + 1):
                if yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy <= xx * yy - xy * xy:
                    score = _zmcc(pyramid, level, template, u0 + dx, v0 + dy)
                    if score > best:
                        best, u, v = score, u0 + dx, v0 + dy
        for axis in range(2 if u >= 0 else 0):
            before = _zmcc(pyramid, level, template, u - 1 + axis, v - axis)
            after = _zmcc(pyramid, level, template, u + 1 - axis, v + axis)
            shift = (before - after) / (2 * min(before + after - 2 * best, -1e-9))
            pixels[i, axis] = ((v if axis else u) + min(max(shift, -0.5), 0.5)) * size
    return pixels
