"""Match landmarks by the zero-mean correlation of 11x11 templates, each warped by the homography of its plane.

The method is that of Bergasa et al. 2010, section 5, and the equation and section numbers are that paper's.
"""

import math

import numpy as np

from filter_frontend.association.matchers.request import SearchRequest
from ptam_robot.geometry.lenses import project_rays, unproject_pixels
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array, Image, Matrices, Matrix
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.tables import Matches, Points, rows
from ptam_robot.measure.matching.matcher import MIN_CORRELATION, Predictions
from ptam_robot.vision.patches import PATCH_PX
from ptam_robot.vision.pyramid import Pyramid

# This radius gives the paper's 11x11 template.
_RADIUS_PX = 5
# However large the ellipse, the search stops at this many pixels of the level, which bounds its cost.
_SEARCH_RADIUS_PX = 16
# A match gets this standard deviation, in pixels of its level, because the correlation peak gives no estimate of it.
_MATCH_SIGMA_PX = 0.25
# A landmark is searched for while its distance is within this ratio of the first, and its direction within 45° of the
# first. Beyond those limits its appearance changes too much (section 4.2).
_MAX_DISTANCE_RATIO = 7 / 5
_MIN_DIRECTION_COSINE = np.sqrt(0.5)


def visible(xy_rho: Array, T_camera_anchor: Array) -> Array:
    """Return a mask of the points that the camera sees from about the same distance and direction as their anchors."""
    first = homogeneous(xy_rho[:, :2])
    current = first + xy_rho[:, 2:] * (T_camera_anchor[:, None, :3, 3] @ T_camera_anchor[:, :3, :3])[:, 0]
    first_length, current_length = np.linalg.norm(first, axis=1), np.linalg.norm(current, axis=1)
    similar_distance = np.abs(np.log(current_length / first_length)) < np.log(_MAX_DISTANCE_RATIO)
    similar_direction = (first * current).sum(axis=1) > first_length * current_length * _MIN_DIRECTION_COSINE
    return similar_distance & similar_direction


def homographies(lens: Array, points: Points, predictions: Predictions, T_camera_anchor: Array) -> Array:
    """Return the homographies that map offsets from each predicted pixel to offsets in its stored patch (eq. 40).

    Offsets are in pixels of their own pyramid levels. Over so small a region the lens is taken to be linear.
    """
    x, y, rho = points.xy_rho[predictions.point].T
    slope = points.slope[predictions.point]
    normal = rho[:, None] * np.column_stack([slope, 1 - slope[:, 0] * x - slope[:, 1] * y])  # -n of eq. 33

    def offsets_to_rays(rays: Array, levels: Array) -> Array:
        """Return the matrices that map a pixel offset from each of these rays to the ray at that offset."""
        K = np.zeros((len(rays), 3, 3))
        K[:, :2, :2] = np.linalg.inv(project_rays(lens, rays)[1]) * 2.0 ** levels[:, None, None]
        K[:, :, 2] = homogeneous(rays)
        return K

    H_camera_anchor = T_camera_anchor[:, :3, :3] + T_camera_anchor[:, :3, 3:] * normal[:, None]
    H_camera_patch = H_camera_anchor @ offsets_to_rays(np.column_stack([x, y]), points.level[predictions.point])
    return np.linalg.solve(
        H_camera_patch, offsets_to_rays(unproject_pixels(lens, predictions.pixel), predictions.level)
    )


def match(request: SearchRequest) -> Matches:
    """Find each `visible` landmark where its warped template correlates best inside its ellipse."""
    T_camera_anchor = request.T_camera_world @ invert(request.T_anchor_world[request.predictions.point])
    chosen = np.flatnonzero(visible(request.points.xy_rho[request.predictions.point], T_camera_anchor))
    predictions = rows(request.predictions, chosen)
    H = homographies(request.pyramid.lens, request.points, predictions, T_camera_anchor[chosen])
    pixels = _correlation_peaks(request.pyramid, request.points, predictions, H, request.ellipses[chosen])
    found = np.isfinite(pixels[:, 0])
    lens = request.pyramid.lens
    size = 2.0 ** predictions.level[found, None, None]
    rays = unproject_pixels(lens, pixels[found])
    return Matches(predictions.point[found], rays, project_rays(lens, rays)[1] / (_MATCH_SIGMA_PX * size))


@inner
def _warp_template(patch: Image, H: Matrix, template: Matrix) -> None:
    """Fill `template` by sampling the patch bilinearly through H, and normalise it to zero mean and unit norm."""
    total, energy, last = 0.0, 1e-9, PATCH_PX - 1.001
    for r in range(-_RADIUS_PX, _RADIUS_PX + 1):
        for c in range(-_RADIUS_PX, _RADIUS_PX + 1):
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
            value = template[r + _RADIUS_PX, c + _RADIUS_PX] = upper + fy * (lower - upper)
            total, energy = total + value, energy + value * value
    mean = total / template.size
    for r in range(len(template)):
        for c in range(len(template)):
            template[r, c] = (template[r, c] - mean) / math.sqrt(max(energy - total * mean, 1e-9))


@inner
def _correlation_at(pyramid: Pyramid, level: int, template: Matrix, u: int, v: int) -> float:
    """Return the template's zero-mean correlation with the level at its pixel (u, v), or -1 if that is unusable."""
    box = pyramid.boxes[level]
    if not (
        _RADIUS_PX <= u < box[2] - _RADIUS_PX
        and _RADIUS_PX <= v < box[3] - _RADIUS_PX
        and pyramid.usable[box[1] + v, box[0] + u]
    ):
        return -1.0
    total, energy, cross = 0.0, 1.0, 0.0
    for r in range(2 * _RADIUS_PX + 1):
        for c in range(2 * _RADIUS_PX + 1):
            value = float(
                pyramid.pixels[np.uint64(box[1] + v + r - _RADIUS_PX), np.uint64(box[0] + u + c - _RADIUS_PX)]
            )
            total, energy, cross = total + value, energy + value * value, cross + value * template[r, c]
    return cross / math.sqrt(energy - total * total / template.size)


@kernel
def _correlation_peaks(
    pyramid: Pyramid, points: Points, predictions: Predictions, H: Matrices, ellipses: Matrices
) -> Matrix:
    """Return the pixel of each template's correlation peak, refined by a parabola, or NaN if the peak is too low."""
    pixels, template = np.full((len(H), 2), np.nan), np.empty((2 * _RADIUS_PX + 1, 2 * _RADIUS_PX + 1))
    for i in range(len(H)):
        _warp_template(points.patch[predictions.point[i]], H[i], template)
        level, size = predictions.level[i], 1 << predictions.level[i]
        # The ellipse is scaled to the level, and widened by one of its pixels so that it is never empty.
        xx, xy, yy = ellipses[i, 0, 0] / size**2 + 1, ellipses[i, 0, 1] / size**2, ellipses[i, 1, 1] / size**2 + 1
        u0, v0, best, u, v = (
            round(predictions.pixel[i, 0] / size),
            round(predictions.pixel[i, 1] / size),
            MIN_CORRELATION,
            -1,
            -1,
        )
        for dy in range(-_SEARCH_RADIUS_PX, _SEARCH_RADIUS_PX + 1):
            for dx in range(-_SEARCH_RADIUS_PX, _SEARCH_RADIUS_PX + 1):
                if yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy <= xx * yy - xy * xy:
                    score = _correlation_at(pyramid, level, template, u0 + dx, v0 + dy)
                    if score > best:
                        best, u, v = score, u0 + dx, v0 + dy
        for axis in range(2 if u >= 0 else 0):
            before = _correlation_at(pyramid, level, template, u - 1 + axis, v - axis)
            after = _correlation_at(pyramid, level, template, u + 1 - axis, v + axis)
            shift = (before - after) / (2 * min(before + after - 2 * best, -1e-9))
            pixels[i, axis] = ((v if axis else u) + min(max(shift, -0.5), 0.5)) * size
    return pixels
