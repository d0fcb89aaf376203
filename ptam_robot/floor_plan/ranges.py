"""Turn a view's boundary, its parallax and its depth into the ranges of a scan."""

from itertools import pairwise

import numpy as np

from ptam_robot.floor_plan.boundary import Boundary
from ptam_robot.floor_plan.dense_depth import DenseDepth
from ptam_robot.floor_plan.level_view import WIDTH_PX, LevelCamera, LevelView
from ptam_robot.floor_plan.parallax import Parallax
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.scans import BAND_HEIGHTS, COLUMNS, FOOT, FREE, HEIGHT, NEAR, RAISED, Scan, column_tangents
from ptam_robot.map.tables import Snapshot, positions

# The robot rocks by about this much, which is most of the error in the range of a foot.
TILT_SIGMA_RAD = 0.003
# An edge above the floor is kept if its range is known to this many camera heights.
_MAX_RAISED_SIGMA_HEIGHTS = 0.2
# So is a map point, if it is this high and so many keyframes have found it. It counts in several scans.
_MAX_POINT_SIGMA_HEIGHTS = 0.1
_MIN_POINT_HEIGHTS = 0.25
_PROVEN_VIEWS = 4
# A measured point is off the floor if it is further from it than the lowest band, plus these deviations.
_OFF_FLOOR_SIGMAS = 2
# A column needs this many points to show an obstacle or a drop, which leaves out single wrong pixels.
_MIN_POINTS = 3
# A scan is dropped if the calibration has since moved by more than this.
_MAX_TILT_CHANGE_RAD = np.radians(3)
_MAX_CHANGE_SHARE = 0.04
# This stands for any range beyond reach, and fits a float16.
_FAR_M = 1e4


def ranges_from_image(camera: LevelCamera, boundary: Boundary, points: Array) -> Array:
    """Return one camera's ranges as `Scan` has them, with obstacles at these `points` in the level camera's frame."""
    ranges = np.zeros((HEIGHT.stop, COLUMNS))
    ranges[NEAR], ranges[FREE] = camera.floor_range_m(boundary.first_row), camera.floor_range_m(boundary.last_row)
    ranges[FOOT] = ranges[FREE] * boundary.is_foot
    points = points[np.abs(points[:, 0]) < camera.half_width * points[:, 2]]
    # The nearest point comes last, and so stays.
    right, down, ahead = points[np.argsort(-points[:, 2], kind="stable")].T
    band = np.searchsorted(BAND_HEIGHTS, 1 - down / camera.height_m) - 1
    column = ((right / ahead / camera.half_width + 1) * COLUMNS / 2).astype(int).clip(0, COLUMNS - 1)
    above = band >= 0
    ranges[RAISED][band[above], column[above]] = ahead[above]
    ranges[HEIGHT][band[above], column[above]] = camera.height_m - down[above]
    return ranges


def raised_edges(camera: LevelCamera, parallax: Parallax) -> Array:
    """Return the places, in the level camera's frame, of those edges above the floor whose range is well known."""
    sure = parallax.sigma < _MAX_RAISED_SIGMA_HEIGHTS * camera.height_m * parallax.rho**2
    return homogeneous(parallax.pixel[sure]) @ np.linalg.inv(camera.K).T / parallax.rho[sure, None]


def proven_points(world: Snapshot, pose: RelativePose, height_m: float) -> Array:
    """Return, in the frame of a pose, the map's points that its keyframe sees and that are sure to be there."""
    ids, points = world.keyframes[pose.keyframe].matches.point, world.points
    sure = points.sigma[ids] < _MAX_POINT_SIGMA_HEIGHTS * height_m * points.xy_rho[ids, 2].clip(0) ** 2
    ids, T = ids[sure & (points.views[ids] >= _PROVEN_VIEWS) & (points.misses[ids] == 0)], pose.pose_in(world)
    placed = positions(points, world.T_keyframe_world, ids) @ T[:3, :3].T + T[:3, 3]
    return placed[placed[:, 1] < (1 - _MIN_POINT_HEIGHTS) * height_m]


def ranges_with_depth(view: LevelView, from_image: Array, depth: DenseDepth) -> Array:
    """Return the ranges that the depth gives. Where it shows no floor, as on a shiny one, the image's stand in."""
    camera, rows = view.camera, np.arange(view.camera.rows)[:, None]
    range_m = depth.along(camera.rays((np.arange(COLUMNS) + 0.5) * WIDTH_PX / COLUMNS - 0.5, rows))
    range_m[view.usable[:, :: WIDTH_PX // COLUMNS] == 0] = np.nan
    down = (rows - camera.horizon) / camera.focal_px
    height_m = camera.height_m - range_m * down
    tolerance_m = BAND_HEIGHTS[0] * camera.height_m + _OFF_FLOOR_SIGMAS * range_m * (
        TILT_SIGMA_RAD + depth.sigma_per_m * range_m * np.abs(down)
    )
    ranges, columns = np.zeros_like(from_image), np.arange(COLUMNS)
    for band, (low, high) in enumerate(pairwise(camera.height_m * np.array([*BAND_HEIGHTS, np.inf]))):
        inside = (height_m > np.maximum(low, tolerance_m)) & (height_m <= high)
        candidates = np.where(inside, range_m, np.inf)
        row = np.argpartition(candidates, _MIN_POINTS - 1, axis=0)[_MIN_POINTS - 1]
        found = inside[row, columns]
        ranges[RAISED][band, found] = range_m[row, columns][found]
        ranges[HEIGHT][band, found] = np.where(inside & (range_m <= ranges[RAISED][band]), height_m, np.inf).min(
            axis=0
        )[found]
    low_m = ranges[RAISED.start]
    floor_m = np.where(np.abs(height_m) < tolerance_m, range_m, 0).max(axis=0)
    # A view beneath the floor is of a stair or of a reflection. Either way the floor is unknown from there on.
    beneath = np.where(height_m < -tolerance_m, camera.floor_range_m(rows), _FAR_M)
    drop_m = np.partition(beneath, _MIN_POINTS - 1, axis=0)[_MIN_POINTS - 1]
    ranges[NEAR] = from_image[NEAR]
    ranges[FREE] = np.minimum.reduce(
        [np.maximum(floor_m, from_image[FREE]), np.where(low_m > 0, low_m, _FAR_M), drop_m]
    )
    unmeasured = (low_m == 0) & (floor_m == 0)
    ranges[FOOT] = np.where(unmeasured, from_image[FOOT], low_m)
    return ranges


def recalibrated(scan: Scan, calibration: Calibration) -> Scan | None:
    """Return a scan with final ranges for the mount as it is now known, or None if it was made with one far off."""
    if scan.assumed is None or calibration.floor is None:
        return scan
    R_level_camera, height_m, focal_px = scan.assumed
    down, ratio = R_level_camera @ calibration.floor.down, calibration.floor.height_m / height_m
    if down[1] < np.cos(_MAX_TILT_CHANGE_RAD) or abs(calibration.lens[1] / focal_px - 1) > _MAX_CHANGE_SHARE:
        return None
    ranges = scan.ranges.astype(float)
    on_floor = ranges[: FOOT + 1]
    # This is how steeply each ray really points down, times the range that it was given.
    drop_m = down[1] * height_m + on_floor * (down[0] * column_tangents(scan.half_width) + down[2])
    on_floor *= calibration.floor.height_m / drop_m.clip(0.1 * height_m)
    ranges[RAISED.start :] *= ratio
    return scan._replace(ranges=stored(ranges), assumed=None)


def stored(ranges: Array) -> Array:
    """Return ranges in the precision that a scan keeps."""
    return ranges.clip(0, _FAR_M).astype(np.float16)
