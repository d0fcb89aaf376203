"""The mapper's own copy of the map, which it changes without the lock and then publishes as a snapshot."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.lenses import convert_rays
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Constraints, Keyframe, Links, Matches, Points, Snapshot, joined, rows


class Draft:
    """A map that one thread may change. It starts empty or as a copy of `world`, and has the fields of `Snapshot`."""

    def __init__(self, world: Snapshot | None = None) -> None:
        world = world or Snapshot()
        self.keyframes = list(world.keyframes)
        self.scale_sources = list(world.scale_sources)
        self.T_keyframe_world = world.T_keyframe_world.copy()
        self.local_scale = world.local_scale.copy()
        self.segment = world.segment.copy()
        # `points` is a view of the first rows of a larger table, so that adding points seldom copies the others.
        self.points = self._point_buffer = joined([world.points])
        self.constraints = world.constraints
        self.links = world.links
        self.T_right_left = world.T_right_left
        self.loops = world.loops
        self.camera = world.camera
        self._former_camera = world.former_camera

    def snapshot(self) -> Snapshot:
        """Return the map as it stands. Later changes to the draft do not affect the snapshot."""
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
        """Record that the pose of `keyframe` is known relative to each of the keyframes `others`."""
        new = Links(others, np.full(len(others), keyframe), np.full(len(others), dead_reckoned))
        self.links = joined([self.links, new])

    def add_constraints(self, constraints: Constraints) -> None:
        """Add measured motions between keyframes, for bundle adjustment to use."""
        self.constraints = joined([self.constraints, constraints])

    def add_segment(self, scale_source: str | None) -> int:
        """Begin a new segment and return its id. `scale_source` names what puts it in metres, if anything does."""
        self.scale_sources.append(scale_source)
        return len(self.scale_sources) - 1

    def add_keyframe(self, timestamp: float, thumbnail: Array, T_keyframe_world: Array, segment: int) -> int:
        """Add a keyframe that has no observations yet, and return its id."""
        self.keyframes.append(Keyframe(timestamp, thumbnail, Matches.blank(0), Matches.blank(0)))
        self.T_keyframe_world = np.concatenate([self.T_keyframe_world, T_keyframe_world[None]])
        self.local_scale = np.append(self.local_scale, 1.0)
        self.segment = np.append(self.segment, segment)
        return len(self.keyframes) - 1

    def add_points(self, new: Points) -> Array:
        """Add points to the map, and return their ids."""
        start, end = len(self.points.anchor), len(self.points.anchor) + len(new.anchor)
        if end > len(self._point_buffer.anchor):
            self._point_buffer = Points.blank(3 * end // 2)
            for column, old in zip(self._point_buffer, self.points, strict=True):
                column[:start] = old
        for column, values in zip(self._point_buffer, new, strict=True):
            column[start:end] = values
        self.points = rows(self._point_buffer, slice(end))
        return np.arange(start, end)

    def observe(self, keyframe: int, matches: Matches, right: bool = False) -> None:
        """Add observations to a keyframe's left image, or with `right` to its right image."""
        self._set_matches(keyframe, right, joined([self._matches(keyframe, right), matches]))
        self.points.views[matches.point] += 1

    def remove_observations(self, keyframe: int, points: Array, right: bool = False) -> None:
        """Remove one image's observations of these points, and count each as a miss."""
        matches = self._matches(keyframe, right)
        removed = np.isin(matches.point, points)
        self._set_matches(keyframe, right, rows(matches, ~removed))
        self.points.views[matches.point[removed]] -= 1
        self.points.misses[matches.point[removed]] += 1

    def cull(self, points: Array, observers: Iterable[int]) -> None:
        """Remove points and their observations. `observers` must include every keyframe that observes one of them.

        The points keep their rows, with `views` at zero, so that no id changes.
        """
        self.points.views[points] = 0
        for keyframe, right in product(observers, (False, True)):
            matches = self._matches(keyframe, right)
            alive = self.points.views[matches.point] > 0
            if not alive.all():
                self._set_matches(keyframe, right, rows(matches, alive))

    def rescale(self, segment: int, factor: float) -> None:
        """Scale a segment's keyframe positions and depths by `factor`, about its first keyframe."""
        own = np.flatnonzero(self.segment == segment)
        poses = self.T_keyframe_world[own]
        growth = np.where(self.segment == segment, factor, 1.0)
        self.T_keyframe_world[own] = scaled(poses @ invert(poses[0]), factor) @ poses[0]
        self.scale_depths(growth)

    def scale_depths(self, growth: Array) -> None:
        """Multiply each point's depth by its anchor's factor in `growth`, which has one factor for each keyframe.

        `local_scale` records the change, so that relative poses follow. The keyframes themselves do not move.
        """
        self.points.xy_rho[:, 2] /= growth[self.points.anchor]
        self.points.sigma[:] /= growth[self.points.anchor]
        self.local_scale *= growth

    def change_lens(self, old: Camera, new: Camera) -> None:
        """Convert the rays of the points and of the left images' observations to a new lens, keeping their pixels."""
        self.keyframes = [
            keyframe._replace(matches=keyframe.matches.converted(old, new)) for keyframe in self.keyframes
        ]
        self.points.xy_rho[:] = convert_rays(lens_of(old), lens_of(new), self.points.xy_rho, np.zeros((0, 2, 2)))[0]
        self.camera, self._former_camera = new, old

    def _matches(self, keyframe: int, right: bool) -> Matches:
        return self.keyframes[keyframe].right if right else self.keyframes[keyframe].matches

    def _set_matches(self, keyframe: int, right: bool, matches: Matches) -> None:
        old = self.keyframes[keyframe]
        self.keyframes[keyframe] = old._replace(right=matches) if right else old._replace(matches=matches)
