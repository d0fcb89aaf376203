"""Decide between the images and the wheels where they disagree.

Either the wheels have slipped, or the matches lie on something that moves. Slip shifts every near point in the view,
while a person or a vehicle covers only a part of it. So the images win if the matches that contradict the wheels are
spread across the view, or are most of its long-lived ones.
"""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Matches, Snapshot
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.vision.pyramid import Pyramid

# No match counts for more than a plain outlier would, so that a few near ones cannot decide.
_MAX_EVIDENCE_CHI2 = 9.0
# A match with this share of that evidence is taken to move.
_MOVING_EVIDENCE = 0.3
# Fewer plain outliers than this are no evidence.
_MIN_CONTRADICTING_MATCHES = 4
# The middle part of the evidence, between these quantiles, must span this share of the image's width. A person who is
# more than a metre away spans less.
_QUANTILES = (0.12, 0.88)
_MIN_SPAN_SHARE = 0.35
# At least this share of all the matches must be proven evidence.
_MIN_PROVEN_SHARE = 0.12
# Where only one part of the view has texture, it is enough that most of them are, and that few points went unfound.
# A pose that follows something moving leaves the rest of the scene unfound.
_MIN_AGREEING_SHARE = 0.5
_MIN_FOUND_SHARE = 0.6
# The view is cut into this many upright strips.
_VIEW_PARTS = 8
# A point shows a translation only by the part of its inverse depth that exceeds this many deviations.
_SURE_DEPTH_SIGMAS = 2
# A map point is proven once this many keyframes have seen it, and none has missed it.
_PROVEN_VIEWS = 3
# An estimator on wheels knows a step to within this share of it plus a constant, even if their radius is wrong.
_ESTIMATE_ERROR_SHARE = 0.3
_ESTIMATE_ERROR_HEIGHTS = 0.04


class Judgement(NamedTuple):
    """What the matches say of a pose that the wheels contradict."""

    slipped: bool  # The matches overrule the wheels.
    moving: Array  # Otherwise, this marks the matches that seem to be on something that moves.


def judge(pyramid: Pyramid, matches: Matches, rho: Array, shift: Array, proven: Array, found_share: float) -> Judgement:
    """Judge the inliers of a pose, from which the wheels' is `shift` away in the camera's axes.

    `rho` holds the points' inverse depths. If the shift is too small to show, it is the turn that is in dispute, and
    all the matches bear on that. Only the `proven` ones can overrule the wheels, since a new point fits any pose.
    `found_share` is the share of the points searched for that are these inliers.
    """
    count = len(matches.point)
    if count < _MIN_CONTRADICTING_MATCHES:
        return Judgement(False, np.zeros(count, bool))
    columns = project_rays(pyramid.lens, matches.ray)[0][:, 0] / pyramid.boxes[0, 2]
    evidence = _evidence(matches, rho, shift, columns) if shift.any() else np.zeros((1, count))
    if evidence[0].sum() < _MIN_CONTRADICTING_MATCHES:
        evidence = np.ones((1, count))
    spans = [_span(columns, weights * proven) for weights in evidence]
    proven_share = (evidence @ proven).min() / count
    widespread = min(spans) > _MIN_SPAN_SHARE and proven_share > _MIN_PROVEN_SHARE
    slipped = bool(widespread or (proven_share > _MIN_AGREEING_SHARE and found_share > _MIN_FOUND_SHARE))
    return Judgement(slipped, (evidence[np.argmin(spans)] > _MOVING_EVIDENCE) & (not slipped))


def _evidence(matches: Matches, rho: Array, shift: Array, columns: Array) -> Array:
    """Return how far each match refutes the shift: as it is, and then with a turn fitted to each part of the view.

    A turn can make up for a shift on all the points at one depth, so the shift is refuted only if it is in every row.
    """
    flow, by_turn = rho.clip(0)[:, None] * (matches.ray * shift[2] - shift[:2]), 1 + matches.ray**2
    parts = np.minimum(columns.clip(0) * _VIEW_PARTS, _VIEW_PARTS - 1).astype(int)
    turns = [np.median((flow / by_turn)[parts == part], axis=0) for part in np.unique(parts)]
    errors = matches.weight @ (flow - np.array([np.zeros(2), *turns])[:, None] * by_turn)[..., None]
    return np.minimum((errors**2).sum(axis=(2, 3)) / _MAX_EVIDENCE_CHI2, 1.0)


def _span(columns: Array, weights: Array) -> float:
    """Return the width over which the middle part of the evidence lies, or zero if there is hardly any."""
    if (total := weights.sum()) < _MIN_CONTRADICTING_MATCHES:
        return 0.0
    # However few the matches are, the outermost one on each side is left out, so that no single one decides.
    ends = max(_QUANTILES[0] * total, 2), min(_QUANTILES[1] * total, total - 1)
    order = np.argsort(columns)
    left, right = np.interp(ends, np.cumsum(weights[order]), columns[order])
    return float(right - left)


def judge_in_map(
    world: Snapshot | Draft, pyramid: Pyramid, matches: Matches, T_camera_world: Array, shift: Array, found_share: float
) -> Judgement:
    """Judge matches of a map's points, each at the least inverse depth that it can have."""
    points, ids = world.points, matches.point
    T, xy_rho = T_camera_world @ invert(world.T_keyframe_world[points.anchor[ids]]), points.xy_rho[ids]
    rho = (xy_rho[:, 2] - _SURE_DEPTH_SIGMAS * points.sigma[ids]).clip(0)
    depth_times_rho = (T[:, 2, :3] * homogeneous(xy_rho[:, :2])).sum(axis=1) + rho * T[:, 2, 3]
    views = points.views[ids]
    # Just after a start, all the points are new, and they have to do.
    proven = (views >= min(_PROVEN_VIEWS, views.max(initial=0))) & (points.misses[ids] == 0)
    return judge(pyramid, matches, rho / depth_times_rho.clip(1e-6), shift, proven, found_share)


def locate_estimated(localiser: Localiser, frame: Frame, among: Array, guess: RelativePose, rho: float) -> Fix | None:
    """Locate a frame from the pose that another estimator has given it, or return None if that leads too far away.

    An estimator on wheels has compared them with every frame, so a fix far from its pose is on something that moves.
    """
    world, pose = localiser.world, guess.pose_in(localiser.world)
    fix, floor = localiser.locate(frame.pyramid, among, pose, rho), world.calibrated.floor
    if floor is None or not frame.dead_reckoning.speed or not world.scale_sources[world.segment[guess.keyframe]]:
        return fix
    step_m = np.linalg.norm((pose @ invert(world.T_keyframe_world[guess.keyframe]))[:3, 3])

    def is_near(fix: Fix) -> bool:
        error_m = np.linalg.norm((fix.fit.T_camera_world @ invert(pose))[:3, 3])
        return bool(error_m < _ESTIMATE_ERROR_SHARE * step_m + _ESTIMATE_ERROR_HEIGHTS * floor.height_m)

    if not is_near(fix):
        fix = localiser.locate(frame.pyramid, among, pose, rho, ignored=fix.fit.inliers.point)
    return fix if is_near(fix) else None
