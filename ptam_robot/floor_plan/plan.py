"""Draw the floor plan of one segment of a map, as the map is now."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.floor_plan.from_points import sightings
from ptam_robot.floor_plan.occupancy import PlacedScan
from ptam_robot.floor_plan.ranges import recalibrated
from ptam_robot.floor_plan.sparse_plan import SparsePlan
from ptam_robot.floor_plan.tiles import weigh_tiles
from ptam_robot.geometry.poses import invert
from ptam_robot.map.scans import Survey
from ptam_robot.map.tables import Snapshot
from ptam_robot.support.errors import InputError

RESOLUTION_M = 0.05
# Unless its height is given, the robot is taken to be this many times as tall as its camera is high.
_ROBOT_HEIGHT_RATIO = 2
# The evidence is weighed in cells of about this size, whatever the resolution, since its errors grow with the camera's
# height.
_CELL_HEIGHTS = 0.12
# No robot has a use for cells outside these bounds, and the arithmetic on them would overflow.
_RESOLUTIONS_M = (1e-6, 1e6)
# A plan is about this much wider than the path, which matters to its area if the path is straight.
_SEEN_WIDTH_M = 10.0


class PlanSize(NamedTuple):
    """The most cells that something which shows or sends a plan can take."""

    cells: float
    side_cells: float = math.inf


# Neither OpenCV nor a browser draws an image of any width.
PICTURE_SIZE = PlanSize(4e6, 4000)


def draw_plan(
    world: Snapshot,
    survey: Survey,
    segment: int,
    resolution_m: float = RESOLUTION_M,
    robot_height_m: float | None = None,
) -> SparsePlan | None:
    """Return a segment's plan, or None if it is not in metres or has no floor."""
    if not all(length is None or 0 < length < math.inf for length in (resolution_m, robot_height_m)):
        raise InputError("the resolution and the robot's height are lengths; give metres above zero")
    if not _RESOLUTIONS_M[0] <= resolution_m <= _RESOLUTIONS_M[1]:
        raise InputError(f"a resolution of {resolution_m:g} m gives a grid or cells that are too large; try 0.05")
    floor, keyframes = world.calibrated.floor, np.flatnonzero(world.segment == segment)
    if floor is None or len(keyframes) == 0 or world.scale_source(segment) is None:
        return None
    top_m = robot_height_m or _ROBOT_HEIGHT_RATIO * floor.height_m
    # Either a cell of evidence is a whole number of the plan's, or the other way round.
    ratio = _CELL_HEIGHTS * floor.height_m / resolution_m
    repeats, parts = max(round(ratio), 1), max(round(1 / ratio), 1)
    unscanned = keyframes[keyframes < survey.unscanned_keyframes]
    points = sightings(world, unscanned, floor, top_m) if len(unscanned) else None
    tiles = weigh_tiles(_placed(world, survey, segment), points, resolution_m * repeats / parts, floor.height_m, top_m)
    return SparsePlan(tiles, parts, repeats, resolution_m)


def resolution_within(world: Snapshot, segment: int, limit: PlanSize) -> float:
    """Return the usual resolution, or the first multiple of it at which a segment's plan is about within the limit."""
    cameras = invert(world.T_keyframe_world[world.segment == segment])[:, :2, 3]
    extent_m = (np.ptp(cameras, axis=0) if len(cameras) else np.zeros(2)) + _SEEN_WIDTH_M
    needed_m = max(math.sqrt(extent_m.prod() / limit.cells), extent_m.max() / limit.side_cells)
    return RESOLUTION_M * (1 + float(needed_m // RESOLUTION_M))


def _placed(world: Snapshot, survey: Survey, segment: int) -> list[PlacedScan]:
    placed = []
    for scan in survey.scans:
        # In real time a scan may be newer than the map that was read just before it.
        is_own = scan.pose.keyframe < len(world.keyframes) and world.segment[scan.pose.keyframe] == segment
        if is_own and (final := recalibrated(scan, world.calibrated)):
            T_world_level = invert(scan.pose.pose_in(world))
            ahead = T_world_level[:2, 2]
            placed.append(PlacedScan(final, T_world_level[:2, 3], ahead / (math.hypot(*ahead) + 1e-9)))
    return placed
