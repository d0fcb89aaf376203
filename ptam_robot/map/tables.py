"""What a map holds: flat arrays with integer ids, which kernels read directly."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.lenses import through_lens
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array, Flags, Images, Indices, Matrices, Matrix, Vector
from ptam_robot.vision.patches import PATCH_PX

Table = TypeVar("Table", bound=tuple[Any, ...])


def rows(table: Table, chosen: Array | slice) -> Table:
    if isinstance(chosen, slice):
        return type(table)(*(column[chosen] for column in table))
    indices = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
    return type(table)(*(column.take(indices, axis=0) for column in table))  # five times as fast as indexing


def joined(tables: Sequence[Table]) -> Table:
    return type(tables[0])(*(np.concatenate(columns) for columns in zip(*tables, strict=True)))


class Points(NamedTuple):
    """Anchored inverse-depth points. A point's id is its row, and is never reused."""

    anchor: Indices  # the keyframe that the point and its patch come from
    xy_rho: Matrix  # (x, y, rho): the point is (x, y, 1) / rho in the anchor's frame
    sigma: Vector  # of rho; large for a point that so far is only a direction
    slope: Matrix  # of log(rho) along x and y: the tilt of its surface
    level: Indices  # of the patch in the pyramid
    patch: Images
    views: Indices  # images that observe it; zero once it is culled
    misses: Indices  # keyframes that should have found it, and did not

    @staticmethod
    def blank(count: int) -> "Points":
        def whole() -> Array:
            return np.zeros(count, np.int64)

        xy_rho, sigma, slope = np.zeros((count, 3)), np.zeros(count), np.zeros((count, 2))
        patch = np.zeros((count, PATCH_PX, PATCH_PX), np.uint8)
        return Points(whole(), xy_rho, sigma, slope, whole(), patch, whole(), whole())


class Matches(NamedTuple):
    """Points as one image saw them."""

    point: Indices
    ray: Matrix  # on the plane z = 1, so free of the lens
    weight: Matrices  # 2x2: turns a ray's error into standard deviations

    @staticmethod
    def blank(count: int) -> "Matches":
        return Matches(np.zeros(count, np.int64), np.zeros((count, 2)), np.zeros((count, 2, 2)))

    def through(self, old: Camera, new: Camera) -> "Matches":
        return Matches(self.point, *through_lens(lens_of(old), lens_of(new), self.ray, self.weight))


class Constraints(NamedTuple):
    """Measured motions between keyframes, which join the images' terms in bundle adjustment."""

    a: Indices
    b: Indices
    T_a_b: Matrices
    weight: Matrices  # 6x6 on (translation, rotation) in frame a; zero rows leave a direction free

    @staticmethod
    def blank(count: int) -> "Constraints":
        ids = np.zeros(count, np.int64)
        return Constraints(ids, ids.copy(), np.zeros((count, 4, 4)), np.zeros((count, 6, 6)))


class Links(NamedTuple):
    """Pairs of keyframes whose relative pose is known: neighbours when one was made, and the ends of loops."""

    a: Indices
    b: Indices
    dead_reckoned: Flags  # known from wheels alone

    @staticmethod
    def blank(count: int) -> "Links":
        return Links(np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, bool))


class Keyframe(NamedTuple):
    timestamp: float
    thumbnail: Array
    matches: Matches
    right: Matches  # in the right camera


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The map at one moment. Nothing in it is ever written again, so any thread may read it."""

    keyframes: tuple[Keyframe, ...] = ()
    T_keyframe_world: Array = field(default_factory=lambda: np.zeros((0, 4, 4)))
    local_scale: Array = field(default_factory=lambda: np.zeros(0))
    """How much the map has grown around each keyframe, so that poses held relative to it can follow."""
    segment: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """Of each keyframe. Segments are pieces that were never joined, each in a world frame of its own."""
    points: Points = field(default_factory=lambda: Points.blank(0))
    constraints: Constraints = field(default_factory=lambda: Constraints.blank(0))
    scale_sources: tuple[str | None, ...] = ()
    """What puts each segment in metres."""

    links: Links = field(default_factory=lambda: Links.blank(0))
    T_right_left: Array = field(default_factory=lambda: np.eye(4))
    loops: int = 0
    camera: Camera | None = None
    """The lens that its rays are of, if that was refined and is no longer the rig's."""
    former_camera: Camera | None = None
    """The one that this run tracked with, if the last refinement was its own."""

    @property
    def largest_segment(self) -> int:
        return int(np.bincount(self.segment, minlength=1).argmax())

    def cloud_ids(self, segment: int) -> Array:
        """A segment's points whose depth is known to a tenth."""
        points = self.points
        known = (points.views > 0) & (points.sigma < 0.1 * points.xy_rho[:, 2])
        return np.flatnonzero(known & (self.segment[points.anchor] == segment))

    def cloud(self, segment: int = 0) -> Array:
        """Their (N, 3) world positions."""
        return positions(self.points, self.T_keyframe_world, self.cloud_ids(segment))


def positions(points: Points, T_keyframe_world: Array, ids: Array) -> Array:
    """In the world. Points at or beyond infinity are brought in to fifty times the mean depth."""
    xy_rho, T = points.xy_rho[ids], invert(T_keyframe_world[points.anchor[ids]])
    rho = np.where(
        xy_rho[:, 2] > points.sigma[ids],
        xy_rho[:, 2],
        np.maximum(xy_rho[:, 2], 0.02 * abs(xy_rho[:, 2]).sum() / max(len(ids), 1) + 1e-9),
    )
    return np.einsum("nij,nj->ni", T[:, :3, :3], homogeneous(xy_rho[:, :2]) / rho[:, None]) + T[:, :3, 3]
