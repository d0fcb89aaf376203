"""Add scans up to an occupancy grid, in log-odds (Moravec and Elfes 1985).

The floor and the space above it have a grid each, because free floor does not clear the table top over it. The odds are
bounded and scans count in the order of their making, so the latest ones clear what has been moved.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array, FloatImage, Image, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.scans import COLUMNS, FOOT, FREE, HEIGHT, NEAR, RAISED, Scan

# These are the log-odds that one scan adds at short range, and their bound.
_FOOT_ODDS = 1.5
_FREE_ODDS = -0.7
_RAISED_ODDS = 1.0
_DRIVEN_ODDS = -4.0
_MAX_ODDS = 8.0
# No single scan makes a cell occupied or free.
_OCCUPIED_ODDS = 1.6
_RAISED_OCCUPIED_ODDS = 2.1
_KNOWN_FREE_ODDS = -0.8
# A scan reaches as far as its ranges are known to this many cells, and frees the floor up to these deviations and
# cells before its end.
_MAX_SIGMA_CELLS = 1.8
_MARGIN_SIGMAS = 1.5
_MARGIN_CELLS = 1.2
# The robot is at least this many cells wide to each side of its path.
_DRIVEN_CELLS = 2.5
_FIRST_RAISED, _FIRST_HEIGHT = RAISED.start, HEIGHT.start


class PlacedScan(NamedTuple):
    """A scan with the world's x and y of its camera, and the direction that it looks in."""

    scan: Scan
    position: Array
    ahead: Array


class _Sensor(NamedTuple):
    """A scan's place and its model, with all lengths in cells."""

    x: float
    y: float
    cos: float
    sin: float
    half_width: float
    half_height: float
    sigma_per_cell: float
    reach: float
    height: float
    miss_odds: float


def reach_m(scan: Scan, cell_m: float) -> float:
    """Return how far ahead a scan says anything."""
    return math.sqrt(_MAX_SIGMA_CELLS * cell_m / scan.sigma_per_m)


def classify(
    scans: Sequence[PlacedScan], origin: Array, shape: tuple[int, int], cell_m: float, height_m: float, top_m: float
) -> tuple[Array, Array]:
    """Return which cells are occupied up to the height `top_m`, and which are free. `height_m` is the camera's."""
    sensors = [_sensor(placed, origin, cell_m, height_m) for placed in scans]
    floor, raised, heights = np.zeros((3, *shape), np.float32)
    marks, nothing = np.zeros(shape, np.float32), np.zeros(shape, np.uint8)
    for number, (sensor, (scan, _, _)) in enumerate(zip(sensors, scans, strict=True), 1):
        ranges = scan.ranges.astype(float) / cell_m
        _add_free(sensor, ranges, nothing, floor, raised, heights)
        _add_obstacles(sensor, ranges, top_m / cell_m, number, marks, floor, raised, heights)
        _add_path(sensor, (scan.driven / cell_m).ravel(), floor, raised)
    occupied = (floor > _OCCUPIED_ODDS) | (raised > _RAISED_OCCUPIED_ODDS)
    # A scan that has missed an obstacle must not free what lies behind it, so the sight lines are drawn once more.
    seen, raised[:], blocked = np.zeros(shape, np.float32), 0, occupied.astype(np.uint8)
    for sensor, (scan, _, _) in zip(sensors, scans, strict=True):
        _add_free(sensor, scan.ranges.astype(float) / cell_m, blocked, seen, raised, heights)
        _add_path(sensor, (scan.driven / cell_m).ravel(), seen, raised)
    return occupied, (np.maximum(seen, floor) < _KNOWN_FREE_ODDS) & ~occupied


def _sensor(placed: PlacedScan, origin: Array, cell_m: float, height_m: float) -> _Sensor:
    scan, position, ahead = placed
    model = scan.half_width, scan.half_height, scan.sigma_per_m * cell_m, reach_m(scan, cell_m) / cell_m
    values = *(position - origin) / cell_m, *ahead, *model, height_m / cell_m, math.log(1 - scan.detection)
    return _Sensor(*map(float, values))


@inner
def _weight(sensor: _Sensor, ahead: float) -> float:
    """Return the share of a scan's evidence that falls in the right cell at this range."""
    return 1 / (1 + (sensor.sigma_per_cell * ahead**2) ** 2)


@inner
def _in_grid(sensor: _Sensor, right: float, ahead: float) -> tuple[float, float]:
    return sensor.x + ahead * sensor.cos + right * sensor.sin, sensor.y + ahead * sensor.sin - right * sensor.cos


@inner
def _tangent(sensor: _Sensor, column: int) -> float:
    return ((column + 0.5) * 2 / COLUMNS - 1) * sensor.half_width


@inner
def _is_inside(grid: Array, x: float, y: float) -> bool:
    return 0 <= x < grid.shape[1] and 0 <= y < grid.shape[0]


@kernel
def _add_free(
    sensor: _Sensor, ranges: Matrix, blocked: Image, floor: FloatImage, raised: FloatImage, heights: FloatImage
) -> None:
    """Free the floor that a scan has seen before any `blocked` cell, and doubt the obstacles over it."""
    ends, clear = np.empty(COLUMNS), np.empty(COLUMNS)
    for column in range(COLUMNS):
        end = min(ranges[FREE, max(column - 1, 0)], ranges[FREE, column], ranges[FREE, min(column + 1, COLUMNS - 1)])
        end = min(end, 2 * sensor.reach)
        end = min(end - _MARGIN_CELLS - _MARGIN_SIGMAS * sensor.sigma_per_cell * end**2, sensor.reach)
        ahead = _DRIVEN_CELLS
        while ahead < end:
            x, y = _in_grid(sensor, ahead * _tangent(sensor, column), ahead)
            if not _is_inside(blocked, x, y) or blocked[int(y), int(x)]:
                break
            ahead += 0.5
        ends[column] = clear[column] = min(ahead, end)
        for row in range(_FIRST_RAISED, _FIRST_HEIGHT):
            if ranges[row, column] > 0:
                clear[column] = min(clear[column], ranges[row, column] - _MARGIN_CELLS)
    left, right = (
        _in_grid(sensor, -sensor.reach * sensor.half_width, sensor.reach),
        _in_grid(sensor, sensor.reach * sensor.half_width, sensor.reach),
    )
    x0, x1 = max(min(sensor.x, left[0], right[0]), 0), min(max(sensor.x, left[0], right[0]) + 1, floor.shape[1])
    y0, y1 = max(min(sensor.y, left[1], right[1]), 0), min(max(sensor.y, left[1], right[1]) + 1, floor.shape[0])
    for j in range(int(y0), int(y1)):
        for i in range(int(x0), int(x1)):
            dx, dy = i + 0.5 - sensor.x, j + 0.5 - sensor.y
            ahead = dx * sensor.cos + dy * sensor.sin
            place = ((dx * sensor.sin - dy * sensor.cos) / (ahead * sensor.half_width) + 1) * COLUMNS / 2
            if ahead > 0 and 0 <= place < COLUMNS and ranges[NEAR, int(place)] < ahead < ends[int(place)]:
                weight = _weight(sensor, ahead)
                floor[j, i] = max(floor[j, i] + _FREE_ODDS * weight, -_MAX_ODDS)
                if ahead < clear[int(place)] and heights[j, i] - sensor.height < sensor.half_height * ahead:
                    raised[j, i] = max(raised[j, i] + sensor.miss_odds * weight, 0)


@kernel
def _add_obstacles(
    sensor: _Sensor,
    ranges: Matrix,
    top: float,
    number: int,
    marks: FloatImage,
    floor: FloatImage,
    raised: FloatImage,
    heights: FloatImage,
) -> None:
    """Add a scan's feet, and its obstacles below `top`. Its `number` in `marks` keeps it to one vote for each cell."""
    for row in range(FOOT, _FIRST_HEIGHT):
        for column in range(COLUMNS):
            ahead, mark = ranges[row, column], number if row == FOOT else -number
            height = 0.0 if row == FOOT else ranges[row - _FIRST_RAISED + _FIRST_HEIGHT, column]
            x, y = _in_grid(sensor, ahead * _tangent(sensor, column), ahead)
            if not (0 < ahead < sensor.reach and height < top and _is_inside(floor, x, y)):
                continue
            i, j = int(x), int(y)
            if marks[j, i] != mark and row == FOOT:
                floor[j, i] = min(floor[j, i] + _FOOT_ODDS * _weight(sensor, ahead), _MAX_ODDS)
            elif marks[j, i] != mark:
                raised[j, i], heights[j, i] = (
                    min(raised[j, i] + _RAISED_ODDS * _weight(sensor, ahead), _MAX_ODDS),
                    height,
                )
            marks[j, i] = mark


@kernel
def _add_path(sensor: _Sensor, driven: Vector, floor: FloatImage, raised: FloatImage) -> None:
    """Free the cells that the robot has driven over, between the two places in `driven`."""
    x0, y0 = _in_grid(sensor, driven[0], driven[1])
    x1, y1 = _in_grid(sensor, driven[2], driven[3])
    length2, margin = (x1 - x0) ** 2 + (y1 - y0) ** 2 + 1e-9, _DRIVEN_CELLS + 1
    for j in range(int(max(min(y0, y1) - margin, 0)), int(min(max(y0, y1) + margin, floor.shape[0]))):
        for i in range(int(max(min(x0, x1) - margin, 0)), int(min(max(x0, x1) + margin, floor.shape[1]))):
            share = min(max(((i + 0.5 - x0) * (x1 - x0) + (j + 0.5 - y0) * (y1 - y0)) / length2, 0.0), 1.0)
            if math.hypot(i + 0.5 - x0 - share * (x1 - x0), j + 0.5 - y0 - share * (y1 - y0)) < _DRIVEN_CELLS:
                floor[j, i], raised[j, i] = max(min(floor[j, i], 0) + _DRIVEN_ODDS, -_MAX_ODDS), 0
