"""What a run has seen of the building's shape, in views that are tied to keyframes and so follow the map."""

from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import RelativePose

# A scan has this many columns, at even steps of the tangent of their bearing, from left to right.
COLUMNS = 160
# Each column keeps its nearest obstacle in each of the bands that begin at these heights, in camera heights.
BAND_HEIGHTS = (0.12, 0.8, 1.6, 2.6)
# These are the rows of `Scan.ranges`. A range counts along the level camera's axis, and zero stands for none.
NEAR = 0  # where the view of the floor begins
FREE = 1  # where the free floor ends
FOOT = 2  # where something stands on the floor
RAISED = slice(3, 3 + len(BAND_HEIGHTS))  # each band's nearest obstacle
HEIGHT = slice(RAISED.stop, RAISED.stop + len(BAND_HEIGHTS))  # the heights of those above the floor
DEPTH_VIEW_SHAPE = (96, 128)


class Assumed(NamedTuple):
    """The calibration that a scan's ranges were worked out with."""

    R_level_camera: Array
    height_m: float
    focal_px: float


class Scan(NamedTuple):
    """One view's free floor and obstacles, much as a laser scanner would give them.

    Its frame is that of a level camera at the real one's place, with x to the right, y down and z ahead.
    """

    pose: RelativePose
    ranges: Array  # float16, in metres
    half_width: float  # the tangent of half the field of view
    half_height: float  # the tangent of how far it looks up
    sigma_per_m: float  # a range's deviation is this times its square
    detection: float  # the chance that it shows an obstacle which is in view above the floor
    driven: Array  # (2, 2): the x and z of the robot's origin at the scan before this one, and at this one
    assumed: Assumed | None = None  # None once the ranges no longer depend on the calibration


class DepthView(NamedTuple):
    """A small depth image with its grey levels, as a pinhole camera whose axis is at their centre would take them."""

    pose: RelativePose
    metres: Array  # float16, and zero where unknown
    grey: Array
    focal_px: float


class Survey(NamedTuple):
    """All of a map's views, the oldest first. Nothing in it is ever written again."""

    scans: tuple[Scan, ...] = ()
    depth_views: tuple[DepthView, ...] = ()
    unscanned_keyframes: int = 0  # The first so many keyframes are from a release that made no scans.


def column_tangents(half_width: float) -> Array:
    """Return x / z at the middle of each of a scan's columns."""
    return ((np.arange(COLUMNS) + 0.5) * 2 / COLUMNS - 1) * half_width
