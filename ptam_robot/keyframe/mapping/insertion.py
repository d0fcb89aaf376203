"""Put a frame into the map as a keyframe, with its observations of the points that are there already."""

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import (
    RelativePose,
    anchors_of,
    nearest_keyframes,
    neighbouring_keyframes,
    points_seen_by,
)
from ptam_robot.map.tables import Matches
from ptam_robot.mapping.points.reobservation import find_all
from ptam_robot.mapping.refinement.motions import hold_relative_pose
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Localiser, near_inverse_depth
from ptam_robot.measure.matching.matcher import predict
from ptam_robot.measure.matching.slip import locate_estimated
from ptam_robot.settings import TrackingSettings
from ptam_robot.vision.thumbnail import make_thumbnail

# A keyframe is linked to this many of its nearest neighbours, and its new points are matched in as many.
NEIGHBOUR_KEYFRAMES = 4
# The pose is known well by now, so the map's points are searched for only this far from their prediction.
_SEARCH_PX = 2.0
# Solving a keyframe's pose again may move it by this share of the near scene's depth. The check against the wheels puts
# a smaller slide back and culls the points that caused it, but would take a larger one for a slip.
_MAX_SLIDE_DEPTHS = 0.15
# Over a shorter baseline, the ratio of the map's length to another estimator's is mostly noise.
_MIN_SCALE_BASELINE_DEPTHS = 0.05


def insert_bare_keyframe(draft: Draft, frame: Frame, T_camera_world: Array, segment: int) -> int:
    """Add a keyframe that has no observations yet, and return its number."""
    return draft.add_keyframe(
        frame.timestamp, make_thumbnail(frame.pyramid), T_camera_world, segment, frame.pyramid.lens
    )


def insert_tracked_keyframe(draft: Draft, frame: Frame, relative: RelativePose, matches: Matches, window: int) -> int:
    """Add a keyframe that the tracker has posed, and return its number.

    The tracker searched for only some of the points, and in an older map. So the pose is solved again, and all the
    points of the nearest `window` keyframes are searched for.
    """
    tracked = relative.pose_in(draft)
    pose = solve_pose(draft, matches, tracked).T_camera_world
    rho = near_inverse_depth(predict(frame.pyramid, draft.points, draft.T_keyframe_world, pose, matches.point))
    pose = _unless_far(pose, tracked, rho)
    nearest = nearest_keyframes(
        draft, neighbouring_keyframes(draft, anchors_of(draft, matches), with_newest=True), pose, rho
    )
    seen, found = find_all(draft, frame.pyramid, pose, points_seen_by(draft, nearest[:window]), _SEARCH_PX)
    fit = solve_pose(draft, found, pose)
    keyframe = insert_bare_keyframe(draft, frame, _unless_far(fit.T_camera_world, pose, rho), draft.segment[nearest[0]])
    draft.observe(keyframe, fit.inliers)
    _link_to_neighbours(draft, keyframe, nearest[:NEIGHBOUR_KEYFRAMES])
    draft.points.misses[np.setdiff1d(seen.point, fit.inliers.point, assume_unique=True)] += 1
    return keyframe


def _unless_far(solved: Array, tracked: Array, rho: float) -> Array:
    """Return a pose that was solved again, unless it has slid away. The wheels may have held the tracker's in place."""
    return tracked if np.linalg.norm((solved @ invert(tracked))[:3, 3]) * rho > _MAX_SLIDE_DEPTHS else solved


def _link_to_neighbours(draft: Draft, keyframe: int, nearest: Array) -> None:
    """Link a keyframe to its nearest ones, but not across a coasted stretch to one that shares no point with it.

    Such a link would pass for a visual one, and so hide the wheels' drift from the covariance and from loop closing.
    """
    coasted_to = draft.links.b[draft.links.dead_reckoned].max(initial=-1)
    own = draft.keyframes[keyframe].matches.point
    seen = np.array([k >= coasted_to or np.isin(draft.keyframes[k].matches.point, own).any() for k in nearest])
    draft.link(keyframe, nearest[seen] if seen.any() else nearest[:1])


def locate_estimated_pose(
    draft: Draft, frame: Frame, estimated: RelativePose, rho: float, settings: TrackingSettings
) -> tuple[Frame, RelativePose, Matches] | None:
    """Track a frame in the map from another estimator's pose, and return it with its pose and inliers, or None."""
    among = neighbouring_keyframes(draft, np.array([estimated.keyframe]))
    fix = locate_estimated(Localiser(draft, settings), frame, among, estimated, rho)
    if fix is None or not fix.good:
        return None
    return (
        frame.with_lens(fix.lens),
        RelativePose.from_world(draft, estimated.keyframe, fix.fit.T_camera_world),
        fix.fit.inliers,
    )


def insert_estimated_keyframe(draft: Draft, frame: Frame, estimated: RelativePose, rho: float) -> int:
    """Add a keyframe that matches no points where another estimator puts it, and return its number."""
    reference = estimated.keyframe
    keyframe = insert_bare_keyframe(draft, frame, estimated.pose_in(draft), int(draft.segment[reference]))
    draft.local_scale[keyframe] = estimated.scale_change(draft)
    # A reference without points is a segment's first keyframe, and this one's new points will be matched in it.
    draft.link(keyframe, np.array([reference]), dead_reckoned=len(draft.keyframes[reference].matches.point) > 0)
    hold_relative_pose(draft, keyframe, reference, rho)
    return keyframe


def length_ratio(draft: Draft, keyframe: int, estimated: RelativePose, rho: float) -> float | None:
    """Return the map's length for one unit of another estimator's, from the keyframe's baseline to its reference.

    `rho` is the scene's inverse depth in that estimator's units. The result is None if the baseline is too short.
    """
    T = draft.T_keyframe_world[keyframe] @ invert(draft.T_keyframe_world[estimated.keyframe])
    ours, theirs = (float(np.linalg.norm(pose[:3, 3])) for pose in (T, estimated.T_camera_keyframe))
    return ours / theirs if theirs * rho > _MIN_SCALE_BASELINE_DEPTHS else None
