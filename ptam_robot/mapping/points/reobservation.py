"""Search for existing map points in further images, and add what is found as observations."""

from collections.abc import Sequence

import numpy as np

from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import points_seen_by
from ptam_robot.map.tables import RIGHT, Matches
from ptam_robot.measure.matching.matcher import Predictions, find, predict
from ptam_robot.vision.pyramid import Pyramid

# The right camera's pose follows from the stereo calibration, so a small search window is enough.
_RIGHT_RADIUS_PX = 2.0
# The pose graph aligns a loop's two ends only roughly, so the window is wider there.
_LOOP_RADIUS_PX = 4.0
# A keyframe gains observations across a loop only with this many inliers, and this share of the points in its view.
# Fewer may be chance matches.
_MIN_LOOP_INLIERS = 30
_MIN_LOOP_INLIER_SHARE = 0.3


def find_all(
    draft: Draft, image: Pyramid, T_camera_world: Array, ids: Array, radius_px: float
) -> tuple[Predictions, Matches]:
    """Search `image` for all the points `ids` that should be in view. Return their predictions and the matches."""
    seen = predict(image, draft.points, draft.T_keyframe_world, T_camera_world, ids)
    return seen, find(image, draft.points, seen, np.arange(len(seen.point)), radius_px)


def observe_right(draft: Draft, keyframe: int, right: Pyramid) -> None:
    """Search the keyframe's `right` image for the points that its left image observes, and add the matches."""
    pose = draft.T_right_left @ draft.T_keyframe_world[keyframe]
    ids = draft.keyframes[keyframe].matches.point
    draft.observe(keyframe, find_all(draft, right, pose, ids, _RIGHT_RADIUS_PX)[1], RIGHT)


def observe_across_loop(draft: Draft, ends: tuple[int, int], neighbours: Sequence[tuple[int, Pyramid]]) -> None:
    """Search the `neighbours`, given as (keyframe, image), for the points that the loop's two `ends` see.

    The observations of one keyframe alone would not keep the loop closed during bundle adjustment.
    """
    ids = points_seen_by(draft, ends)
    for k, image in neighbours:
        pose = draft.T_keyframe_world[k]
        unseen = ids[~np.isin(ids, draft.keyframes[k].matches.point)]
        seen, matches = find_all(draft, image, pose, unseen, _LOOP_RADIUS_PX)
        inliers = solve_pose(draft, matches, pose).inliers
        if len(inliers.point) >= max(_MIN_LOOP_INLIERS, _MIN_LOOP_INLIER_SHARE * len(seen.point)):
            draft.observe(k, inliers)
