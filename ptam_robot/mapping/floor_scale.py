"""Measure the map's scale from the floor, whose distance below the camera is known from the mount.

Floors have few corners, so a fixed grid of patches is matched between two images, each warped as the floor would be.
A plane through their depths gives the camera's height in the map's units.
"""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.geometry.poses import invert, log
from ptam_robot.geometry.robust import tukey_weights
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.graph.scale import ScaleMeasurement, put_in_metres
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import rows
from ptam_robot.measure.matching.epipolar import EpipolarMatches, search_lines
from ptam_robot.vision.pyramid import Pyramid

# The patches lie in the lane ahead. Beside it are kerbs and furniture, and beyond it the pitch matters too much.
_LANE_LENGTH_HEIGHTS = 10.0
_LANE_HALF_WIDTH_HEIGHTS = 1.5
# This many patches are spread over the lane at pyramid levels 0 and 1, far enough from the border to be cut whole.
_PATCHES_PER_LEVEL = (200, 100)
_BORDER_PX = 8
# The lane's area in the image is measured on a grid of this step.
_AREA_STEP_PX = 7
# Fewer matches cannot tell the floor from what stands on it.
_MIN_PATCHES = 15

# In a metric map, a patch is searched for between these multiples of the floor's expected inverse depth. In any
# other, the nearest floor is taken to be at most this many times nearer than the near scene.
_MIN_SEARCH_RATIO = 0.5
_MAX_SEARCH_RATIO = 1.8
_MAX_NEAR_SCENE_RATIO = 8
# A floor is faint and seen at a flat angle, so its patches may correlate less than corners do. They must still lie
# on their epipolar line, and have enough parallax for a depth.
_MIN_CORRELATION = 0.7
_MAX_OFF_LINE_SIGMAS = 3
_MAX_DEPTH_SIGMA_SHARE = 0.1

# If the camera's travel leaves the mount's floor by more than this, the robot is not driving on that floor.
_MAX_TRAVEL_SLOPE_RAD = np.radians(10)
# A real floor is flat only to this share of the camera's height.
_FLATNESS_SHARE = 0.015
# These priors hold the plane's tilt. The pitch is the tighter, because the direction of travel gives it. But where
# the slope changes, the lane ahead tilts by about as much as the robot's own pitch has changed.
_PITCH_SIGMA_RAD = np.radians(0.17)
_ROLL_SIGMA_RAD = np.radians(1.5)
# A road is crowned for the rain to run off. It may fall away by this share of the camera's height at one height
# to either side, and the wheels stand on it this far from the middle.
_CROWN_SIGMA = 0.05
_HALF_TRACK_HEIGHTS = 0.45
# The first guess of the height is the most likely of about this many of the patches' own.
_HEIGHT_HYPOTHESES = 40
# The Tukey window starts wide, so that a poor first guess is not stuck, and narrows to this scale.
_TUKEY_SIGMAS = 0.7
_TUKEY_WIDENING = (1.5, 1.2, 1.0, 1.0, 1.0)
# The patches share their errors, so however many there are, they count as this few against the priors.
_MAX_INDEPENDENT_PATCHES = 20
# A plane is the floor if enough of the matches have a high weight in it, and if they span a range of depths. One row
# of patches on a wall would fit some plane too.
_MIN_INLIER_WEIGHT = 0.3
_MIN_INLIER_SHARE = 0.4
_MIN_DEPTH_RATIO = 1.2
# No fit is surer than this, since the fit does not see the errors of the calibration.
_MIN_SCALE_SIGMA = 0.01
# In a bend the body leans, and the lane ahead is not where the wheels go. That adds this share for each radian.
_SCALE_SIGMA_PER_RAD = 0.25


def rescale_by_floor(draft: Draft, segment: int, measurement: ScaleMeasurement) -> None:
    """Put a segment in metres by a measurement of the floor."""
    put_in_metres(draft, segment, measurement.metres_per_unit, "floor")


class FloorMatches(NamedTuple):
    """Patches of the lane, matched from one image into another."""

    reversed: bool  # true if they were cut from the other image, because the robot drove backwards
    ray: Array  # in the image that they were cut from
    found: EpipolarMatches


class FloorScaleEstimator:
    """Holds the grid of patches for one camera on one mount."""

    def __init__(self, floor: Floor, pyramid: Pyramid) -> None:
        self._floor = floor
        grids = [self._grid(pyramid, level, count) for level, count in enumerate(_PATCHES_PER_LEVEL)]
        self._pixels = np.vstack(grids)
        self._levels = np.repeat([0, 1], [len(grid) for grid in grids])
        packed = self._pixels.astype(int) // (1 << self._levels[:, None]) + pyramid.boxes[self._levels, :2]
        self._columns, self._rows = packed.T

    def measure(
        self, pyramid: Pyramid, other: Pyramid, T_other_own: Array, near_rho: float | None
    ) -> ScaleMeasurement | None:
        """Return the scale of the motion between two images, or None if too little floor shows in both.

        `near_rho` is None for a map in metres. For any other it is the inverse depth of the near scene.
        """
        matches = self.match(pyramid, other, T_other_own, near_rho)
        if matches is None:
            return None
        T_own_other = T_other_own if matches.reversed else invert(T_other_own)
        return fit_floor(self._floor, matches.ray, matches.found.rho, matches.found.sigma, T_own_other)

    def match(
        self, pyramid: Pyramid, other: Pyramid, T_other_own: Array, near_rho: float | None
    ) -> FloorMatches | None:
        """Return the matches that `measure` rests on, or None if they are too few."""
        # In reverse, the floor near this camera was never seen by the other.
        if in_reverse := bool(T_other_own[2, 3] < 0):
            pyramid, other, T_other_own = other, pyramid, invert(T_other_own)
        usable = pyramid.usable[self._rows, self._columns] > 0
        patches = points_at(pyramid, 0, self._pixels[usable], self._levels[usable])
        rays = patches.xy_rho[:, :2]
        if len(rays) < _MIN_PATCHES:
            return None
        patches.slope[:] = self._floor.slope(rays)
        expected = self._floor.inverse_depth(rays)
        if near_rho is None:
            low, high = _MIN_SEARCH_RATIO * expected, _MAX_SEARCH_RATIO * expected
        else:
            low, high = 0 * expected, _MAX_NEAR_SCENE_RATIO * near_rho * expected / expected.max()
        found = search_lines(other, T_other_own, patches, np.arange(len(rays)), low, high)
        good = (found.correlation > _MIN_CORRELATION) & (found.error < _MAX_OFF_LINE_SIGMAS)
        good &= found.sigma < _MAX_DEPTH_SIGMA_SHARE * found.rho
        if good.sum() < _MIN_PATCHES:
            return None
        return FloorMatches(in_reverse, rays[good], rows(found, good))

    def _grid(self, pyramid: Pyramid, level: int, count: int) -> Array:
        """Return about `count` evenly spaced pixels of one level that lie in the lane and are not masked."""
        area_px2 = len(self._lane(pyramid, level, _AREA_STEP_PX)) * _AREA_STEP_PX**2
        return self._lane(pyramid, level, 2 * max(2, round(math.sqrt(area_px2 / count) / 2)))

    def _lane(self, pyramid: Pyramid, level: int, step_px: int) -> Array:
        """Return the pixels of the lane, in the full image, whose row and column on a level are multiples of a step."""
        left, top, width, height = pyramid.boxes[level]
        first = math.ceil(_BORDER_PX / step_px) * step_px
        v, u = np.mgrid[first : height - _BORDER_PX : step_px, first : width - _BORDER_PX : step_px]
        pixels = np.column_stack([u.ravel(), v.ravel()]) * float(1 << level)
        rays = homogeneous(unproject_pixels(pyramid.lens, pixels)) @ self._floor.T_robot_camera[:3, :3].T
        ahead, sideways, drop = np.abs(rays[:, 0]), np.abs(rays[:, 1]), -rays[:, 2]
        lane = (sideways < _LANE_HALF_WIDTH_HEIGHTS * drop) & (ahead < _LANE_LENGTH_HEIGHTS * drop)
        return pixels[lane & (pyramid.usable[top + v, left + u].ravel() > 0)]


def fit_floor(floor: Floor, rays: Array, rho: Array, sigma: Array, T_own_other: Array) -> ScaleMeasurement | None:
    """Fit the plane rho = n · ray by reweighted least squares. The height in the map's units is 1 / |n|."""
    travel, turns = T_own_other[:3, 3], np.abs(floor.T_robot_camera[:3, :3] @ log(T_own_other)[3:])
    pitch_sigma = math.hypot(_PITCH_SIGMA_RAD, turns[1])
    down, ahead = floor.down, travel / np.linalg.norm(travel)
    if abs(ahead @ down) > np.sin(_MAX_TRAVEL_SLOPE_RAD):
        return None
    # A robot drives along its floor, which tells the pitch better than the rig file does.
    down = down - (ahead @ down) * ahead
    A = homogeneous(rays) @ np.array([down / np.linalg.norm(down), ahead, np.cross(down, ahead)]).T
    drop, sideways = A[:, 0], A[:, 2] / np.maximum(A[:, 0], 1e-3)
    A = np.column_stack([A, -drop * (sideways**2 - _HALF_TRACK_HEIGHTS**2)])
    plane = np.array([_likeliest_inverse_height(drop, rho, sigma), 0, 0, 0])
    sigma = np.hypot(sigma, _FLATNESS_SHARE * rho)
    for widening in _TUKEY_WIDENING:
        weights = tukey_weights((A @ plane - rho) / sigma, _TUKEY_SIGMAS * widening)
        share = min(1.0, _MAX_INDEPENDENT_PATCHES / max(weights.sum(), 1))
        information = A.T * (share * weights / sigma**2)
        H = information @ A + np.diag([1e-9, pitch_sigma**-2, _ROLL_SIGMA_RAD**-2, _CROWN_SIGMA**-2]) / plane[0] ** 2
        plane = np.linalg.solve(H, information @ rho)
        if not plane[0] > 0:
            return None
    inliers = weights > _MIN_INLIER_WEIGHT
    if inliers.sum() < max(_MIN_PATCHES, _MIN_INLIER_SHARE * len(rho)):
        return None
    far, near = np.percentile(A[inliers, 0], [10, 90])
    if near < _MIN_DEPTH_RATIO * far:
        return None
    fit_sigma = np.sqrt(np.linalg.inv(H)[0, 0]) / plane[0]
    metres_per_unit = floor.height_m * float(np.linalg.norm(plane[:3]))
    return ScaleMeasurement(metres_per_unit, math.hypot(fit_sigma, _MIN_SCALE_SIGMA, _SCALE_SIGMA_PER_RAD * turns[2]))


def _likeliest_inverse_height(drop: Array, rho: Array, sigma: Array) -> float:
    """Return the mode of a kernel density over the inverse heights, rho / drop, that the patches give one by one."""
    inverse_heights = rho / np.maximum(drop, 1e-3)
    spread = np.hypot(sigma / rho, 2 * _FLATNESS_SHARE)
    hypotheses = np.sort(inverse_heights)[:: len(inverse_heights) // _HEIGHT_HYPOTHESES + 1]
    density = np.exp(-0.5 * ((np.log(inverse_heights) - np.log(hypotheses)[:, None]) / spread) ** 2) @ (1 / spread)
    return float(hypotheses[density.argmax()])
