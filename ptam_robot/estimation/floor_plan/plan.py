"""Draw the floor plan of one segment of a map, as the map is now."""

import math

import numpy as np

from ptam_robot.estimate import FloorPlan
from ptam_robot.estimation.floor_plan.from_points import sightings
from ptam_robot.estimation.floor_plan.occupancy import PlacedScan, classify, reach_m
from ptam_robot.estimation.floor_plan.ranges import recalibrated
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.scans import Survey
from ptam_robot.map.tables import Snapshot
from ptam_robot.support.errors import InputError

RESOLUTION_M = 0.05
# Unless its height is given, the robot is taken to be this many times as tall as its camera is high.
_ROBOT_HEIGHT_RATIO = 2
# The evidence is weighed in cells of about this size, whatever the resolution, since its errors grow with the camera's
# height.
_CELL_HEIGHTS = 0.12
# A resolution that is far too fine is refused before it fills the memory. A cell takes one byte.
_MAX_CELLS = 100_000_000
_MAX_SHOWN_SIDE_CELLS = 2000
# The plan keeps this border of unknown cells.
_BORDER_CELLS = 2


def draw_plan(
    world: Snapshot,
    survey: Survey,
    segment: int,
    resolution_m: float | None = RESOLUTION_M,
    robot_height_m: float | None = None,
) -> FloorPlan | None:
    """Return a segment's plan, or None if it is not in metres or has no floor.

    A `resolution_m` of None is the usual one, or a multiple of it for a map that would be too large to show at that.
    """
    if not all(length is None or 0 < length < math.inf for length in (resolution_m, robot_height_m)):
        raise InputError("the resolution and the robot's height are lengths; give metres above zero")
    floor, keyframes = world.calibrated.floor, np.flatnonzero(world.segment == segment)
    if floor is None or len(keyframes) == 0 or world.scale_source(segment) is None:
        return None
    top_m, scans = robot_height_m or _ROBOT_HEIGHT_RATIO * floor.height_m, _placed(world, survey, segment)
    cameras = invert(world.T_keyframe_world[keyframes])[:, :2, 3]
    # Cells of this side would span the path in as many as a picture should have.
    coarse_m = float(np.ptp(cameras, axis=0).max()) / _MAX_SHOWN_SIDE_CELLS
    resolution_m = resolution_m or RESOLUTION_M * (1 + coarse_m // RESOLUTION_M)
    # Either a cell is a whole number of the plan's, or the other way round. Its odds take fifty times the memory of
    # one of those, so over a long path it is coarser.
    ratio = max(_CELL_HEIGHTS * floor.height_m, coarse_m) / resolution_m
    repeats, parts = max(round(ratio), 1), max(round(1 / ratio), 1)
    cell_m, step_m = resolution_m * repeats / parts, resolution_m * repeats
    unscanned = keyframes[keyframes < survey.unscanned_keyframes]
    points = sightings(world, unscanned, floor, top_m) if len(unscanned) else None

    corners = [cameras, *(xy.reshape(-1, 2) for xy in points or ())]
    for scan, position, _ in scans:
        radius_m = reach_m(scan, cell_m) * math.hypot(1, scan.half_width)
        corners += [position - radius_m, position + radius_m]
    extent = np.vstack(corners) / step_m
    first = np.floor(extent.min(axis=0)) - _BORDER_CELLS
    steps = (np.ceil(extent.max(axis=0)) + _BORDER_CELLS + 1 - first)[::-1]
    if not (size := steps * max(repeats, parts)).prod() <= _MAX_CELLS:
        raise InputError(f"a grid of {size[1]:.0f} by {size[0]:.0f} cells is too large; give a coarser resolution")
    origin, shape = first * step_m, (int(steps[0]) * parts, int(steps[1]) * parts)

    occupied, free = classify(scans, origin, shape, cell_m, floor.height_m, top_m)
    if points:
        unknown, (occupied_before, free_before) = ~(occupied | free), points.classify(origin, shape, cell_m)
        occupied, free = occupied | (unknown & occupied_before), free | (unknown & free_before)
    cells = np.full(steps.astype(int), FloorPlan.UNKNOWN, np.int8)
    cells[_blocks(free, parts).mean(axis=(1, 3)) > 0.5] = FloorPlan.FREE
    cells[_blocks(occupied, parts).any(axis=(1, 3))] = FloorPlan.OCCUPIED
    return _cropped(cells.repeat(repeats, axis=0).repeat(repeats, axis=1), origin, resolution_m)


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


def _blocks(cells: Array, side: int) -> Array:
    return cells.reshape(len(cells) // side, side, -1, side)


def _cropped(cells: Array, origin: Array, resolution_m: float) -> FloorPlan:
    known = cells != FloorPlan.UNKNOWN
    if known.any():
        rows, columns = np.flatnonzero(known.any(axis=1)), np.flatnonzero(known.any(axis=0))
        cells = np.pad(
            cells[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1],
            _BORDER_CELLS,
            constant_values=FloorPlan.UNKNOWN,
        )
        origin = origin + resolution_m * (np.array([columns[0], rows[0]]) - _BORDER_CELLS)
    return FloorPlan(cells=cells, origin=(float(origin[0]), float(origin[1])), resolution_m=resolution_m)
