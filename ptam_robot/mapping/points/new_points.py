"""Create map points from a keyframe's unmapped corners by epipolar search (Jia et al. 2016, section 2.4)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.point_creation import anchor_matches, points_at
from ptam_robot.map.tables import LEFT, RIGHT, Matches, Points, joined, rows
from ptam_robot.mapping.points.measured_depths import give_depths
from ptam_robot.mapping.points.rejection import on_dominant_plane, on_local_plane
from ptam_robot.measure.matching.epipolar import EpipolarMatches, search_lines
from ptam_robot.measure.matching.matcher import Predictions
from ptam_robot.measure.matching.stereo import nearest_inverse_depth
from ptam_robot.settings import TrackingSettings
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.depth import DepthImage
from ptam_robot.vision.pyramid import LEVELS, Pyramid

# A whole epipolar line offers many wrong matches, so a patch must correlate better here than in tracking.
_MIN_CORRELATION = 0.85
# A match that sub-pixel alignment has moved further than this off the epipolar line contradicts the two poses.
_MAX_OFF_LINE_SIGMAS = 4.0
# Noise can make a distant point's inverse depth slightly negative. Beyond this, the match is behind the camera.
_BEHIND_CAMERA_SIGMAS = 3
# Each pyramid level gets this share of `mapping.cells`, since coarser levels have fewer corners.
_LEVEL_SHARES = (1.0, 0.4, 0.16, 0.06)
# With fewer points and corners than this, a view is short of them, and corners of half the contrast are taken too.
_ENOUGH_POINTS = 200
# Only the first few views are searched along the whole line. Further views have longer lines, which cost more time
# and offer more wrong matches.
_FULL_SEARCH_VIEWS = 2
# Few of the corners that were in one view and not found there are found in the next. So they are searched for again
# only while the keyframe has less than this share of `tracking.max_points`.
_SPARSE_SHARE = 0.5
# The search reaches this many times the inverse depth of the nearest mapped points, so that it also finds nearer
# things. A percentile stands for the nearest points, so that outliers do not lengthen the lines.
_SEARCH_RANGE_RATIO = 2.5
_NEAREST_PERCENTILE = 95
# Without mapped points in view the scene's inverse depth is only a guess, so the search reaches further.
_GUESSED_SEARCH_RANGE_RATIO = 4
# The prior on a new point's inverse depth is wide: the searched range spans this many of its standard deviations.
_PRIOR_RANGE_SIGMAS = 2.5
# A corner is also tried as a floor patch if the floor's inverse depth there, times the camera's height, exceeds this.
# That leaves out the rays near the horizon, where the floor's warp is extreme.
_MIN_FLOOR_HEIGHT_TO_DEPTH_RATIO = 0.03
# Once a point has a depth, further views are searched this far around it, and a match there must agree with that
# depth to within the gate.
_NARROW_SEARCH_SIGMAS = 3
_DEPTH_GATE_SIGMAS = 4
# Over a shorter baseline, an error in a pose that no points have confirmed outweighs the parallax. The depths may then
# come out mirrored, which no adjustment undoes.
_MIN_ESTIMATED_BASELINE_DEPTHS = 0.03


class PointOptions(NamedTuple):
    """The settings that govern new points, as docs/settings.md describes them."""

    cells: int
    rejection: str
    tracking: TrackingSettings


class View(NamedTuple):
    """Another image to match a keyframe's corners in."""

    keyframe: int | None  # None for the keyframe's own right image
    pyramid: Pyramid
    T_view_keyframe: Array


class NewPoints(NamedTuple):
    """Points that are not yet in the map, with their matches in each view."""

    points: Points
    observations: list[tuple[View, Matches]]  # with rows of `points` as the point ids


def find_new_points(
    pyramid: Pyramid,
    keyframe: int,
    seen: Predictions | None,
    views: Sequence[View],
    floor: Floor | None,
    settings: PointOptions,
    rho: float,
    depth: DepthImage | None = None,
    faint: bool = False,
) -> NewPoints:
    """Triangulate new points at the corners of the keyframe's image `pyramid` where the map has none.

    Corners are matched in the first `views`, whose epipolar lines are shortest, and the others refine their depths.
    `seen` holds the map's points in the keyframe. If it is None, any first view must be the right camera's. If it is
    empty, `rho` stands in for the scene's inverse depth. The keyframe's `depth` image counts as a view before them all.
    With `faint`, a view that is short of corners may take fainter ones.
    """
    if seen is None:
        known, taken, taken_levels = np.zeros((0, 3)), np.zeros((0, 2)), np.zeros(0)
        max_rho = nearest_inverse_depth(views[0].T_view_keyframe) if views else rho
    else:
        known = np.column_stack([unproject_pixels(pyramid.lens, seen.pixel), seen.inverse_depth])
        taken, taken_levels = seen.pixel, seen.level
        if len(known):
            max_rho = _SEARCH_RANGE_RATIO * max(float(np.percentile(seen.inverse_depth, _NEAREST_PERCENTILE)), 1e-6)
        else:
            max_rho = _GUESSED_SEARCH_RANGE_RATIO * rho
    new = _candidates(pyramid, keyframe, taken, taken_levels, settings, faint)
    measured = give_depths(new, depth, pyramid, floor) if depth else np.zeros(len(new.views), bool)
    new.views[measured] = 1
    observations, unsearched = [], np.ones(len(measured), bool)
    for rank, view in enumerate(views):
        found = [_find_again(new, view.pyramid, view.T_view_keyframe)]
        if rank < _FULL_SEARCH_VIEWS:
            is_sparse = len(taken) + np.count_nonzero(new.views) < _SPARSE_SHARE * settings.tracking.max_points
            ids = np.flatnonzero((new.views == 0) & (unsearched | is_sparse))
            matches, unsearched[ids] = _find_first(new, ids, view, max_rho, floor, known, settings.rejection)
            found.append(matches)
        observations.append((view, joined(found)))
    # A corner that no other image shows at its measured depth is a reflection, or is on something that moves.
    kept = (new.views > 0) & (new.misses <= new.views) & ~(measured & (new.views == 1) & (new.misses > 0))
    new.xy_rho[:, 2] = np.maximum(new.xy_rho[:, 2], 0)
    new.views[:], new.misses[:] = 0, 0  # The map counts the views itself when the observations are inserted.
    ids = np.cumsum(kept) - 1
    return NewPoints(
        rows(new, kept), [(view, rows(m._replace(point=ids[m.point]), kept[m.point])) for view, m in observations]
    )


def with_parallax(views: Sequence[View], rho: float) -> list[View]:
    """Return the views that are far enough away to triangulate from although their poses are only estimated."""
    return [
        view for view in views if np.linalg.norm(view.T_view_keyframe[:3, 3]) * rho > _MIN_ESTIMATED_BASELINE_DEPTHS
    ]


def insert_points(draft: Draft, keyframe: int, pyramid: Pyramid, new: NewPoints) -> None:
    """Add the new points to the map, with their observations in `keyframe` and in the other views."""
    ids = draft.add_points(new.points)
    draft.observe(keyframe, anchor_matches(pyramid, draft.points, ids))
    for view, matches in new.observations:
        observer, side = (keyframe, RIGHT) if view.keyframe is None else (view.keyframe, LEFT)
        draft.observe(observer, matches._replace(point=ids[matches.point]), side)


def _candidates(
    pyramid: Pyramid, keyframe: int, taken: Array, taken_levels: Array, settings: PointOptions, faint: bool
) -> Points:
    """Return a point without a depth at the best corner of each grid cell that has no `taken` pixel on its level."""
    # More points than the tracker searches for only cost memory, so a view that is rich in points gets larger cells.
    # Those still cover the parts of the image that have no points.
    cells = settings.cells * min(settings.tracking.max_points / max(len(taken), 1), 1) ** 2
    counts = [max(int(cells * share), 1) for share in _LEVEL_SHARES]
    for threshold in (settings.tracking.fast_threshold, (settings.tracking.fast_threshold + 1) // 2):
        corners = [
            spread_corners(pyramid, level, counts[level], threshold, taken[taken_levels == level])
            for level in range(LEVELS)
        ]
        if not faint or len(taken) + sum(map(len, corners)) >= _ENOUGH_POINTS:
            break
    levels = np.repeat(np.arange(LEVELS), [len(found) for found in corners])
    return points_at(pyramid, keyframe, np.vstack(corners), levels)


def _is_match(found: EpipolarMatches) -> Array:
    return (found.correlation >= _MIN_CORRELATION) & (found.error < _MAX_OFF_LINE_SIGMAS)


def _find_first(
    new: Points, ids: Array, view: View, max_rho: float, floor: Floor | None, known: Array, rejection: str
) -> tuple[Matches, Array]:
    """Search the line from infinity to `max_rho` for each of the points `ids`, and give the matched a depth.

    `known` holds the (x, y, rho) of the map's points in the keyframe. Also return which points were out of view.
    """
    image, T = view.pyramid, view.T_view_keyframe
    low, high = np.zeros(len(ids)), np.full(len(ids), max_rho)
    found = search_lines(image, T, new, ids, low, high)
    out_of_view = np.isnan(found.correlation)
    if floor is not None:
        # The floor is seen at so flat an angle that an upright patch does not match it. So search again below the
        # horizon with the floor's tilt, and keep the better match.
        height_to_depth = floor.inverse_depth(new.xy_rho[ids, :2]) * floor.height_m
        below = np.flatnonzero(height_to_depth > _MIN_FLOOR_HEIGHT_TO_DEPTH_RATIO)
        tilted = new._replace(slope=new.slope.copy())
        tilted.slope[ids[below]] = floor.slope(new.xy_rho[ids[below], :2])
        as_floor = search_lines(image, T, tilted, ids[below], low[below], high[below])
        better = _is_match(as_floor) & ~(found.correlation[below] >= as_floor.correlation)
        for column, values in zip(found, as_floor, strict=True):
            column[below[better]] = values[better]
        new.slope[ids[below[better]]] = tilted.slope[ids[below[better]]]
    kept = _is_match(found) & (found.rho > -_BEHIND_CAMERA_SIGMAS * found.sigma)
    if rejection != "off":
        first, levels = new.xy_rho[ids[kept], :2], new.level[ids[kept]]
        focal_px = image.lens[1]
        if rejection == "single":
            kept[kept] = on_dominant_plane(first, found.ray[kept], levels, focal_px)
        else:
            kept[kept] = on_local_plane(first, found.rho[kept], levels, known, T, focal_px)
    new.slope[ids[~kept]] = 0
    ids, found = ids[kept], rows(found, kept)
    # A match without parallax says nothing about depth, so it is fused with a wide prior at the scene's median.
    new.xy_rho[ids, 2] = np.median(known[:, 2]) if len(known) else 0
    new.sigma[ids] = max_rho / _PRIOR_RANGE_SIGMAS
    _fuse(new, ids, found)
    return Matches(ids, found.ray, found.weight), out_of_view


def _find_again(new: Points, image: Pyramid, T: Array) -> Matches:
    """Search for each point that has a match already, within the uncertainty of its depth, and refine that depth."""
    ids = np.flatnonzero(new.views > 0)
    rho, reach = new.xy_rho[ids, 2], _NARROW_SEARCH_SIGMAS * new.sigma[ids]
    found = search_lines(image, T, new, ids, np.maximum(rho - reach, 0), np.maximum(rho + reach, 0))
    kept = _is_match(found) & (abs(found.rho - rho) < _DEPTH_GATE_SIGMAS * np.hypot(found.sigma, new.sigma[ids]))
    new.misses[ids[~kept & ~np.isnan(found.correlation)]] += 1  # A point that is out of view is no miss.
    ids, found = ids[kept], rows(found, kept)
    _fuse(new, ids, found)
    return Matches(ids, found.ray, found.weight)


def _fuse(new: Points, ids: Array, found: EpipolarMatches) -> None:
    """Update the inverse depths of the points `ids` with their matches by a scalar Kalman step, and count the view."""
    gain = new.sigma[ids] ** 2 / (new.sigma[ids] ** 2 + found.sigma**2)
    new.xy_rho[ids, 2] += gain * (found.rho - new.xy_rho[ids, 2])
    new.sigma[ids] *= np.sqrt(np.maximum(1 - gain, 1e-12))
    new.views[ids] += 1
