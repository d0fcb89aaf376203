"""The mapper's own copy of the map, which it changes without the lock and then publishes as a snapshot."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np

from ptam_robot.estimate import Finding
from ptam_robot.findings import with_finding
from ptam_robot.geometry.lenses import convert_each, project_rays
from ptam_robot.geometry.poses import invert, orthonormalised, scaled
from ptam_robot.geometry.shutter import LENS_LENGTH, ROWS, with_calibration
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.tables import (
    DEPTH,
    LEFT,
    SIDES,
    Keyframe,
    Links,
    Matches,
    Points,
    Snapshot,
    joined,
    rows,
)
from ptam_robot.vision.floor_view import FloorView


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
        self.factors = world.factors
        self.vectors = world.vectors
        self.links = world.links
        self.T_right_left = world.T_right_left
        self.loops = world.loops
        self.calibration = world.calibration
        self.lenses = world.lenses.copy()
        self.plane = world.plane.copy()
        self.T_plane_world = world.T_plane_world.copy()
        self.scale_sigma = world.scale_sigma.copy()
        self.drift = world.drift
        self.findings = world.findings
        self.inertial = world.inertial
        self.saved_keyframes = world.saved_keyframes

    @property
    def calibrated(self) -> Calibration:
        """The calibration of a draft that is known to have one."""
        assert self.calibration is not None
        return self.calibration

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
            factors=self.factors,
            vectors=self.vectors,
            scale_sources=tuple(self.scale_sources),
            links=self.links,
            T_right_left=self.T_right_left,
            loops=self.loops,
            calibration=self.calibration,
            lenses=self.lenses.copy(),
            plane=self.plane.copy(),
            T_plane_world=self.T_plane_world.copy(),
            scale_sigma=self.scale_sigma.copy(),
            drift=self.drift,
            findings=self.findings,
            inertial=self.inertial,
            saved_keyframes=self.saved_keyframes,
        )

    def report(self, kind: str, message: str) -> None:
        """Add a finding at the time of the latest keyframe. It reaches the user when the map is committed."""
        finding = Finding(kind=kind, timestamp=self.keyframes[-1].timestamp, message=message)
        self.findings = with_finding(self.findings, finding)

    def relative_pose(self, a: int, b: int) -> Array:
        """Return `T_a_b` for two keyframes."""
        return self.T_keyframe_world[a] @ invert(self.T_keyframe_world[b])

    def is_metric(self, keyframe: int) -> bool:
        """Return whether a keyframe's segment has been put in metres."""
        return self.scale_sources[self.segment[keyframe]] is not None

    def link(self, keyframe: int, others: Array, dead_reckoned: bool = False, slide_m: float = 0.0) -> None:
        """Record that the pose of `keyframe` is known relative to each of the keyframes `others`."""
        new = Links(others, *(np.full(len(others), value) for value in (keyframe, dead_reckoned, slide_m)))
        self.links = joined([self.links, new])

    def add_factors(self, table: Any) -> None:
        """Add a table of factors, for the adjustment to use."""
        known = self.factors.get(type(table))
        self.factors = {**self.factors, type(table): known.joined(table) if known else table}

    def remove_factors(self, *kinds: type) -> None:
        """Take back all factors of these types."""
        self.factors = {kind: table for kind, table in self.factors.items() if kind not in kinds}

    def add_segment(self, scale_source: str | None) -> int:
        """Begin a new segment and return its id. `scale_source` names what puts it in metres, if anything does."""
        self.scale_sources.append(scale_source)
        return len(self.scale_sources) - 1

    def add_keyframe(
        self, timestamp: float, thumbnail: Array, T_keyframe_world: Array, segment: int, lens: Array | None = None
    ) -> int:
        """Add a keyframe that has no observations yet, and return its id. Without a `lens`, its rays are final."""
        self.keyframes.append(Keyframe(timestamp, thumbnail, Matches.blank(0), Matches.blank(0)))
        self.T_keyframe_world = np.concatenate([self.T_keyframe_world, orthonormalised(T_keyframe_world)[None]])
        self.local_scale = np.append(self.local_scale, 1.0)
        self.segment = np.append(self.segment, segment)
        self.lenses = np.vstack([self.lenses, np.zeros(LENS_LENGTH) if lens is None else lens])
        self.plane = np.append(self.plane, -1)
        self.scale_sigma = np.append(self.scale_sigma, 0.0)
        return len(self.keyframes) - 1

    def add_floor_view(self, keyframe: int, view: FloorView | None) -> None:
        """Keep what a keyframe sees of the floor."""
        self.keyframes[keyframe] = self.keyframes[keyframe]._replace(floor=view)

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

    def observe(self, keyframe: int, matches: Matches, side: int = LEFT) -> None:
        """Add observations to one of a keyframe's `SIDES`."""
        self._set_matches(keyframe, side, joined([self.keyframes[keyframe].sides[side], matches]))
        self.points.views[matches.point] += 1

    def remove_observations(self, keyframe: int, points: Array, side: int = LEFT) -> None:
        """Remove one image's observations of these points, and count each as a miss."""
        self.points.misses[self._remove(keyframe, side, points)] += 1
        if side == LEFT and len(self.keyframes[keyframe].depth.point):
            self._remove(keyframe, DEPTH, points)  # The depth was read at the pixel that has proved wrong.

    def cull(self, points: Array, observers: Iterable[int]) -> None:
        """Remove points and their observations. `observers` must include every keyframe that observes one of them.

        The points keep their rows, with `views` at zero, so that no id changes.
        """
        self.points.views[points] = 0
        for keyframe, side in product(observers, SIDES):
            matches = self.keyframes[keyframe].sides[side]
            alive = self.points.views[matches.point] > 0
            if not alive.all():
                self._set_matches(keyframe, side, rows(matches, alive))

    def cull_masked(self, mask: Array) -> None:
        """Remove the points whose patches were cut where this mask is black."""
        ids = np.flatnonzero((self.points.views > 0) & (self.lenses[self.points.anchor, ROWS] > 0))
        pixels = project_rays(self.calibrated.lens, np.ascontiguousarray(self.points.xy_rho[ids, :2]))[0]
        u, v = np.clip(np.nan_to_num(pixels).round(), 0, np.array(mask.shape[::-1]) - 1).astype(int).T
        self.cull(ids[mask[v, u] == 0], range(len(self.keyframes)))

    def rescale(self, segment: int, factor: float) -> None:
        """Scale a segment's keyframe positions and depths by `factor`, about its first keyframe."""
        own = np.flatnonzero(self.segment == segment)
        poses = self.T_keyframe_world[own]
        growth = np.where(self.segment == segment, factor, 1.0)
        self.T_keyframe_world[own] = scaled(poses @ invert(poses[0]), factor) @ poses[0]
        self.scale_depths(growth)
        self.factors = {kind: table.rescaled(growth) for kind, table in self.factors.items()}

    def move_world(self, segment: int, T_old_new: Array) -> None:
        """Express a segment, with its floor, in another world frame."""
        own, T_old_new = self.segment == segment, orthonormalised(T_old_new)
        planes = np.unique(self.plane[own & (self.plane >= 0)])
        self.T_keyframe_world[own] = self.T_keyframe_world[own] @ T_old_new
        self.T_plane_world[planes] = self.T_plane_world[planes] @ T_old_new

    def scale_depths(self, growth: Array) -> None:
        """Multiply each point's depth by its anchor's factor in `growth`, which has one factor for each keyframe.

        `local_scale` records the change, so that relative poses follow. The keyframes themselves do not move.
        """
        self.points.xy_rho[:, 2] /= growth[self.points.anchor]
        self.points.sigma[:] /= growth[self.points.anchor]
        self.local_scale *= growth

    def recalibrate(self, calibration: Calibration) -> None:
        """Express the map's rays by another calibration. Poses and depths stay as they are."""
        self.calibration = calibration
        open_ = np.flatnonzero(self.lenses[:, ROWS])
        self.change_lenses(open_, with_calibration(self.lenses[open_], calibration.lens))

    def change_lenses(self, keyframes: Array, lenses: Array) -> None:
        """Give keyframes other lenses, and convert their left images' rays and their points' so that pixels stay."""
        old = self.lenses.copy()
        self.lenses[keyframes] = lenses
        changed = (old != self.lenses).any(axis=1)
        if not changed.any():
            return
        for k in np.flatnonzero(changed).tolist():
            self._set_matches(k, LEFT, self.keyframes[k].matches.converted(old[k], self.lenses[k]))
        points, no_weights = self.points, np.zeros((0, 2, 2))
        lens = np.where(changed[points.anchor] & (points.views > 0), points.anchor, -1)
        points.xy_rho[:] = convert_each(old, self.lenses, lens, points.xy_rho, no_weights)[0]

    def _remove(self, keyframe: int, side: int, points: Array) -> Array:
        """Remove one side's observations of these points, and return the points that it had."""
        matches = self.keyframes[keyframe].sides[side]
        # Only a few points go at a time, and for so few this is much faster than `np.isin`.
        marked = np.zeros(len(self.points.anchor), bool)
        marked[points] = True
        removed = marked[matches.point]
        if len(ids := matches.point[removed]):
            self._set_matches(keyframe, side, rows(matches, ~removed))
            self.points.views[ids] -= 1
        return ids

    def _set_matches(self, keyframe: int, side: int, matches: Matches) -> None:
        change: dict[str, Any] = {("matches", "right", "depth")[side]: matches}
        self.keyframes[keyframe] = self.keyframes[keyframe]._replace(**change)
