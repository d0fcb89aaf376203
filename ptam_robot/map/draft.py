"""The writer's own copy of the map, changed without the lock and then published as a snapshot."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.lenses import through_lens
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Constraints, Keyframe, Links, Matches, Points, Snapshot, joined, rows


class Draft:
    def __init__(self, world: Snapshot | None = None) -> None:
        world = world or Snapshot()
        self.keyframes, self.scale_sources = list(world.keyframes), list(world.scale_sources)
        self.T_keyframe_world, self.local_scale = world.T_keyframe_world.copy(), world.local_scale.copy()
        self.segment = world.segment.copy()
        self.points = self._store = joined([world.points])
        self.constraints, self.links = world.constraints, world.links
        self.T_right_left, self.loops = world.T_right_left, world.loops
        self.camera, self._former_camera = world.camera, world.former_camera

    def snapshot(self) -> Snapshot:
        # Anchors, slopes, levels and patches are written once, so snapshots share them.
        changing = ("xy_rho", "sigma", "views", "misses")
        return Snapshot(
            keyframes=tuple(self.keyframes),
            T_keyframe_world=self.T_keyframe_world.copy(),
            local_scale=self.local_scale.copy(),
            segment=self.segment.copy(),
            points=self.points._replace(**{name: getattr(self.points, name).copy() for name in changing}),
            constraints=self.constraints,
            scale_sources=tuple(self.scale_sources),
            links=self.links,
            T_right_left=self.T_right_left,
            loops=self.loops,
            camera=self.camera,
            former_camera=self._former_camera,
        )

    def link(self, keyframe: int, others: Array, dead_reckoned: bool = False) -> None:
        self.links = joined(
            [self.links, Links(others, np.full(len(others), keyframe), np.full(len(others), dead_reckoned))]
        )

    def add_constraints(self, constraints: Constraints) -> None:
        """Add measured motions between keyframes, for bundle adjustment to use."""
        self.constraints = joined([self.constraints, constraints])

    def add_segment(self, scale_source: str | None) -> int:
        self.scale_sources.append(scale_source)
        return len(self.scale_sources) - 1

    def add_keyframe(self, timestamp: float, thumbnail: Array, T_keyframe_world: Array, segment: int) -> int:
        self.keyframes.append(Keyframe(timestamp, thumbnail, Matches.blank(0), Matches.blank(0)))
        self.T_keyframe_world = np.concatenate([self.T_keyframe_world, T_keyframe_world[None]])
        self.local_scale, self.segment = np.append(self.local_scale, 1.0), np.append(self.segment, segment)
        return len(self.keyframes) - 1

    def add_points(self, new: Points) -> Array:
        """Returns their ids."""
        start, end = len(self.points.anchor), len(self.points.anchor) + len(new.anchor)
        if end > len(self._store.anchor):
            self._store = Points.blank(3 * end // 2)
            for column, old in zip(self._store, self.points, strict=True):
                column[:start] = old
        for column, values in zip(self._store, new, strict=True):
            column[start:end] = values
        self.points = rows(self._store, slice(end))
        return np.arange(start, end)

    def observe(self, keyframe: int, matches: Matches, right: bool = False) -> None:
        self._set_matches(keyframe, right, joined([self._matches(keyframe, right), matches]))
        self.points.views[matches.point] += 1

    def forget(self, keyframe: int, points: Array, right: bool = False) -> None:
        """Remove this image's observations of these points, which count as misses."""
        matches = self._matches(keyframe, right)
        wrong = np.isin(matches.point, points)
        self._set_matches(keyframe, right, rows(matches, ~wrong))
        self.points.views[matches.point[wrong]] -= 1
        self.points.misses[matches.point[wrong]] += 1

    def cull(self, points: Array, observers: Iterable[int]) -> None:
        """Remove points; `observers` must hold every keyframe that sees one."""
        self.points.views[points] = 0
        for keyframe, right in product(observers, (False, True)):
            matches = self._matches(keyframe, right)
            alive = self.points.views[matches.point] > 0
            if not alive.all():
                self._set_matches(keyframe, right, rows(matches, alive))

    def rescale(self, segment: int, factor: float) -> None:
        """Grow a segment about its first camera."""
        own = np.flatnonzero(self.segment == segment)
        poses = self.T_keyframe_world[own]
        growth = np.where(self.segment == segment, factor, 1.0)
        self.T_keyframe_world[own] = scaled(poses @ invert(poses[0]), factor) @ poses[0]
        self.scale_depths(growth)

    def scale_depths(self, growth: Array) -> None:
        """Scale the depths around each keyframe."""
        self.points.xy_rho[:, 2] /= growth[self.points.anchor]
        self.points.sigma[:] /= growth[self.points.anchor]
        self.local_scale *= growth

    def change_lens(self, old: Camera, new: Camera) -> None:
        """Every pixel stays, and so every ray moves."""
        self.keyframes = [keyframe._replace(matches=keyframe.matches.through(old, new)) for keyframe in self.keyframes]
        self.points.xy_rho[:] = through_lens(lens_of(old), lens_of(new), self.points.xy_rho, np.zeros((0, 2, 2)))[0]
        self.camera, self._former_camera = new, old

    def _matches(self, keyframe: int, right: bool) -> Matches:
        return self.keyframes[keyframe].right if right else self.keyframes[keyframe].matches

    def _set_matches(self, keyframe: int, right: bool, matches: Matches) -> None:
        old = self.keyframes[keyframe]
        self.keyframes[keyframe] = old._replace(right=matches) if right else old._replace(matches=matches)
