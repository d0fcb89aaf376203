"""Find in each column of a level view the edge at which the floor ends.

The foot of a blank wall is an edge at a known height, so its row gives its range. Each row is scored as that edge by
its own contrast, less that of the edges which the floor would have to cross to reach it, plus what the parallax says
of the floor on the way. The columns are then chosen together by dynamic programming, as in Badino, Franke and Pfeiffer,
"The Stixel World" (2009). Scores are log-likelihood ratios, and contrasts are differences of logarithms.
"""

from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.floor_plan.level_view import WIDTH_PX, LevelView
from ptam_robot.floor_plan.parallax import CELL_PX, Parallax
from ptam_robot.kernels.arrays import Array, FloatImage, Image, Indices, Matrix
from ptam_robot.kernels.compiled import kernel
from ptam_robot.map.scans import COLUMNS

# A median filter removes joints and scratches. They are wider in the near floor, which begins at this tangent.
_FAR_MEDIAN_PX = 5
_NEAR_MEDIAN_PX = 9
_NEAR_TANGENT = 0.3
# This is added to the grey levels before their logarithm is taken, so that noise in the dark is no contrast.
_DARK_GREY = 16
# The floor's own texture has up to so many times its median contrast, and any image has steps of this much.
_TEXTURE_RATIO = 2.5
_MIN_STEP_GREY = 1.0
# An edge of this contrast is as likely on the floor as at its end. The score grows with the logarithm of the contrast.
_FOOT_CONTRAST = 0.05
_FOOT_SCORE = 3.0
# Crossing an edge costs up to this much, and half of it at this contrast.
_CROSSING_SCORE = 3.0
_CROSSING_CONTRAST = 0.1
# An edge is a pattern on the floor if this many cells move with the floor in a window that begins just beyond it.
_PATTERN_CELLS = 2.5
_PATTERN_WINDOW = (15, 7)
_PATTERN_GAP_ROWS = 3
# No edge is a foot unless it is clearer than this percentile of such a pattern, if so many pixels have shown one.
_PATTERN_PERCENTILE = 99
_MIN_PATTERN_PIXELS = 1000
# A tape or a painted line has the same floor on both sides, and looks narrower than something of the first height.
# Its edges keep only this share of their contrast, at the rows where a skirting board would look clearly wider.
_LINE_HEIGHTS_M = (0.03, 0.04)
_MIN_SKIRTING_M = 0.06
_LINE_SHARE = 0.05
_MAX_LINE_HEIGHTS = 0.3
# A gap of fewer columns than this may be something of the floor's colour, whose top is the first edge to show.
_MIN_GAP_COLUMNS = 25
_MIN_GAP_ROWS = 5
# A shiny floor shows the top of a skirting board as far below its foot, with at most this share of its contrast. The
# board is no higher than this, in camera heights.
_MAX_GLOSS = 0.6
_MAX_SKIRTING_HEIGHTS = 0.35
# These are the scores of a cell that moves with the floor, of one that stands up, and of a row that shows nothing.
_FLOOR_CELL_SCORE = 0.8
_RAISED_CELL_SCORE = -2.5
_BLANK_ROW_SCORE = -0.01
# From one column to the next, each row that the boundary moves costs this much, up to the cost of a jump.
_STEP_SCORE = 0.35
_JUMP_SCORE = 6.0
# A boundary with less contrast than this is only where the evidence ends.
_MIN_FOOT_CONTRAST = 0.02
# An edge's own rows do not count as crossed.
_EDGE_ROWS = 3
_IMPOSSIBLE = -1e3


class Boundary(NamedTuple):
    """The rows at which each column's floor begins and ends. A column that shows no floor has both the same."""

    first_row: Array
    last_row: Array
    is_foot: Array  # whether it ends at an edge
    pattern: float  # the contrast that the floor's own pattern reaches, as far as that is known


def find_boundary(view: LevelView, parallax: Parallax | None, pattern: float = 0.0) -> Boundary:
    """Return the end of the floor. Without `parallax`, it is the first edge that is clearer than the `pattern`."""
    horizon = view.camera.horizon
    usable = _in_columns(view.usable[horizon:]) == 255
    usable[-2:] = False
    brightness = _brightness(view)
    signed = np.zeros_like(brightness)
    signed[2:-2] = (brightness[4:] + brightness[3:-1] - brightness[1:-3] - brightness[:-4]) / 2
    steps = np.abs(signed) * usable
    near = slice(len(steps) // 2, None)
    texture = float(np.median(steps[near][usable[near]])) if usable[near].any() else 0.0
    moved = _parallax_scores(parallax, view.grey.shape)[horizon:] if parallax else np.zeros_like(steps)
    confirmed_beyond = _confirmed_beyond(moved)
    if parallax:
        # Far away, the bottom of a wall still moves like the floor.
        on_floor = steps[near][confirmed_beyond[near] == 1]
        pattern = float(np.percentile(on_floor, _PATTERN_PERCENTILE)) if len(on_floor) > _MIN_PATTERN_PIXELS else 0.0
    own = max(_TEXTURE_RATIO * texture, 0.0 if parallax else pattern) + _MIN_STEP_GREY * np.exp(-brightness)
    contrast = np.maximum(steps - own, 0) * (1 - confirmed_beyond)
    contrast *= _lasting_share(brightness, steps, view.camera.height_m)

    is_peak = (steps >= np.roll(steps, 1, axis=0)) & (steps > np.roll(steps, -1, axis=0))
    passing = _BLANK_ROW_SCORE * usable - _CROSSING_SCORE * is_peak * contrast**2 / (
        contrast**2 + _CROSSING_CONTRAST**2
    )
    passing += moved
    mirrored = _mirrored(np.copysign(contrast, signed).astype(np.float32), is_peak.astype(np.uint8))
    scores = _FOOT_SCORE * (np.log1p(contrast / _FOOT_CONTRAST) + np.log1p(mirrored / _FOOT_CONTRAST))
    scores[:-_EDGE_ROWS] += np.cumsum(passing[::-1], axis=0)[::-1][_EDGE_ROWS:]
    # The floor is not followed through a mask.
    first = len(usable) - 1 - usable[::-1].argmax(axis=0)
    in_reach = np.cumsum((~usable & (np.arange(len(usable))[:, None] < first))[::-1], axis=0)[::-1] == 0
    scores[~in_reach] = _IMPOSSIBLE
    last, columns = _best_path(np.ascontiguousarray(scores.T, float)), np.arange(COLUMNS)

    before, at, after = (steps[np.clip(last + k, 0, len(steps) - 1), columns] for k in (-1, 0, 1))
    offset = np.clip((before - after) / np.minimum(2 * (before - 2 * at + after), -1e-6), -1, 1)
    is_foot = (contrast[last, columns] > _MIN_FOOT_CONTRAST) & (at > pattern)
    closed = cv2.morphologyEx(last[None].astype(np.int16), cv2.MORPH_CLOSE, np.ones((1, _MIN_GAP_COLUMNS), np.uint8))
    is_foot &= closed[0] - last < _MIN_GAP_ROWS
    # Without an edge, the boundary only follows its neighbours, so the floor ends where it was last confirmed.
    confirmed = cv2.dilate((moved > 0).astype(np.uint8), np.ones((1, 3), np.uint8)) > 0
    confirmed &= np.arange(len(steps))[:, None] >= last
    end = np.where(is_foot, last + offset, np.where(confirmed.any(axis=0), confirmed.argmax(axis=0), first))
    return Boundary(horizon + first, horizon + np.minimum(end, first), is_foot, pattern)


def _in_columns(image: Array) -> Array:
    """Average each pair of a view's columns, which is what linear interpolation does at half the width."""
    return cv2.resize(image, (COLUMNS, len(image)), interpolation=cv2.INTER_LINEAR)


def _brightness(view: LevelView) -> Array:
    """Return the logarithm of the view below its horizon, without thin lines."""
    grey, margin = view.grey[view.camera.horizon :], _NEAR_MEDIAN_PX // 2
    smooth, near = cv2.medianBlur(grey, _FAR_MEDIAN_PX), round(_NEAR_TANGENT * view.camera.focal_px)
    if near < len(grey):
        smooth[near:] = cv2.medianBlur(grey[near - margin :], _NEAR_MEDIAN_PX)[margin:]
    return np.log(_in_columns(smooth.astype(np.float32)) + _DARK_GREY)


def _lasting_share(brightness: Array, steps: Array, height_m: float) -> Array:
    """Return how much of each step lasts beyond the width of a line."""
    rows, sums = np.arange(len(brightness)), np.cumsum(brightness, axis=0)

    def mean(first: float, second: float, shift: int) -> Array:
        start = np.clip((rows * first).astype(int) + shift, 0, len(rows) - 2)
        end = np.clip((rows * second).astype(int) + shift, start + 1, len(rows) - 1)
        return (sums[end] - sums[start]) / (end - start).astype(np.float32)[:, None]

    inner, outer = np.array(_LINE_HEIGHTS_M) / max(height_m, _LINE_HEIGHTS_M[1] / _MAX_LINE_HEIGHTS)
    lasting = np.abs(mean(1 - outer, 1 - inner, -2) - mean(1 + inner, 1 + outer, 1))
    share = np.minimum(_LINE_SHARE + (lasting / (steps + 1e-6)) ** 2, 1)
    share[(_MIN_SKIRTING_M / height_m - outer) * rows < _EDGE_ROWS] = 1
    return share


def _confirmed_beyond(moved: Array) -> Array:
    """Return for each pixel how surely the floor goes on beyond it, from zero to one."""
    rows, columns = _PATTERN_WINDOW
    total = cv2.boxFilter(moved, -1, (columns, rows), anchor=(columns // 2, rows - 1), normalize=False)
    cells = np.roll(total, _PATTERN_GAP_ROWS, axis=0) / (_FLOOR_CELL_SCORE * (CELL_PX + 1) * COLUMNS / WIDTH_PX)
    cells[:_PATTERN_GAP_ROWS] = 0
    return (cells / _PATTERN_CELLS).clip(0, 1) ** 2


def _parallax_scores(parallax: Parallax, shape: tuple[int, ...]) -> Array:
    """Return the cells' scores at their patches' rows, in the columns that each patch covers."""
    cells = _FLOOR_CELL_SCORE * parallax.on_floor + _RAISED_CELL_SCORE * (parallax.rho > 0)
    u, v = parallax.pixel[cells != 0].astype(int).T
    scores = np.zeros(shape, np.float32)
    scores[v, u] = cells[cells != 0]
    return _in_columns(cv2.boxFilter(scores, -1, (CELL_PX + 1, 1), normalize=False))


@kernel
def _mirrored(contrast: FloatImage, is_peak: Image) -> FloatImage:
    """Return for each edge the greatest contrast below it that is the mirror image of one above. Both have signs."""
    rows, columns = contrast.shape
    mirrored = np.zeros_like(contrast)
    for v in range(rows):
        for u in range(columns):
            if is_peak[v, u] and contrast[v, u]:
                for k in range(_EDGE_ROWS, min(int(_MAX_SKIRTING_HEIGHTS * v) + 1, rows - v)):
                    above, below = contrast[v - k, u], contrast[v + k, u]
                    if above * below < 0:
                        mirrored[v, u] = max(mirrored[v, u], min(abs(below), _MAX_GLOSS * abs(above)))
    return mirrored


@kernel
def _best_path(scores: Matrix) -> Indices:
    """Return a row for each column, such that their `scores[column, row]` less the steps between them are greatest."""
    columns, rows = scores.shape
    totals, came_from, path = np.zeros(rows), np.zeros((columns, rows), np.int64), np.zeros(columns, np.int64)
    best = 0
    for u in range(columns):
        jump, origin = totals[best] - _JUMP_SCORE, came_from[u]
        for v in range(rows):
            origin[v] = v
            if v and totals[v - 1] - _STEP_SCORE > totals[v]:
                totals[v], origin[v] = totals[v - 1] - _STEP_SCORE, origin[v - 1]
        for v in range(rows - 2, -1, -1):
            if totals[v + 1] - _STEP_SCORE > totals[v]:
                totals[v], origin[v] = totals[v + 1] - _STEP_SCORE, origin[v + 1]
        for v in range(rows):
            if jump > totals[v]:
                totals[v], origin[v] = jump, best
            totals[v] += scores[u, v]
        for v in range(rows):
            best = v if totals[v] > totals[best] else best
    for u in range(columns - 1, -1, -1):
        path[u], best = best, came_from[u, best]
    return path
