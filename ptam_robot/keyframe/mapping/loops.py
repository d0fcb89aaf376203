"""Detect that a keyframe is back at a mapped place."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ptam_robot.geometry.poses import scaled
from ptam_robot.graph.links import drift_bounds
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.pose_graph import Loop
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import anchors_of, nearest_keyframes, neighbouring_keyframes, view_changes
from ptam_robot.map.tables import Matches, Snapshot, rows
from ptam_robot.measure.matching.localiser import Localiser, near_inverse_depth
from ptam_robot.measure.matching.matcher import Predictions, predict
from ptam_robot.places.priors import ANYWHERE, EXPECTED, OUT_OF_REACH, RULED_OUT, Place, PlacePrior
from ptam_robot.places.reach import distance_m, reach_m
from ptam_robot.places.relocaliser import Relocaliser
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
    """Search for an earlier visit to the place that `keyframe` sees in its image `pyramid`."""
    own = draft.keyframes[keyframe].matches
    # The covisible keyframes and their neighbours are connected to this one already, so they make no loop.
    usable = np.ones(len(draft.keyframes), bool)
    covisible = neighbouring_keyframes(draft, np.append(anchors_of(draft, own), keyframe))
    usable[neighbouring_keyframes(draft, covisible)] = False
    # A segment is held in place by its first keyframe, so a saved map's world would move if an older piece joined it.
    usable[: np.argmax(draft.segment == 0)] = False
    if not usable.any() or len(own.point) == 0:
        return None
    prior = _Drifted(draft, keyframe, pyramid, usable)
    if (place := relocaliser.search(Localiser(draft, settings), pyramid, prior)) is None:
        return None
    inliers, loop = place.fix.fit.inliers, prior.loop_at(place)
    matches = rows(inliers, ~np.isin(inliers.point, own.point)).converted(place.fix.lens, pyramid.lens)
    return Closure(loop, matches) if loop else None


class _Drifted(PlacePrior):
    """A keyframe is where the map has it, to within the drift that the way from each other keyframe allows."""

    def __init__(self, draft: Draft, keyframe: int, pyramid: Pyramid, usable: Array) -> None:
        self._draft, self._keyframe, self._pyramid, self.usable = draft, keyframe, pyramid, usable
        self._pose = draft.T_keyframe_world[keyframe]
        self._seen = self._predict(self._pose, draft.keyframes[keyframe].matches)
        rho = self._rho = near_inverse_depth(self._seen)
        self._drift, self._drift_rad = _drift_from(draft, keyframe)
        baseline, angle = view_changes(draft.T_keyframe_world, self._pose, rho)
        in_reach = (baseline < self._drift * rho + _OVERLAP_DEPTHS) & (angle < self._drift_rad + _OVERLAP_RAD)
        self._candidates = np.flatnonzero(usable & in_reach)
        self._margin_depths = _CORRECTION_MARGIN_DEPTHS
        if (floor := draft.calibrated.floor) and draft.is_metric(keyframe):
            self._margin_depths = min(self._margin_depths, _CORRECTION_MARGIN_HEIGHTS * floor.height_m * rho)

    def candidates(self, world: Snapshot | Draft) -> Array:
        return self._candidates

    def guess(self, world: Snapshot | Draft) -> tuple[int, Array] | None:
        connected = self._candidates[np.isfinite(self._drift[self._candidates])]
        nearest = nearest_keyframes(world, connected, self._pose, self._rho)
        return (int(nearest[0]), self._pose) if len(nearest) else None

    def doubt(self, world: Snapshot | Draft, place: Place) -> float:
        (shift,), (turn,) = view_changes(place.fix.fit.T_camera_world[None], self._pose, self._rho)
        drift, drift_rad = self._drift[place.keyframe], self._drift_rad[place.keyframe]
        if shift > drift * self._rho + self._margin_depths or turn > drift_rad + _CORRECTION_MARGIN_RAD:
            return RULED_OUT
        if np.isfinite(drift) and shift < _OVERLAP_DEPTHS:
            return EXPECTED
        loop = self.loop_at(place)
        return ANYWHERE if loop and _gaps_are_in_reach(self._draft, loop) else ANYWHERE + OUT_OF_REACH

    def loop_at(self, place: Place) -> Loop | None:
        """Return the loop to a place, unless the ratio of the scales at its ends is unknown."""
        draft, fit = self._draft, place.fix.fit
        scale = _depth_ratio(self._seen, self._predict(fit.T_camera_world, fit.inliers), draft)
        if scale is None and not (draft.is_metric(self._keyframe) and draft.is_metric(place.keyframe)):
            return None
        return Loop(self._keyframe, place.keyframe, fit.T_camera_world, scale or 1.0)

    def _predict(self, T_camera_world: Array, matches: Matches) -> Predictions:
        return predict(self._pyramid, self._draft.points, self._draft.T_keyframe_world, T_camera_world, matches.point)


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
