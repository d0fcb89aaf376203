"""Match landmarks by the correlation of affinely warped 8x8 patches (Munguía and Grau 2012, section 2.5)."""

import math

import numpy as np

from filter_frontend.association.matchers.request import SearchRequest
from ptam_robot.kernels.arrays import Array, Matrices
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.tables import Matches, Points
from ptam_robot.measure.matching.matcher import MIN_CORRELATION, Predictions
from ptam_robot.vision.patches import new_template, warp_template
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.subpixel import refine
from ptam_robot.vision.zmssd import new_workspace, score_window


def match(request: SearchRequest) -> Matches:
    """Find each landmark where its patch correlates best inside its ellipse, and refine that to sub-pixel accuracy."""
    return _search_ellipses(request.pyramid, request.points, request.predictions, request.ellipses)


@inner
def _best_in_ellipse(
    pyramid: Pyramid, level: int, template: Array, u: float, v: float, ellipse: Array, work: Array
) -> tuple[float, float]:
    """Return the pixel that correlates best with the template inside the `ellipse` about (u, v), or NaN."""
    box, size = pyramid.boxes[level], 1 << level
    # The ellipse is scaled to the level, and widened by one of its pixels so that it is never empty.
    xx, xy, yy = ellipse[0, 0] / size**2 + 1, ellipse[0, 1] / size**2, ellipse[1, 1] / size**2 + 1
    left, top, columns, rows = score_window(pyramid, level, template, u, v, math.sqrt(xx), math.sqrt(yy), work)
    best, best_u, best_v = 0.0, np.nan, np.nan
    for row in range(rows):
        dy = top - box[1] + row + 0.5 - v / size
        for column in range(columns):
            k = row * (columns + 7) + column
            energy = work[3, k] - work[2, k] ** 2 / 64
            cross = energy - work[1, k]
            # The score cross² / energy is the squared correlation, up to a factor that only the template sets.
            if cross > 0 and cross * cross > best * (energy + 1):
                dx = left - box[0] + column + 0.5 - u / size
                inside = yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy <= xx * yy - xy * xy
                if inside and pyramid.usable[top + row, left + column]:
                    best, best_u, best_v = cross * cross / (energy + 1), u + dx * size, v + dy * size
    return best_u, best_v


@kernel
def _search_ellipses(pyramid: Pyramid, points: Points, predictions: Predictions, ellipses: Matrices) -> Matches:
    """Warp, search for and refine each predicted point's patch, and return those that correlate well enough."""
    n, count = len(predictions.point), 0
    point, rays, weights = np.empty(n, np.int64), np.empty((n, 2)), np.empty((n, 2, 2))
    template, work = new_template(), new_workspace()
    for i in range(n):
        p, level = predictions.point[i], predictions.level[i]
        warp = (predictions.warp[i, 0], predictions.warp[i, 1], predictions.warp[i, 2], predictions.warp[i, 3])
        if warp_template(points.patch[p], warp, level - points.level[p], template):
            u, v = _best_in_ellipse(
                pyramid, level, template, predictions.pixel[i, 0], predictions.pixel[i, 1], ellipses[i], work
            )
            if refine(pyramid, level, template, u, v, rays[count], weights[count]) >= MIN_CORRELATION:
                point[count] = p
                count += 1
    return Matches(point[:count], rays[:count], weights[:count])
