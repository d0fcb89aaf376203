"""Recognise a mapped place without a vocabulary.

Thumbnails rank the keyframes. Then each keyframe's points are matched to the image's corners by binary descriptors,
and the keyframes with the most matches each give a pose by RANSAC.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Snapshot, positions
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.descriptors import describe, nearest_descriptors
from ptam_robot.vision.pyramid import Pyramid

# One search matches descriptors against this many keyframes, which bounds its time in a map of any size.
BATCH_KEYFRAMES = 10
# Each pyramid level has a grid of this many cells, with a corner in each. The grids are finer than the mapper's
# default ones, so that the corners which became map points are likely to be among them.
_CELLS_PER_LEVEL = (700, 400, 200, 70)
# Poses are computed only for the few keyframes with the most matches, since each pose is costly to verify.
_MAX_HYPOTHESES = 3
# A pose needs this many descriptor matches, and this many inliers among them. Fewer may agree by chance.
_MIN_MATCHES = 12
_MIN_INLIERS = 8
# The corners are not aligned to a fraction of a pixel, and some are from coarse levels, so RANSAC's gate is wide.
_RANSAC_TOLERANCE_PX = 6
# This bounds RANSAC's time on a wrong keyframe, where no pose has many inliers.
_RANSAC_ITERATIONS = 200


def rank_by_similarity(world: Snapshot | Draft, thumbnail: Array, keyframes: Array) -> Array:
    """Return the `keyframes`, given in ascending order, sorted so that those most similar to `thumbnail` come first.

    Consecutive keyframes show the same place, so one whose predecessor or successor is more similar goes to the end.
    """
    similarity = np.array([np.vdot(thumbnail, world.keyframes[k].thumbnail) for k in keyframes], float)
    consecutive = np.diff(keyframes) == 1
    next_is_better = np.append(consecutive & (similarity[1:] > similarity[:-1]), False)
    previous_is_better = np.append(False, consecutive & (similarity[:-1] >= similarity[1:]))
    suppressed = next_is_better | previous_is_better
    # Similarities lie between -1 and 1, so a penalty of 2 puts the suppressed keyframes after all others.
    return keyframes[np.argsort(2 * suppressed - similarity, kind="stable")]


class Recogniser:
    """Holds the descriptors of one image's corners, and proposes places in the map that the image may show."""

    def __init__(self, world: Snapshot | Draft, pyramid: Pyramid, fast_threshold: int) -> None:
        pixels = [spread_corners(pyramid, level, cells, fast_threshold) for level, cells in enumerate(_CELLS_PER_LEVEL)]
        levels = np.repeat(np.arange(len(_CELLS_PER_LEVEL)), [len(found) for found in pixels])
        corners = points_at(pyramid, 0, np.vstack(pixels), levels)
        self._world = world
        self._rays = corners.xy_rho[:, :2]
        self._descriptors = describe(corners.patch)
        self._tolerance = _RANSAC_TOLERANCE_PX / pyramid.lens[1]

    def hypotheses(self, keyframes: Array) -> Iterator[tuple[int, Array]]:
        """Yield (keyframe, rough `T_camera_world`) for those of the `keyframes` whose points match the most corners."""
        if len(self._rays) < _MIN_MATCHES:
            return
        world = self._world
        candidates = []
        for k in keyframes:
            ids = world.keyframes[k].matches.point
            nearest = nearest_descriptors(describe(world.points.patch[ids]), self._descriptors)
            candidates.append((int(k), ids[nearest >= 0], self._rays[nearest[nearest >= 0]]))
        for k, ids, rays in sorted(candidates, key=lambda candidate: -len(candidate[1]))[:_MAX_HYPOTHESES]:
            if len(ids) >= _MIN_MATCHES:
                pose = _pose_from(positions(world.points, world.T_keyframe_world, ids), rays, self._tolerance)
                if pose is not None:
                    yield k, pose


def _pose_from(world_points: Array, rays: Array, tolerance: float) -> Array | None:
    """Return the `T_camera_world` that RANSAC finds, refined on its inliers, or None if it has too few."""
    found, rotation, translation, inliers = cv2.solvePnPRansac(
        world_points,
        rays,
        np.eye(3),
        np.zeros(4),
        iterationsCount=_RANSAC_ITERATIONS,
        reprojectionError=tolerance,
        flags=cv2.SOLVEPNP_AP3P,
    )
    if not found or inliers is None or len(inliers) < _MIN_INLIERS or not np.isfinite([rotation, translation]).all():
        return None
    kept = inliers.ravel().astype(int)
    rotation, translation = cv2.solvePnPRefineLM(
        world_points[kept], rays[kept], np.eye(3), np.zeros(4), rotation, translation
    )
    return make_pose(cv2.Rodrigues(rotation)[0], translation)
