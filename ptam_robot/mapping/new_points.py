"""New map points from a keyframe's free corners (Jia et al. 2016, 2.4)."""

from collections.abc import Sequence

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.geometry.poses import invert
from ptam_robot.map.birth import anchor_matches, points_at
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Matches, Points, joined, rows
from ptam_robot.mapping.rejection import on_dominant_plane, on_local_plane
from ptam_robot.settings import KeyframeSettings
from ptam_robot.tracking.epipolar import Sightings, search_lines
from ptam_robot.tracking.matcher import predict
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.pyramid import LEVELS, Pyramid

_MIN_CORRELATION = 0.85
_OFF_LINE_SIGMAS = 4.0
_LEVEL_SHARES = (1.0, 0.4, 0.16, 0.06)  # of `mapping.cells`


def add_new_points(
    draft: Draft,
    keyframe: int,
    pyramid: Pyramid,
    neighbours: Sequence[tuple[int, Pyramid]],
    floor: Floor | None,
    settings: KeyframeSettings,
) -> None:
    """Match in the nearest neighbour, where a line is shortest; then narrow the depth in the others."""
    pose = draft.T_keyframe_world[keyframe]
    seen = predict(pyramid, draft.points, draft.T_keyframe_world, pose, draft.keyframes[keyframe].matches.point)
    if len(seen.point) == 0:
        return
    known = np.column_stack([unproject_pixels(pyramid.lens, seen.pixel), seen.inverse_depth])
    nearest_rho = 2.5 * float(np.percentile(seen.inverse_depth, 95))
    corners = [
        spread_corners(
            pyramid,
            level,
            int(settings.mapping.cells * _LEVEL_SHARES[level]),
            settings.tracking.fast_threshold,
            seen.pixel[seen.level == level],
        )
        for level in range(LEVELS)
    ]
    levels = np.repeat(np.arange(LEVELS), [len(found) for found in corners])
    new = points_at(pyramid, keyframe, np.vstack(corners), levels)
    observations = []
    for rank, (neighbour, image) in enumerate(neighbours):
        T = draft.T_keyframe_world[neighbour] @ invert(pose)
        found = [_find_again(new, image, T)]
        if rank < 2:
            found.append(_find_first(new, image, T, nearest_rho, floor, known, settings.mapping.rejection))
        observations.append((neighbour, joined(found)))
    kept = (new.views > 0) & (new.misses <= new.views)
    new.psi[:, 2], new.views[:], new.misses[:] = np.maximum(new.psi[:, 2], 0), 0, 0
    ids = np.full(len(kept), -1)
    ids[kept] = draft.add_points(rows(new, kept))
    draft.observe(keyframe, anchor_matches(pyramid, draft.points, ids[kept]))
    for neighbour, matches in observations:
        draft.observe(neighbour, rows(matches._replace(point=ids[matches.point]), kept[matches.point]))


def _is_match(found: Sightings) -> Array:
    return (found.correlation >= _MIN_CORRELATION) & (found.error < _OFF_LINE_SIGMAS)


def _find_first(
    new: Points, image: Pyramid, T: Array, nearest_rho: float, floor: Floor | None, known: Array, rejection: str
) -> Matches:
    """Search the whole line for each point that has no match yet."""
    ids = np.flatnonzero(new.views == 0)
    low, high = np.zeros(len(ids)), np.full(len(ids), nearest_rho)
    found = search_lines(image, T, new, ids, low, high)
    if floor is not None:  # the floor is seen at so flat an angle that an upright patch does not match it
        below = np.flatnonzero(floor.inverse_depth(new.psi[ids, :2]) * floor.height_m > 0.03)
        tilted = new._replace(slope=new.slope.copy())
        tilted.slope[ids[below]] = floor.slope(new.psi[ids[below], :2])
        flat = search_lines(image, T, tilted, ids[below], low[below], high[below])
        better = _is_match(flat) & ~(found.correlation[below] >= flat.correlation)
        for column, values in zip(found, flat, strict=True):
            column[below[better]] = values[better]
        new.slope[ids[below[better]]] = tilted.slope[ids[below[better]]]
    kept = _is_match(found) & (found.rho > -3 * found.sigma)
    if rejection != "off":
        first, levels, focal_px = new.psi[ids[kept], :2], new.level[ids[kept]], image.lens[1]
        if rejection == "single":
            kept[kept] = on_dominant_plane(first, found.ray[kept], levels, focal_px)
        else:
            kept[kept] = on_local_plane(first, found.rho[kept], levels, known, T, focal_px)
    new.slope[ids[~kept]] = 0
    ids, found = ids[kept], rows(found, kept)
    # Without parallax the line says nothing, and the scene's typical depth stands in.
    new.psi[ids, 2], new.sigma[ids] = np.median(known[:, 2]), nearest_rho / 2.5
    _fuse(new, ids, found)
    return Matches(ids, found.ray, found.weight)


def _find_again(new: Points, image: Pyramid, T: Array) -> Matches:
    """Search for each matched point as far as its depth is in doubt."""
    ids = np.flatnonzero(new.views > 0)
    rho, reach = new.psi[ids, 2], 3 * new.sigma[ids]
    found = search_lines(image, T, new, ids, np.maximum(rho - reach, 0), np.maximum(rho + reach, 0))
    kept = _is_match(found) & (abs(found.rho - rho) < 4 * np.hypot(found.sigma, new.sigma[ids]))
    new.misses[ids[~kept & ~np.isnan(found.correlation)]] += 1
    ids, found = ids[kept], rows(found, kept)
    _fuse(new, ids, found)
    return Matches(ids, found.ray, found.weight)


def _fuse(new: Points, ids: Array, found: Sightings) -> None:
    gain = new.sigma[ids] ** 2 / (new.sigma[ids] ** 2 + found.sigma**2)
    new.psi[ids, 2] += gain * (found.rho - new.psi[ids, 2])
    new.sigma[ids] *= np.sqrt(np.maximum(1 - gain, 1e-12))
    new.views[ids] += 1
