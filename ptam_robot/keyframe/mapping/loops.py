"""Detect that a keyframe is back at a mapped place."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ptam_robot.geometry.poses import scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.pose_graph import Loop, drift_bounds
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import anchors_of, nearest_keyframes, neighbouring_keyframes, view_changes
from ptam_robot.map.tables import Matches, rows
from ptam_robot.measure.matching.localiser import Localiser, near_inverse_depth
from ptam_robot.measure.matching.matcher import Predictions, predict
from ptam_robot.places.look_alikes import is_distinctive, may_have_look_alikes
from ptam_robot.places.reach import distance_m, reach_m
from ptam_robot.places.recognition import rank_by_similarity
from ptam_robot.places.relocaliser import Place, Relocaliser, is_convincing
from ptam_robot.settings import TrackingSettings
from ptam_robot.vision.pyramid import Pyramid

# Two views that are further apart than this, in scene depths or in angle, share too few patches to be matched.
_OVERLAP_DEPTHS = 0.7
_OVERLAP_RAD = np.radians(35)
# A correction may exceed the bound on the drift by this much, because the two poses have errors of their own.
_CORRECTION_MARGIN_DEPTHS = 0.05
_CORRECTION_MARGIN_RAD = np.radians(2)
# Someone who keeps walking ahead seems infinitely far away, and looks the same from every keyframe. So the margin is
# also no more than this.
_CORRECTION_MARGIN_HEIGHTS = 0.5
# The scales at a loop's two ends are compared only on points whose sigma is under this share of their inverse depth.
_MAX_DEPTH_SIGMA_SHARE = 0.2
# Two points that project this close together are assumed to lie on one surface, at the same depth.
_MAX_PAIR_DISTANCE_PX = 8
# Some pairs straddle an edge in depth, so the median of their ratios is trusted only with this many.
_MIN_DEPTH_PAIRS = 15
# A join places the other end of a segment only to this share of its distance.
_JOIN_ERROR_SHARE = 0.1


class Closure(NamedTuple):
    """A verified loop, with the observations that tie its two ends together."""

    loop: Loop
    matches: Matches  # the keyframe's new observations of the earlier place's points


def find_loop(
    draft: Draft, keyframe: int, pyramid: Pyramid, relocaliser: Relocaliser, settings: TrackingSettings
) -> Closure | None:
    """Search for an earlier visit to the place that `keyframe` sees in its image `pyramid`.

    A place that only looks the same is rejected if the path from it could not have drifted that far.
    """
    own, poses = draft.keyframes[keyframe], draft.T_keyframe_world
    # The covisible keyframes and their neighbours are connected to this one already, so they make no loop.
    allowed = np.ones(len(poses), bool)
    allowed[
        neighbouring_keyframes(
            draft, neighbouring_keyframes(draft, np.append(anchors_of(draft, own.matches), keyframe))
        )
    ] = False
    # A segment is held in place by its first keyframe, so a saved map's world would move if an older piece joined it.
    allowed[: np.argmax(draft.segment == 0)] = False
    if not allowed.any() or len(own.matches.point) == 0:
        return None
    seen = predict(pyramid, draft.points, poses, poses[keyframe], own.matches.point)
    rho = near_inverse_depth(seen)
    drift, drift_rad = _drift_from(draft, keyframe)
    baseline, angle = view_changes(poses, poses[keyframe], rho)
    in_reach = (baseline < drift * rho + _OVERLAP_DEPTHS) & (angle < drift_rad + _OVERLAP_RAD)
    candidates = np.flatnonzero(allowed & in_reach)
    if len(candidates) == 0:
        return None

    order = rank_by_similarity(draft, own.thumbnail, candidates)
    connected = candidates[np.isfinite(drift[candidates])]
    # With little drift, the keyframe's own pose is the best guess.
    guesses = [(int(k), poses[keyframe]) for k in nearest_keyframes(draft, connected, poses[keyframe], rho)[:1]]
    localiser = Localiser(draft, settings)

    floor, margin = draft.calibrated.floor, _CORRECTION_MARGIN_DEPTHS
    if floor and draft.is_metric(keyframe):
        margin = min(margin, _CORRECTION_MARGIN_HEIGHTS * floor.height_m * rho)

    def is_within_drift(place: Place) -> bool:
        shift, turn = view_changes(place.fix.fit.T_camera_world[None], poses[keyframe], rho)
        return bool(
            shift[0] < drift[place.keyframe] * rho + margin
            and turn[0] < drift_rad[place.keyframe] + _CORRECTION_MARGIN_RAD
        )

    place = relocaliser.search(localiser, pyramid, order, order, guesses, is_within_drift, allowed)
    if place is None:
        return None

    # A false loop does most harm when it joins segments or moves the keyframe far, so those need stronger evidence.
    earlier, fix = place
    pose = fix.fit.T_camera_world
    moves_far = np.isinf(drift[earlier]) or view_changes(pose[None], poses[keyframe], rho)[0][0] > _OVERLAP_DEPTHS
    if moves_far and not is_convincing(localiser, place):
        return None
    scale = _depth_ratio(seen, predict(pyramid, draft.points, poses, pose, fix.fit.inliers.point), draft)
    # Without a measured ratio, the scales are known to agree only if both ends are in metres.
    if scale is None and any(draft.scale_sources[draft.segment[k]] is None for k in (keyframe, earlier)):
        return None
    loop = Loop(keyframe, earlier, pose, scale or 1.0)
    doubtful = moves_far and may_have_look_alikes(draft, pyramid, earlier)
    if doubtful and not (is_distinctive(draft, pyramid, earlier, fix) and _gaps_are_in_reach(draft, loop)):
        return None
    matches = rows(fix.fit.inliers, ~np.isin(fix.fit.inliers.point, own.matches.point))
    return Closure(loop, matches.converted(fix.lens, pyramid.lens))


def _gaps_are_in_reach(draft: Draft, loop: Loop) -> bool:
    """Return whether a join leaves no jump where the robot went from one of the two segments to the other."""
    own, other, poses = draft.segment[loop.keyframe], draft.segment[loop.earlier], draft.T_keyframe_world
    for after in (np.flatnonzero(np.diff(draft.segment)) + 1).tolist():
        ours, theirs = (after, after - 1) if draft.segment[after] == own else (after - 1, after)
        if (draft.segment[ours], draft.segment[theirs]) != (own, other):
            continue
        T_ours_keyframe = scaled(draft.relative_pose(ours, loop.keyframe), 1 / loop.scale)
        error_m = _JOIN_ERROR_SHARE * np.linalg.norm(T_ours_keyframe[:3, 3])
        elapsed_s = draft.keyframes[after].timestamp - draft.keyframes[after - 1].timestamp
        jump_m = distance_m(T_ours_keyframe @ loop.T_keyframe_world, poses[theirs])
        if jump_m > reach_m(draft, theirs, elapsed_s) + error_m:
            return False
    return True


def _drift_from(draft: Draft, keyframe: int) -> list[Array]:
    """Return two arrays that bound the drift from `keyframe` to each keyframe, in length and in angle.

    A bound is the smallest sum of the links' bounds along any path, and is infinite for another segment.
    """
    links = draft.links
    shape = (len(draft.keyframes),) * 2
    graphs = (coo_array((cost + 1e-12, (links.a, links.b)), shape).tocsr() for cost in drift_bounds(draft, links))
    return [dijkstra(graph, directed=False, indices=keyframe) for graph in graphs]


def _depth_ratio(own: Predictions, earlier: Predictions, draft: Draft) -> float | None:
    """Return the median ratio of `own` to `earlier` depths at nearly the same pixels, or None if too few pair up."""
    points = draft.points
    own, earlier = (
        rows(seen, points.sigma[seen.point] < _MAX_DEPTH_SIGMA_SHARE * points.xy_rho[seen.point, 2])
        for seen in (own, earlier)
    )
    if min(len(own.point), len(earlier.point)) == 0:
        return None
    distance_px, nearest = KDTree(own.pixel).query(earlier.pixel)
    paired = distance_px < _MAX_PAIR_DISTANCE_PX
    if paired.sum() < _MIN_DEPTH_PAIRS:
        return None
    return float(np.median(earlier.inverse_depth[paired] / own.inverse_depth[nearest[paired]]))
