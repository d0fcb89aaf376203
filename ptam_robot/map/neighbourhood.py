"""Finding the keyframes and points near a pose, and holding poses relative to a keyframe as the map is adjusted."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import between, invert, scaled
from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, short_kernel
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Links, Matches, Snapshot, positions

# An anchor needs this many of the matches, so that a stray match does not bring a distant keyframe into the local map.
_MIN_ANCHOR_MATCHES = 3
# Keyframes that are close in sequence count as neighbours even without a link, up to this many either way.
_WINDOW_KEYFRAMES = 2
# This many of the newest keyframes can be added, since a frame may have been tracked in a map that still lacked them.
_NEWEST_KEYFRAMES = 3
# In the distance between two views, a radian of rotation counts as a baseline of this many scene depths.
_DEPTHS_PER_RAD = 0.5
# A point's reliability is its number of views less a cost for each miss. The views are capped, so that a long history
# does not hide repeated misses.
_MAX_COUNTED_VIEWS = 6
_MISS_COST_VIEWS = 2


@inner
def _view_change(T_keyframe_world: Matrix, T_camera_world: Matrix, T: Matrix) -> tuple[float, float]:
    """Return the distance and the rotation angle between two poses. `T` is scratch space."""
    between(T_keyframe_world, T_camera_world, T)
    cosine = min(max((T[0, 0] + T[1, 1] + T[2, 2] - 1) / 2, -1.0), 1.0)
    return math.sqrt(T[0, 3] ** 2 + T[1, 3] ** 2 + T[2, 3] ** 2), math.acos(cosine)


@short_kernel
def view_changes(T_keyframe_world: Matrices, T_camera_world: Matrix, inverse_depth: float) -> tuple[Vector, Vector]:
    """Return the baseline and the rotation angle, in radians, from a camera to each keyframe.

    The baseline is a share of the scene's depth, which is 1 / `inverse_depth`.
    """
    baseline, angle, T = np.empty(len(T_keyframe_world)), np.empty(len(T_keyframe_world)), np.empty((3, 4))
    for k in range(len(baseline)):
        length, angle[k] = _view_change(T_keyframe_world[k], T_camera_world, T)
        baseline[k] = length * inverse_depth
    return baseline, angle


def anchors_of(world: Snapshot | Draft, matches: Matches) -> Array:
    """Return the anchor keyframes of the matched points, the one with the most matches first.

    Anchors with only a stray match or two are left out, unless none has more. Without matches the result is keyframe 0.
    """
    return _anchors(world.points.anchor, matches.point, max(len(world.keyframes), 1))


@short_kernel
def _anchors(anchor: Indices, ids: Indices, keyframes: int) -> Indices:
    """Sort the anchors by how many of the points `ids` they hold. `keyframes` is the number in the map."""
    counts, max_count = np.zeros(keyframes, np.int64), 0
    for p in ids:
        counts[anchor[p]] += 1
        max_count = max(max_count, counts[anchor[p]])
    used, size = np.empty(keyframes, np.int64), 0
    for k in range(keyframes if max_count else 1):
        if counts[k] >= min(_MIN_ANCHOR_MATCHES, max_count):
            at, size = size, size + 1
            while at > 0 and counts[used[at - 1]] < counts[k]:
                used[at], at = used[at - 1], at - 1
            used[at] = k
    return used[:size]


def neighbouring_keyframes(world: Snapshot | Draft, keyframes: Array, with_newest: bool = False) -> Array:
    """Return these keyframes and their neighbours in order of id, all within the segment of the first one given.

    Neighbours are linked by vision, not by dead reckoning, or were made shortly before or after. `with_newest` adds the
    newest keyframes of the map.
    """
    return _neighbouring_keyframes(world.links, world.segment, keyframes, with_newest)


@short_kernel
def _neighbouring_keyframes(links: Links, segment: Indices, keyframes: Indices, with_newest: bool) -> Indices:
    count = len(segment)
    given, chosen = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    for k in keyframes:
        given[k] = True
        for other in range(max(k - _WINDOW_KEYFRAMES, 0), min(k + _WINDOW_KEYFRAMES + 1, count)):
            chosen[other] = True
    for i in range(len(links.a)):
        a, b = np.uint64(links.a[i]), np.uint64(links.b[i])
        if (given[a] or given[b]) and not links.dead_reckoned[i]:
            chosen[a] = chosen[b] = True
    found, size = np.empty(count, np.int64), 0
    for k in range(count):
        if (chosen[k] or (with_newest and k >= count - _NEWEST_KEYFRAMES)) and segment[k] == segment[keyframes[0]]:
            found[size], size = k, size + 1
    return found[:size]


def findable_keyframes(world: Snapshot | Draft) -> Array:
    """Return the keyframes that a run may localise at: all but a saved map's that are not joined to its world."""
    return np.flatnonzero((world.segment == 0) | (np.arange(len(world.segment)) >= world.saved_keyframes))


def nearest_keyframes(world: Snapshot | Draft, among: Array, T_camera_world: Array, inverse_depth: float) -> Array:
    """Sort the keyframes `among` by how close their view is to a camera's, the nearest first.

    The distance combines rotation and baseline, the latter as a share of the scene's depth, 1 / `inverse_depth`.
    """
    return _sort_by_distance(world.T_keyframe_world, among, T_camera_world, float(inverse_depth))


@short_kernel
def _sort_by_distance(
    T_keyframe_world: Matrices, among: Indices, T_camera_world: Matrix, inverse_depth: float
) -> Indices:
    order, distances, T = np.empty_like(among), np.empty(len(among)), np.empty((3, 4))
    for at, k in enumerate(among):
        baseline, angle = _view_change(T_keyframe_world[k], T_camera_world, T)
        distance = baseline * inverse_depth + _DEPTHS_PER_RAD * angle
        while at > 0 and distances[at - 1] > distance:
            order[at], distances[at], at = order[at - 1], distances[at - 1], at - 1
        order[at], distances[at] = k, distance
    return order


def points_seen_by(world: Snapshot | Draft, keyframes: Iterable[int]) -> Array:
    """Return the ids of the points that these keyframes observe, those that are found most reliably first."""
    ids = np.sort(np.concatenate([world.keyframes[k].matches.point for k in keyframes]))
    ids = ids[np.diff(ids, prepend=-1) > 0]
    reliability = np.minimum(world.points.views[ids], _MAX_COUNTED_VIEWS) - _MISS_COST_VIEWS * world.points.misses[ids]
    # numpy sorts 16-bit integers by radix, in linear time.
    return ids[np.argsort(-reliability.astype(np.int16), kind="stable")]


def known_points_in(world: Snapshot | Draft, keyframe: int, max_sigma_share: float) -> Array:
    """Return, in a keyframe's own frame, those of its points whose inverse depth is known to this share."""
    ids, T = world.keyframes[keyframe].matches.point, world.T_keyframe_world[keyframe]
    ids = ids[world.points.sigma[ids] < max_sigma_share * world.points.xy_rho[ids, 2]]
    return positions(world.points, world.T_keyframe_world, ids) @ T[:3, :3].T + T[:3, 3]


class RelativePose(NamedTuple):
    """A camera pose held relative to a reference keyframe, so that it follows when the map is adjusted or rescaled."""

    keyframe: int  # the id of the reference keyframe
    T_camera_keyframe: Array
    local_scale: float  # the reference keyframe's local scale when the pose was taken

    @staticmethod
    def from_world(world: Snapshot | Draft, keyframe: int, T_camera_world: Array) -> "RelativePose":
        """Express a pose in the world relative to `keyframe`, as that lies in this map."""
        relative = T_camera_world @ invert(world.T_keyframe_world[keyframe])
        return RelativePose(keyframe, relative, float(world.local_scale[keyframe]))

    def scale_change(self, world: Snapshot | Draft) -> float:
        """Return the factor by which the map around the reference keyframe has been scaled since the pose was taken."""
        return float(world.local_scale[self.keyframe]) / self.local_scale

    def pose_in(self, world: Snapshot | Draft) -> Array:
        """Return `T_camera_world` in this map, following the reference keyframe's pose and local scale."""
        return scaled(self.T_camera_keyframe, self.scale_change(world)) @ world.T_keyframe_world[self.keyframe]
