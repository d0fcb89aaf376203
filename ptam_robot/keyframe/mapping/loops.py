"""Notice that a keyframe is back at a mapped place, and join the two ends."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ptam_robot.estimation.matching.localiser import Localiser, near_inverse_depth
from ptam_robot.estimation.matching.matcher import Predictions, predict
from ptam_robot.estimation.places.recognition import by_likeness
from ptam_robot.estimation.places.relocaliser import Place, Relocaliser, is_convincing
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.pose_graph import Loop, distribute, drift_allowances
from ptam_robot.keyframe.settings import TrackingSettings
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import anchors_of, around, nearest_keyframes, view_changes
from ptam_robot.map.tables import Matches, rows
from ptam_robot.vision.pyramid import Pyramid

_OVERLAP_DEPTHS, _OVERLAP_RAD = 0.7, np.radians(35)  # views further apart share too few patches
_SLACK_DEPTHS, _SLACK_RAD = 0.05, np.radians(2)


class Closure(NamedTuple):
    loop: Loop
    matches: Matches


def find_loop(
    draft: Draft, keyframe: int, pyramid: Pyramid, relocaliser: Relocaliser, settings: TrackingSettings
) -> Closure | None:
    """Places that look alike are told apart by the drift that the way between them could have gathered."""
    own, poses = draft.keyframes[keyframe], draft.T_keyframe_world
    allowed = np.ones(len(poses), bool)
    allowed[around(draft, around(draft, np.append(anchors_of(draft, own.matches), keyframe)))] = False
    if not allowed.any() or len(own.matches.point) == 0:
        return None
    seen = predict(pyramid, draft.points, poses, poses[keyframe], own.matches.point)
    rho, (far, wide) = near_inverse_depth(seen), _drift_from(draft, keyframe)
    baseline, angle = view_changes(poses, poses[keyframe], rho)
    candidates = np.flatnonzero(allowed & (baseline < far * rho + _OVERLAP_DEPTHS) & (angle < wide + _OVERLAP_RAD))
    if len(candidates) == 0:
        return None
    order, connected = by_likeness(draft, own.thumbnail, candidates), candidates[np.isfinite(far[candidates])]
    # With little drift, the keyframe's own pose is the best guess.
    guesses = [(int(k), poses[keyframe]) for k in nearest_keyframes(draft, connected, poses[keyframe], rho)[:1]]
    localiser = Localiser(draft, settings)

    def plausible(place: Place) -> bool:
        shift, turn = view_changes(place.fix.fit.T_camera_world[None], poses[keyframe], rho)
        return bool(
            shift[0] < far[place.keyframe] * rho + _SLACK_DEPTHS and turn[0] < wide[place.keyframe] + _SLACK_RAD
        )

    place = relocaliser.search(localiser, pyramid, order, order, guesses, plausible, allowed)
    if place is None:
        return None
    (earlier, fix), pose = place, place.fix.fit.T_camera_world
    moves_far = np.isinf(far[earlier]) or view_changes(pose[None], poses[keyframe], rho)[0][0] > _OVERLAP_DEPTHS
    if moves_far and not is_convincing(localiser, place):
        return None
    scale = _depth_ratio(seen, predict(pyramid, draft.points, poses, pose, fix.fit.inliers.point), draft)
    if scale is None and None in (draft.scale_sources[draft.segment[k]] for k in (keyframe, earlier)):
        return None
    matches = rows(fix.fit.inliers, ~np.isin(fix.fit.inliers.point, own.matches.point))
    return Closure(Loop(keyframe, earlier, pose, scale or 1.0), matches)


def close_loop(draft: Draft, closure: Closure) -> None:
    loop = closure.loop
    if draft.segment[loop.keyframe] == draft.segment[loop.earlier]:
        distribute(draft, loop)
    else:
        _join_segments(draft, loop)
    draft.observe(loop.keyframe, closure.matches)
    draft.link(loop.keyframe, np.array([loop.earlier]))
    draft.loops += 1


def _drift_from(draft: Draft, keyframe: int) -> list[Array]:
    """The most error in length and in angle on the way to each keyframe; infinite in other segments."""
    links, shape = draft.links, (len(draft.keyframes),) * 2
    graphs = (coo_array((cost + 1e-12, (links.a, links.b)), shape).tocsr() for cost in drift_allowances(draft, links))
    return [dijkstra(graph, directed=False, indices=keyframe) for graph in graphs]


def _depth_ratio(own: Predictions, earlier: Predictions, draft: Draft) -> float | None:
    """Own depths over the earlier ones, at about the same pixels."""
    points = draft.points
    own, earlier = (rows(s, points.sigma[s.point] < 0.2 * points.xy_rho[s.point, 2]) for s in (own, earlier))
    if min(len(own.point), len(earlier.point)) == 0:
        return None
    apart_px, nearest = KDTree(own.pixel).query(earlier.pixel)
    pairs = apart_px < 8
    return (
        float(np.median(earlier.inverse_depth[pairs] / own.inverse_depth[nearest[pairs]]))
        if pairs.sum() >= 15
        else None
    )


def _join_segments(draft: Draft, loop: Loop) -> None:
    """The older world frame stays, and the scale of the one that is in metres."""
    own, other = (int(draft.segment[k]) for k in (loop.keyframe, loop.earlier))
    T_keyframe_earlier = loop.T_keyframe_world @ invert(draft.T_keyframe_world[loop.earlier])
    sources = draft.scale_sources
    if sources[own] and not sources[other]:
        draft.rescale(other, loop.scale)
        T_keyframe_earlier = scaled(T_keyframe_earlier, loop.scale)
    else:
        draft.rescale(own, 1 / loop.scale)
    poses = draft.T_keyframe_world
    T_own_other = invert(poses[loop.keyframe]) @ T_keyframe_earlier @ poses[loop.earlier]
    older, newer = sorted((own, other))
    moved = draft.segment == newer
    poses[moved] = poses[moved] @ (T_own_other if newer == own else invert(T_own_other))
    draft.segment[moved], sources[older] = older, sources[older] or sources[newer]
