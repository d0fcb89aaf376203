"""Which keyframes and points are near a pose, and poses that follow the map as it is adjusted."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import invert, stretched
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Matches, Snapshot


def view_changes(T_keyframe_world: Array, T_camera_world: Array, inverse_depth: float) -> tuple[Array, Array]:
    """To each keyframe: the baseline as a share of the scene's depth, and the angle turned."""
    T_keyframe_camera = T_keyframe_world @ invert(T_camera_world)
    cosine = (np.einsum("nii->n", T_keyframe_camera[:, :3, :3]) - 1) / 2
    return np.linalg.norm(T_keyframe_camera[:, :3, 3], axis=1) * inverse_depth, np.arccos(cosine.clip(-1, 1))


def anchors_of(world: Snapshot | Draft, matches: Matches) -> Array:
    """The keyframes that these points come from, the most used first. One stray match does not count."""
    counts = np.bincount(world.points.anchor[matches.point], minlength=1)
    used = np.flatnonzero(counts >= min(3, counts.max()))
    return used[np.argsort(-counts[used], kind="stable")]


def around(world: Snapshot | Draft, keyframes: Array, with_newest: bool = False) -> Array:
    """These keyframes, those linked to them by sight, and those made soon before or after, within one segment."""
    chosen, links = np.zeros(len(world.keyframes), bool), world.links
    chosen[keyframes] = True
    linked = (chosen[links.a] | chosen[links.b]) & ~links.blind
    chosen[links.a[linked]] = chosen[links.b[linked]] = True
    chosen[(keyframes[:, None] + np.arange(-2, 3)).clip(0, len(chosen) - 1)] = True
    chosen[-3:] |= with_newest
    return np.flatnonzero(chosen & (world.segment == world.segment[keyframes[0]]))


def nearest_keyframes(world: Snapshot | Draft, among: Array, T_camera_world: Array, inverse_depth: float) -> Array:
    baseline, angle = view_changes(world.T_keyframe_world[among], T_camera_world, inverse_depth)
    return among[np.argsort(baseline + 0.5 * angle, kind="stable")]


def points_seen_by(world: Snapshot | Draft, keyframes: Iterable[int]) -> Array:
    """Their ids, those found most reliably first."""
    ids = np.sort(np.concatenate([world.keyframes[k].matches.point for k in keyframes]))
    ids = ids[np.diff(ids, prepend=-1) > 0]
    merit = np.minimum(world.points.views[ids], 6) - 2 * world.points.misses[ids]
    return ids[np.argsort(-merit.astype(np.int16), kind="stable")]


class Tether(NamedTuple):
    """A pose held relative to a keyframe."""

    keyframe: int
    T_camera_keyframe: Array
    stretch: float

    @staticmethod
    def tie(world: Snapshot | Draft, keyframe: int, T_camera_world: Array) -> "Tether":
        relative = T_camera_world @ invert(world.T_keyframe_world[keyframe])
        return Tether(keyframe, relative, float(world.stretch[keyframe]))

    def growth(self, world: Snapshot | Draft) -> float:
        return float(world.stretch[self.keyframe]) / self.stretch

    def pose_in(self, world: Snapshot | Draft) -> Array:
        return stretched(self.T_camera_keyframe, self.growth(world)) @ world.T_keyframe_world[self.keyframe]
