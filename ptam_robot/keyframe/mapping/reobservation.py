"""Find points that the map has already in further images."""

from collections.abc import Sequence

import numpy as np

from ptam_robot.estimation.matching.matcher import Predictions, find, predict
from ptam_robot.estimation.matching.pose_solver import solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import points_seen_by
from ptam_robot.map.tables import Matches
from ptam_robot.vision.pyramid import Pyramid


def find_all(
    draft: Draft, image: Pyramid, T_camera_world: Array, ids: Array, radius_px: float
) -> tuple[Predictions, Matches]:
    seen = predict(image, draft.points, draft.T_keyframe_world, T_camera_world, ids)
    return seen, find(image, draft.points, seen, np.arange(len(seen.point)), radius_px)


def observe_right(draft: Draft, keyframe: int, right: Pyramid) -> None:
    pose, ids = draft.T_right_left @ draft.T_keyframe_world[keyframe], draft.keyframes[keyframe].matches.point
    draft.observe(keyframe, find_all(draft, right, pose, ids, 2.0)[1], right=True)


def observe_across_loop(draft: Draft, ends: tuple[int, int], neighbours: Sequence[tuple[int, Pyramid]]) -> None:
    """More than one keyframe must hold a loop shut against the adjustment."""
    ids = points_seen_by(draft, ends)
    for k, image in neighbours:
        pose, unseen = draft.T_keyframe_world[k], ids[~np.isin(ids, draft.keyframes[k].matches.point)]
        seen, matches = find_all(draft, image, pose, unseen, 4.0)
        inliers = solve_pose(draft, matches, pose).inliers
        if len(inliers.point) >= max(30, 0.3 * len(seen.point)):
            draft.observe(k, inliers)
