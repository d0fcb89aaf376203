"""The contents of a map, as flat arrays with integer ids that kernels read directly.

A table is a named tuple of arrays, its columns, which all have one row for each item.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ptam_robot.estimate import Finding
from ptam_robot.geometry.lenses import convert_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.shutter import LENS_LENGTH
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array, Flags, Images, Indices, Matrices, Matrix, Vector
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.inertial import InertialChain
from ptam_robot.vision.floor_view import FloorView
from ptam_robot.vision.patches import PATCH_PX

Table = TypeVar("Table", bound=tuple[Any, ...])

# A map is in metres only where its scale is known to this share, and a segment only if that holds for most of it.
MAX_METRIC_SIGMA = 0.1
_MIN_METRIC_KEYFRAMES_SHARE = 0.75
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

    def converted(self, old: Array, new: Array) -> "Matches":
        """Return the matches that the lens `new` gives for the pixels at which the lens `old` measured these."""
        if old is new or np.array_equal(old, new):
            return self
        return Matches(self.point, *convert_rays(old, new, self.ray, self.weight))


class Constraints(NamedTuple):
    """Relative poses between keyframes `a` and `b`, which is the form in which a saved map keeps its factors."""

    a: Indices
    b: Indices
    T_a_b: Matrices
    weight: Matrices  # the 6x6 weight on (translation, rotation) in frame a; a zero row leaves a direction free

    @staticmethod
    def blank(count: int) -> "Constraints":
        """Return `count` constraints that are filled with zeros."""
        a, b = np.zeros((2, count), np.int64)
        return Constraints(a, b, np.zeros((count, 4, 4)), np.zeros((count, 6, 6)))


class Links(NamedTuple):
    """Pairs of keyframes whose relative pose is known: a new keyframe and its neighbours, or the two ends of a loop."""

    a: Indices
    b: Indices
    dead_reckoned: Flags  # true where the relative pose is known from dead reckoning alone
    slide_m: Vector  # the deviation of the position along a way that only depth images have measured, and else zero

    @staticmethod
    def blank(count: int) -> "Links":
        """Return `count` links that are filled with zeros."""
        return Links(np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, bool), np.zeros(count))


# These are the sides of a keyframe, each of which has its own observations.
SIDES = LEFT, RIGHT, DEPTH = range(3)


class Keyframe(NamedTuple):
    """A keyframe's observations. Its id is its index in `Snapshot.keyframes`, and in the arrays beside that."""

    timestamp: float
    thumbnail: Array
    matches: Matches  # the observations in the left, or only, image
    right: Matches  # the observations in the right image
    floor: FloorView | None = None
    # In these, `ray[:, 0]` is the inverse depth that a depth camera has measured, and all that `weight` applies to.
    depth: Matches = Matches.blank(0)

    @property
    def sides(self) -> tuple[Matches, Matches, Matches]:
        """The observations of each of the `SIDES`."""
        return self.matches, self.right, self.depth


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
    """What earlier runs have measured between their keyframes."""
    factors: Mapping[type, Any] = field(default_factory=dict)
    """What this run has measured, as one table for each type in `graph.factors`."""
    vectors: Mapping[str, Array] = field(default_factory=dict)
    """The estimates of the variables that those factors bring with them, by name."""
    scale_sources: tuple[str | None, ...] = ()
    """The name of what puts each segment in metres, or None for a segment of arbitrary scale."""
    links: Links = field(default_factory=lambda: Links.blank(0))
    T_right_left: Array = field(default_factory=lambda: np.eye(4))
    """The transform from the left camera to the right one, if the rig is a stereo pair."""
    loops: int = 0
    """The number of loops that have been closed."""
    calibration: Calibration | None = None
    """The estimate of the rig that the map's rays refer to, or None if that is the rig as given."""
    lenses: Array = field(default_factory=lambda: np.zeros((0, LENS_LENGTH)))
    """Each keyframe's lens vector, with the motion during its readout. It is zero if the keyframe's rays are final."""
    plane: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """The plane of the floor that the robot rests on at each keyframe, or -1 for none."""
    T_plane_world: Array = field(default_factory=lambda: np.zeros((0, 4, 4)))
    """The floor's planes. Each is z = 0 in its own frame."""
    scale_sigma: Array = field(default_factory=lambda: np.zeros(0))
    """How far the scale around each keyframe may be from that of its segment's sources, as a share of it."""
    drift: Array = field(default_factory=lambda: np.zeros((0, 7, 7)))
    """Each keyframe's covariance in its world, as `mapping.uncertainty` defines it."""
    findings: tuple[Finding, ...] = ()
    """What the map's writer has noticed in this run."""
    inertial: InertialChain | None = None
    """The IMU's states in the latest segment, once it is in metres and the adjustment estimates them."""
    saved_keyframes: int = 0
    """So many of the first keyframes are from a saved map. If any are, segment 0 is that map's world."""

    @property
    def calibrated(self) -> Calibration:
        """The calibration of a map that is known to have one."""
        assert self.calibration is not None
        return self.calibration

    def scale_source(self, segment: int) -> str | None:
        """Return what puts a segment in metres, or None if nothing does or too little of it has been confirmed."""
        sigmas = self.scale_sigma[self.segment == segment]
        if segment >= len(self.scale_sources) or (sigmas <= MAX_METRIC_SIGMA).sum() < _MIN_METRIC_KEYFRAMES_SHARE * len(
            sigmas
        ):
            return None
        return self.scale_sources[segment]

    def scale_sigma_at(self, keyframe: int) -> float | None:
        """Return the whole deviation of the scale around a keyframe, as a share, or None if it is not in metres."""
        if self.scale_sources[self.segment[keyframe]] is None or self.scale_sigma[keyframe] > MAX_METRIC_SIGMA:
            return None
        shared_variance = self.drift[min(keyframe, len(self.drift) - 1), 6, 6] if len(self.drift) else 0.0
        return float(np.sqrt(self.scale_sigma[keyframe] ** 2 + shared_variance))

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
