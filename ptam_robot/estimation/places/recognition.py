"""Know a place again: an image's corners vote for keyframes through their points. It needs no vocabulary."""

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

KEYFRAMES_AT_ONCE = 10
_CELLS = (700, 400, 200, 70)
_LEAST_VOTES = 12
_PLACES = 3


def by_likeness(world: Snapshot | Draft, thumbnail: Array, keyframes: Array) -> Array:
    """The likest first, except that those made next to a liker one come last: they show the same place."""
    likeness = np.array([np.vdot(thumbnail, world.keyframes[k].thumbnail) for k in keyframes], float)
    beside = np.diff(keyframes) == 1
    outdone = np.append(beside & (likeness[1:] > likeness[:-1]), False) | np.append(
        False, beside & (likeness[:-1] >= likeness[1:])
    )
    return keyframes[np.argsort(2 * outdone - likeness, kind="stable")]


class Recogniser:
    """One image's corners and their descriptors."""

    def __init__(self, world: Snapshot | Draft, pyramid: Pyramid, fast_threshold: int) -> None:
        pixels = [spread_corners(pyramid, level, cells, fast_threshold) for level, cells in enumerate(_CELLS)]
        corners = points_at(pyramid, 0, np.vstack(pixels), np.repeat(np.arange(len(_CELLS)), [len(p) for p in pixels]))
        self._world, self._rays, self._descriptors = world, corners.xy_rho[:, :2], describe(corners.patch)
        self._tolerance = 6 / pyramid.lens[1]

    def places(self, keyframes: Array) -> Iterator[tuple[int, Array]]:
        """A keyframe and a rough `T_camera_world` for those of these keyframes that get most votes."""
        world, ballots = self._world, []
        for k in keyframes if len(self._rays) >= _LEAST_VOTES else ():
            ids = world.keyframes[k].matches.point
            nearest = nearest_descriptors(describe(world.points.patch[ids]), self._descriptors)
            ballots.append((int(k), ids[nearest >= 0], self._rays[nearest[nearest >= 0]]))
        for k, ids, rays in sorted(ballots, key=lambda ballot: -len(ballot[1]))[:_PLACES]:
            if len(ids) >= _LEAST_VOTES:
                pose = _pose_from(positions(world.points, world.T_keyframe_world, ids), rays, self._tolerance)
                if pose is not None:
                    yield k, pose


def _pose_from(located: Array, rays: Array, tolerance: float) -> Array | None:
    found, turn, t, inliers = cv2.solvePnPRansac(
        located, rays, np.eye(3), np.zeros(4), iterationsCount=200, reprojectionError=tolerance, flags=cv2.SOLVEPNP_AP3P
    )
    if not found or inliers is None or len(inliers) < 8 or not np.isfinite([turn, t]).all():
        return None
    kept = inliers.ravel().astype(int)
    turn, t = cv2.solvePnPRefineLM(located[kept], rays[kept], np.eye(3), np.zeros(4), turn, t)
    return make_pose(cv2.Rodrigues(turn)[0], t)
