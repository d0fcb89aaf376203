"""Which keyframes and points are near a pose, and poses that follow the map as it is adjusted."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import between, invert, scaled
from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, short_kernel
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Links, Matches, Snapshot


@inner
def _view_change(T_keyframe_world: Matrix, T_camera_world: Matrix, T: Matrix) -> tuple[float, float]:
    between(T_keyframe_world, T_camera_world, T)
    cosine = min(max((T[0, 0] + T[1, 1] + T[2, 2] - 1) / 2, -1.0), 1.0)
    return math.sqrt(T[0, 3] ** 2 + T[1, 3] ** 2 + T[2, 3] ** 2), math.acos(cosine)


@short_kernel
def view_changes(T_keyframe_world: Matrices, T_camera_world: Matrix, inverse_depth: float) -> tuple[Vector, Vector]:
    """To each keyframe: the baseline as a share of the scene's depth, and the angle turned."""
    baseline, angle, T = np.empty(len(T_keyframe_world)), np.empty(len(T_keyframe_world)), np.empty((3, 4))
    for k in range(len(baseline)):
        length, angle[k] = _view_change(T_keyframe_world[k], T_camera_world, T)
        baseline[k] = length * inverse_depth
    return baseline, angle


def anchors_of(world: Snapshot | Draft, matches: Matches) -> Array:
    """The keyframes that these points come from, the most used first. One stray match does not count."""
    return _anchors(world.points.anchor, matches.point, max(len(world.keyframes), 1))


@short_kernel
def _anchors(anchor: Indices, ids: Indices, keyframes: int) -> Indices:
    counts, most = np.zeros(keyframes, np.int64), 0
    for p in ids:
        counts[anchor[p]] += 1
        most = max(most, counts[anchor[p]])
    used, size = np.empty(keyframes, np.int64), 0
    for k in range(keyframes if most else 1):
        if counts[k] >= min(3, most):
            at, size = size, size + 1
            while at > 0 and counts[used[at - 1]] < counts[k]:
                used[at], at = used[at - 1], at - 1
            used[at] = k
    return used[:size]


def around(world: Snapshot | Draft, keyframes: Array, with_newest: bool = False) -> Array:
    """These keyframes, those linked to them by sight, and those made soon before or after, within one segment."""
    return _around(world.links, world.segment, keyframes, with_newest)


@short_kernel
def _around(links: Links, segment: Indices, keyframes: Indices, with_newest: bool) -> Indices:
    count = len(segment)
    given, chosen = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    for k in keyframes:
        given[k] = True
        for other in range(max(k - 2, 0), min(k + 3, count)):
            chosen[other] = True
    for i in range(len(links.a)):
        a, b = np.uint64(links.a[i]), np.uint64(links.b[i])
        if (given[a] or given[b]) and not links.dead_reckoned[i]:
            chosen[a] = chosen[b] = True
    found, size = np.empty(count, np.int64), 0
    for k in range(count):
        if (chosen[k] or (with_newest and k >= count - 3)) and segment[k] == segment[keyframes[0]]:
            found[size], size = k, size + 1
    return found[:size]


def nearest_keyframes(world: Snapshot | Draft, among: Array, T_camera_world: Array, inverse_depth: float) -> Array:
    return _by_nearness(world.T_keyframe_world, among, T_camera_world, float(inverse_depth))


@short_kernel
def _by_nearness(T_keyframe_world: Matrices, among: Indices, T_camera_world: Matrix, inverse_depth: float) -> Indices:
    order, distances, T = np.empty_like(among), np.empty(len(among)), np.empty((3, 4))
    for at, k in enumerate(among):
        baseline, angle = _view_change(T_keyframe_world[k], T_camera_world, T)
        distance = baseline * inverse_depth + 0.5 * angle
        while at > 0 and distances[at - 1] > distance:
            order[at], distances[at], at = order[at - 1], distances[at - 1], at - 1
        order[at], distances[at] = k, distance
    return order


def points_seen_by(world: Snapshot | Draft, keyframes: Iterable[int]) -> Array:
    """Their ids, those found most reliably first."""
    ids = np.sort(np.concatenate([world.keyframes[k].matches.point for k in keyframes]))
    ids = ids[np.diff(ids, prepend=-1) > 0]
    merit = np.minimum(world.points.views[ids], 6) - 2 * world.points.misses[ids]
    return ids[np.argsort(-merit.astype(np.int16), kind="stable")]


class RelativePose(NamedTuple):
    """A pose held relative to a keyframe."""

    keyframe: int
    T_camera_keyframe: Array
    local_scale: float

    @staticmethod
    def from_world(world: Snapshot | Draft, keyframe: int, T_camera_world: Array) -> "RelativePose":
        relative = T_camera_world @ invert(world.T_keyframe_world[keyframe])
        return RelativePose(keyframe, relative, float(world.local_scale[keyframe]))

    def scale_change(self, world: Snapshot | Draft) -> float:
        return float(world.local_scale[self.keyframe]) / self.local_scale

    def pose_in(self, world: Snapshot | Draft) -> Array:
        return scaled(self.T_camera_keyframe, self.scale_change(world)) @ world.T_keyframe_world[self.keyframe]
