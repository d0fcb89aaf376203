"""The contents of a map, as flat arrays with integer ids that kernels read directly.

A table is a named tuple of arrays, its columns, which all have one row for each item.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.lenses import convert_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array, Flags, Images, Indices, Matrices, Matrix, Vector
from ptam_robot.vision.patches import PATCH_PX

Table = TypeVar("Table", bound=tuple[Any, ...])

# A point cloud leaves out points whose depth is more uncertain than this share of itself, since they would blur it.
_MAX_CLOUD_SIGMA_SHARE = 0.1
# A point that may be at infinity gets at least this share of the mean inverse depth. That puts it at most fifty times
# as far away as a typical point, and in front of its anchor.
_MIN_INVERSE_DEPTH_SHARE = 0.02


def rows(table: Table, chosen: Array | slice) -> Table:
    """Return a table of the chosen rows. A slice gives views of the columns, and a mask or indices give copies."""
    if isinstance(chosen, slice):
        return type(table)(*(column[chosen] for column in table))
    indices = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
    # `take` is five times as fast as indexing.
    return type(table)(*(column.take(indices, axis=0) for column in table))


def joined(tables: Sequence[Table]) -> Table:
    """Concatenate the rows of tables of one type into a new table."""
    return type(tables[0])(*(np.concatenate(columns) for columns in zip(*tables, strict=True)))


class Points(NamedTuple):
    """Anchored inverse-depth points. A point's id is its row, and is never reused."""

    anchor: Indices  # the keyframe that the point and its patch come from
    xy_rho: Matrix  # (x, y, rho): the point is (x, y, 1) / rho in the anchor's frame
    sigma: Vector  # the standard deviation of rho; large for a point that so far is only a direction
    slope: Matrix  # the gradient of log(rho) along x and y, which is the tilt of the surface
    level: Indices  # the pyramid level of the patch
    patch: Images  # the pixels around the point in the anchor's image
    views: Indices  # the number of images that observe it; zero once it is culled
    misses: Indices  # the number of keyframes that should have found it, and did not

    @staticmethod
    def blank(count: int) -> "Points":
        """Return `count` points that are filled with zeros."""

        def integers() -> Array:
            return np.zeros(count, np.int64)

        xy_rho, sigma, slope = np.zeros((count, 3)), np.zeros(count), np.zeros((count, 2))
        patch = np.zeros((count, PATCH_PX, PATCH_PX), np.uint8)
        return Points(integers(), xy_rho, sigma, slope, integers(), patch, integers(), integers())


class Matches(NamedTuple):
    """Observations of map points in one image."""

    point: Indices  # the point's id
    ray: Matrix  # (x, y) on the plane z = 1, with the lens distortion removed
    weight: Matrices  # the 2x2 square-root information, which turns a ray's error into standard deviations

    @staticmethod
    def blank(count: int) -> "Matches":
        """Return `count` matches that are filled with zeros."""
        return Matches(np.zeros(count, np.int64), np.zeros((count, 2)), np.zeros((count, 2, 2)))

    def converted(self, old: Camera, new: Camera) -> "Matches":
        """Return the matches that the camera `new` gives for the pixels at which `old` measured these."""
        return Matches(self.point, *convert_rays(lens_of(old), lens_of(new), self.ray, self.weight))


class Constraints(NamedTuple):
    """Measured relative poses between keyframes `a` and `b`, which are further terms in bundle adjustment."""

    a: Indices
    b: Indices
    T_a_b: Matrices
    weight: Matrices  # the 6x6 weight on (translation, rotation) in frame a; a zero row leaves a direction free

    @staticmethod
    def blank(count: int) -> "Constraints":
        """Return `count` constraints that are filled with zeros."""
        ids = np.zeros(count, np.int64)
        return Constraints(ids, ids.copy(), np.zeros((count, 4, 4)), np.zeros((count, 6, 6)))


class Links(NamedTuple):
    """Pairs of keyframes whose relative pose is known: a new keyframe and its neighbours, or the two ends of a loop."""

    a: Indices
    b: Indices
    dead_reckoned: Flags  # true where the relative pose is known from dead reckoning alone

    @staticmethod
    def blank(count: int) -> "Links":
        """Return `count` links that are filled with zeros."""
        return Links(np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, bool))


class Keyframe(NamedTuple):
    """A keyframe's observations. Its id is its index in `Snapshot.keyframes`, and in the arrays beside that."""

    timestamp: float
    thumbnail: Array
    matches: Matches  # the observations in the left, or only, image
    right: Matches  # the observations in the right image


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The map at one moment. Nothing in it is ever written again, so any thread may read it."""

    keyframes: tuple[Keyframe, ...] = ()
    T_keyframe_world: Array = field(default_factory=lambda: np.zeros((0, 4, 4)))
    local_scale: Array = field(default_factory=lambda: np.zeros(0))
    """The factor by which the map has been scaled around each keyframe, so that relative poses can follow."""
    segment: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """The segment of each keyframe. Segments are unconnected pieces of the map, each with its own world frame."""
    points: Points = field(default_factory=lambda: Points.blank(0))
    constraints: Constraints = field(default_factory=lambda: Constraints.blank(0))
    scale_sources: tuple[str | None, ...] = ()
    """The name of what puts each segment in metres, or None for a segment of arbitrary scale."""
    links: Links = field(default_factory=lambda: Links.blank(0))
    T_right_left: Array = field(default_factory=lambda: np.eye(4))
    """The transform from the left camera to the right one, if the rig is a stereo pair."""
    loops: int = 0
    """The number of loops that have been closed."""
    camera: Camera | None = None
    """The refined calibration that the map's rays refer to, or None if they refer to the rig's."""
    former_camera: Camera | None = None
    """The calibration that this run tracked with, if this run then refined it."""

    @property
    def largest_segment(self) -> int:
        """The id of the segment that has the most keyframes."""
        return int(np.bincount(self.segment, minlength=1).argmax())

    def scale_source(self, segment: int) -> str | None:
        """Return what puts a segment in metres. It is None also for a segment that a front end has not committed."""
        return self.scale_sources[segment] if segment < len(self.scale_sources) else None

    def cloud_ids(self, segment: int) -> Array:
        """Return the ids of a segment's points whose depth is well determined."""
        points = self.points
        known = (points.views > 0) & (points.sigma < _MAX_CLOUD_SIGMA_SHARE * points.xy_rho[:, 2])
        return np.flatnonzero(known & (self.segment[points.anchor] == segment))

    def cloud(self, segment: int = 0) -> Array:
        """Return the (N, 3) world positions of a segment's points whose depth is well determined."""
        return positions(self.points, self.T_keyframe_world, self.cloud_ids(segment))


def positions(points: Points, T_keyframe_world: Array, ids: Array) -> Array:
    """Return the (N, 3) world positions of the points `ids`.

    A point whose inverse depth is not above its standard deviation may lie at or beyond infinity, so its depth is
    capped.
    """
    xy_rho, T = points.xy_rho[ids], invert(T_keyframe_world[points.anchor[ids]])
    rho = np.where(
        xy_rho[:, 2] > points.sigma[ids],
        xy_rho[:, 2],
        np.maximum(xy_rho[:, 2], _MIN_INVERSE_DEPTH_SHARE * abs(xy_rho[:, 2]).sum() / max(len(ids), 1) + 1e-9),
    )
    return np.einsum("nij,nj->ni", T[:, :3, :3], homogeneous(xy_rho[:, :2]) / rho[:, None]) + T[:, :3, 3]
