"""New map points from a keyframe's free corners (Jia et al. 2016, 2.4)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.matching.epipolar import EpipolarMatches, search_lines
from ptam_robot.estimation.matching.matcher import Predictions
from ptam_robot.estimation.matching.stereo import nearest_inverse_depth
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.rejection import on_dominant_plane, on_local_plane
from ptam_robot.keyframe.settings import KeyframeSettings
from ptam_robot.map.draft import Draft
from ptam_robot.map.point_creation import anchor_matches, points_at
from ptam_robot.map.tables import Matches, Points, joined, rows
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.pyramid import LEVELS, Pyramid

_MIN_CORRELATION = 0.85
_OFF_LINE_SIGMAS = 4.0
_LEVEL_SHARES = (1.0, 0.4, 0.16, 0.06)  # of `mapping.cells`


class View(NamedTuple):
    """Another image to match a keyframe's corners in."""

    keyframe: int | None  # None for the keyframe's own right image
    pyramid: Pyramid
    T_view_keyframe: Array


class NewPoints(NamedTuple):
    points: Points
    observations: list[tuple[View, Matches]]


def find_new_points(
    pyramid: Pyramid,
    keyframe: int,
    seen: Predictions | None,
    views: Sequence[View],
    floor: Floor | None,
    settings: KeyframeSettings,
    rho: float,
) -> NewPoints:
    """Match in the first views, where a line is shortest; then narrow the depth in the others.

    `seen` is what the keyframe sees of the map. Without it, the first view must be the right camera's.
    If it is empty, `rho` stands in for the scene's inverse depth.
    """
    if seen is None:
        known, taken, taken_levels = np.zeros((0, 3)), np.zeros((0, 2)), np.zeros(0)
        nearest_rho = nearest_inverse_depth(views[0].T_view_keyframe)
    else:
        known = np.column_stack([unproject_pixels(pyramid.lens, seen.pixel), seen.inverse_depth])
        taken, taken_levels = seen.pixel, seen.level
        nearest_rho = 2.5 * max(float(np.percentile(seen.inverse_depth, 95)), 1e-6) if len(known) else 4 * rho
    # More points than the tracker looks for only cost memory. Larger cells still reach what is bare.
    cells = settings.mapping.cells * min(settings.tracking.max_points / max(len(taken), 1), 1) ** 2
    corners = [
        spread_corners(
            pyramid,
            level,
            max(int(cells * _LEVEL_SHARES[level]), 1),
            settings.tracking.fast_threshold,
            taken[taken_levels == level],
        )
        for level in range(LEVELS)
    ]
    levels = np.repeat(np.arange(LEVELS), [len(found) for found in corners])
    new = points_at(pyramid, keyframe, np.vstack(corners), levels)
    observations = []
    for rank, view in enumerate(views):
        found = [_find_again(new, view.pyramid, view.T_view_keyframe)]
        if rank < 2:
            rejection = settings.mapping.rejection
            found.append(_find_first(new, view.pyramid, view.T_view_keyframe, nearest_rho, floor, known, rejection))
        observations.append((view, joined(found)))
    kept = (new.views > 0) & (new.misses <= new.views)
    new.xy_rho[:, 2], new.views[:], new.misses[:] = np.maximum(new.xy_rho[:, 2], 0), 0, 0
    ids = np.cumsum(kept) - 1
    return NewPoints(
        rows(new, kept), [(view, rows(m._replace(point=ids[m.point]), kept[m.point])) for view, m in observations]
    )


def insert_points(draft: Draft, keyframe: int, pyramid: Pyramid, new: NewPoints) -> None:
    ids = draft.add_points(new.points)
    draft.observe(keyframe, anchor_matches(pyramid, draft.points, ids))
    for view, matches in new.observations:
        right = view.keyframe is None
        draft.observe(
            keyframe if view.keyframe is None else view.keyframe, matches._replace(point=ids[matches.point]), right
        )


def _is_match(found: EpipolarMatches) -> Array:
    return (found.correlation >= _MIN_CORRELATION) & (found.error < _OFF_LINE_SIGMAS)


def _find_first(
    new: Points, image: Pyramid, T: Array, nearest_rho: float, floor: Floor | None, known: Array, rejection: str
) -> Matches:
    """Search the whole line for each point that has no match yet."""
    ids = np.flatnonzero(new.views == 0)
    low, high = np.zeros(len(ids)), np.full(len(ids), nearest_rho)
    found = search_lines(image, T, new, ids, low, high)
    if floor is not None:  # the floor is seen at so flat an angle that an upright patch does not match it
        below = np.flatnonzero(floor.inverse_depth(new.xy_rho[ids, :2]) * floor.height_m > 0.03)
        tilted = new._replace(slope=new.slope.copy())
        tilted.slope[ids[below]] = floor.slope(new.xy_rho[ids[below], :2])
        flat = search_lines(image, T, tilted, ids[below], low[below], high[below])
        better = _is_match(flat) & ~(found.correlation[below] >= flat.correlation)
        for column, values in zip(found, flat, strict=True):
            column[below[better]] = values[better]
        new.slope[ids[below[better]]] = tilted.slope[ids[below[better]]]
    kept = _is_match(found) & (found.rho > -3 * found.sigma)
    if rejection != "off":
        first, levels, focal_px = new.xy_rho[ids[kept], :2], new.level[ids[kept]], image.lens[1]
        if rejection == "single":
            kept[kept] = on_dominant_plane(first, found.ray[kept], levels, focal_px)
        else:
            kept[kept] = on_local_plane(first, found.rho[kept], levels, known, T, focal_px)
    new.slope[ids[~kept]] = 0
    ids, found = ids[kept], rows(found, kept)
    # Without parallax the line says nothing, and the scene's typical depth stands in.
    new.xy_rho[ids, 2], new.sigma[ids] = np.median(known[:, 2]) if len(known) else 0, nearest_rho / 2.5
    _fuse(new, ids, found)
    return Matches(ids, found.ray, found.weight)


def _find_again(new: Points, image: Pyramid, T: Array) -> Matches:
    """Search for each matched point as far as its depth is in doubt."""
    ids = np.flatnonzero(new.views > 0)
    rho, reach = new.xy_rho[ids, 2], 3 * new.sigma[ids]
    found = search_lines(image, T, new, ids, np.maximum(rho - reach, 0), np.maximum(rho + reach, 0))
    kept = _is_match(found) & (abs(found.rho - rho) < 4 * np.hypot(found.sigma, new.sigma[ids]))
    new.misses[ids[~kept & ~np.isnan(found.correlation)]] += 1
    ids, found = ids[kept], rows(found, kept)
    _fuse(new, ids, found)
    return Matches(ids, found.ray, found.weight)


def _fuse(new: Points, ids: Array, found: EpipolarMatches) -> None:
    gain = new.sigma[ids] ** 2 / (new.sigma[ids] ** 2 + found.sigma**2)
    new.xy_rho[ids, 2] += gain * (found.rho - new.xy_rho[ids, 2])
    new.sigma[ids] *= np.sqrt(np.maximum(1 - gain, 1e-12))
    new.views[ids] += 1
