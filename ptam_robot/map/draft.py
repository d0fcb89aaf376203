"""The writer's own copy of the map, changed without the lock and then published as a snapshot."""

from collections.abc import Iterable

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import invert, stretched
from ptam_robot.map.tables import Constraints, Keyframe, Matches, Points, Snapshot, joined, rows


class Draft:
    def __init__(self) -> None:
        self.keyframes: list[Keyframe] = []
        self.T_keyframe_world = np.zeros((0, 4, 4))
        self.stretch = np.zeros(0)
        self.points = self._store = Points.blank(0)
        self.constraints = Constraints.blank(0)
        self.segment = np.zeros(0, np.int64)
        self.scale_sources: list[str | None] = []

    def snapshot(self) -> Snapshot:
        # Anchors, levels and patches are written once, so snapshots share them.
        changing = ("psi", "sigma", "slope", "views", "misses")
        points = self.points._replace(**{name: getattr(self.points, name).copy() for name in changing})
        poses, stretch = self.T_keyframe_world.copy(), self.stretch.copy()
        return Snapshot(
            tuple(self.keyframes),
            poses,
            stretch,
            self.segment.copy(),
            points,
            self.constraints,
            tuple(self.scale_sources),
        )

    def add_segment(self, scale_source: str | None) -> int:
        self.scale_sources.append(scale_source)
        return len(self.scale_sources) - 1

    def add_keyframe(self, timestamp: float, thumbnail: Array, T_keyframe_world: Array, segment: int) -> int:
        self.keyframes.append(Keyframe(timestamp, thumbnail, Matches.blank(0)))
        self.T_keyframe_world = np.concatenate([self.T_keyframe_world, T_keyframe_world[None]])
        self.stretch, self.segment = np.append(self.stretch, 1.0), np.append(self.segment, segment)
        return len(self.keyframes) - 1

    def add_points(self, new: Points) -> Array:
        """Returns their ids."""
        start, end = len(self.points.anchor), len(self.points.anchor) + len(new.anchor)
        if end > len(self._store.anchor):
            self._store = Points.blank(2 * end)
            for column, old in zip(self._store, self.points, strict=True):
                column[:start] = old
        for column, values in zip(self._store, new, strict=True):
            column[start:end] = values
        self.points = rows(self._store, slice(end))
        return np.arange(start, end)

    def observe(self, keyframe: int, matches: Matches) -> None:
        self._set_matches(keyframe, joined([self.keyframes[keyframe].matches, matches]))
        self.points.views[matches.point] += 1

    def forget(self, keyframe: int, points: Array) -> None:
        """Remove this keyframe's observations of these points, which count as misses."""
        matches = self.keyframes[keyframe].matches
        wrong = np.isin(matches.point, points)
        self._set_matches(keyframe, rows(matches, ~wrong))
        self.points.views[matches.point[wrong]] -= 1
        self.points.misses[matches.point[wrong]] += 1

    def cull(self, points: Array, observers: Iterable[int]) -> None:
        """Remove points; `observers` must hold every keyframe that sees one."""
        self.points.views[points] = 0
        for keyframe in observers:
            matches = self.keyframes[keyframe].matches
            alive = self.points.views[matches.point] > 0
            if not alive.all():
                self._set_matches(keyframe, rows(matches, alive))

    def rescale(self, segment: int, factor: float) -> None:
        """Grow a segment about its first camera."""
        own = np.flatnonzero(self.segment == segment)
        poses = self.T_keyframe_world[own]
        growth = np.where(self.segment == segment, factor, 1.0)
        self.T_keyframe_world[own] = stretched(poses @ invert(poses[0]), factor) @ poses[0]
        self.grow(growth)

    def grow(self, growth: Array) -> None:
        """Scale the depths around each keyframe."""
        self.points.psi[:, 2] /= growth[self.points.anchor]
        self.points.sigma[:] /= growth[self.points.anchor]
        self.stretch *= growth

    def _set_matches(self, keyframe: int, matches: Matches) -> None:
        self.keyframes[keyframe] = self.keyframes[keyframe]._replace(matches=matches)
