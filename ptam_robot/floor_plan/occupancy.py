"""Add scans up to an occupancy grid, in log-odds (Moravec and Elfes 1985).

The floor and the space above it have a grid each, because free floor does not clear the table top over it. The odds are
bounded and scans count in the order of their making, so the latest ones clear what has been moved.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.kernels.arrays import Array, FloatImage, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.map.scans import COLUMNS, FOOT, FREE, HEIGHT, NEAR, RAISED, Scan

# These are the log-odds that one scan adds at short range, and their bound.
_FOOT_ODDS = 1.5
_FREE_ODDS = -0.7
_RAISED_ODDS = 1.0
_DRIVEN_ODDS = -4.0
_MAX_ODDS = 8.0
_MAX_RAISED_ODDS = 4.0
# A walker's foot is at most this many cells long and stands for two scans. It has left once later scans of this weight
# have seen the floor in its place, unless it is within so many cells of an obstacle that stays.
_MAX_WALKER_CELLS = 4
_MAX_WALKER_ODDS = 2 * _FOOT_ODDS
_VACATED_WEIGHT = 0.75
_STAYING_CELLS = 3
# An edge without a foot shows only here and there, so sight lines do not pass through gaps of fewer cells than this.
_MIN_GAP_CELLS = 5
# Such an edge goes on through the cells in which more than one scan has seen it.
_FAINT_EDGE_ODDS = 1.1 * _RAISED_ODDS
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
# A foot is moving if one of so many scans before saw it nearer, by a distance in this range plus these deviations.
_RECENT_SCANS = 3
_MIN_RECEDED_CELLS = 2.0
_MAX_RECEDED_CELLS = 9.0
_RECEDED_SIGMAS = 3.0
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
    top: float
    miss_odds: float


class _Odds(NamedTuple):
    floor: FloatImage
    raised: FloatImage
    height: FloatImage  # of the obstacle that was last seen above the floor
    voter: FloatImage  # the last scan that saw an obstacle, which has one vote in each cell
    vacated: FloatImage  # the weight of the scans that have seen the floor since the last foot


def reach_m(scan: Scan, cell_m: float) -> float:
    """Return how far ahead a scan says anything."""
    return math.sqrt(_MAX_SIGMA_CELLS * cell_m / scan.sigma_per_m)


def classify(
    scans: Sequence[PlacedScan], origin: Array, shape: tuple[int, int], cell_m: float, height_m: float, top_m: float
) -> tuple[Array, Array]:
    """Return which cells are occupied up to the height `top_m`, and which are free. `height_m` is the camera's."""
    sensors = [_sensor(placed, origin, cell_m, height_m, top_m) for placed in scans]
    first, second = (_Odds(*np.zeros((len(_Odds._fields), *shape), np.float32)) for _ in range(2))
    for number, (sensor, (scan, _, _)) in enumerate(zip(sensors, scans, strict=True), 1):
        ranges = scan.ranges.astype(float) / cell_m
        _drop_hidden(sensor, ranges, first)
        _add_free(sensor, ranges, first)
        _add_obstacles(sensor, ranges, number, first)
        _add_path(sensor, (scan.driven / cell_m).ravel(), first)
    _drop_walkers(first)
    edges = _overhanging_edges(first) | _continued(first.floor > _OCCUPIED_ODDS, first.floor > 0, radius=0)
    closed = first._replace(raised=np.where(edges, np.float32(_MAX_RAISED_ODDS), first.raised))
    # A scan that has missed an obstacle must not free what lies behind it, so the sight lines are drawn once more.
    for sensor, (scan, _, _) in zip(sensors, scans, strict=True):
        ranges = scan.ranges.astype(float) / cell_m
        _stop_at_obstacles(sensor, ranges, closed)
        _add_free(sensor, ranges, second)
        _add_path(sensor, (scan.driven / cell_m).ravel(), second)
    occupied = (first.floor > _OCCUPIED_ODDS) | (first.raised > _RAISED_OCCUPIED_ODDS)
    # The first pass has lost sight lines to walkers who have left since, so it need only lean the same way.
    return occupied, (second.floor < _KNOWN_FREE_ODDS) & (first.floor < 0) & ~occupied


def _drop_walkers(odds: _Odds) -> None:
    """Take back the feet that were seen only in passing. Their cells are unknown unless the floor has shown since."""
    occupied, vacated = odds.floor > _OCCUPIED_ODDS, odds.vacated > _VACATED_WEIGHT
    # Growing the cells by one joins the pieces of a wall.
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(_grown(occupied, 1))
    stays = boxes[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(axis=1) > _MAX_WALKER_CELLS + 2
    stays[labels[(odds.floor > _MAX_WALKER_ODDS) & ~vacated]] = True
    odds.floor[occupied & ~stays[labels]] = 0
    odds.floor[vacated & (odds.voter != 0) & (_grown(occupied & stays[labels], _STAYING_CELLS) == 0)] = -_MAX_ODDS


def _overhanging_edges(odds: _Odds) -> Array:
    """Return the cells along the obstacles that have no foot, with their gaps closed."""
    radius = _MIN_GAP_CELLS // 2
    faint = (odds.raised > _FAINT_EDGE_ODDS) & (_grown(odds.floor > _OCCUPIED_ODDS, radius) == 0)
    return _continued(faint & (odds.raised > _RAISED_OCCUPIED_ODDS), faint, radius)


def _continued(sure: Array, faint: Array, radius: int) -> Array:
    """Return the `faint` cells, grown by a radius, that a chain joins to a `sure` one. This is Canny's hysteresis."""
    _, labels = cv2.connectedComponents(_grown(faint, radius))
    return np.isin(labels, labels[sure])


def _grown(cells: Array, by: int) -> Array:
    return cv2.dilate(cells.astype(np.uint8), np.ones((2 * by + 1,) * 2, np.uint8))


def _sensor(placed: PlacedScan, origin: Array, cell_m: float, height_m: float, top_m: float) -> _Sensor:
    scan, position, ahead = placed
    model = scan.half_width, scan.half_height, scan.sigma_per_m * cell_m, reach_m(scan, cell_m) / cell_m
    values = (
        *(position - origin) / cell_m,
        *ahead,
        *model,
        height_m / cell_m,
        top_m / cell_m,
        math.log(1 - scan.detection),
    )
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


@inner
def _first_obstacle(sensor: _Sensor, odds: _Odds, column: int, limit: float) -> float:
    """Return the range of the first occupied cell in a column, or infinity if none is nearer than `limit`."""
    ahead = _DRIVEN_CELLS
    while ahead < limit:
        x, y = _in_grid(sensor, ahead * _tangent(sensor, column), ahead)
        if not _is_inside(odds.floor, x, y):
            break
        if odds.floor[int(y), int(x)] > _OCCUPIED_ODDS or odds.raised[int(y), int(x)] > _RAISED_OCCUPIED_ODDS:
            return ahead
        ahead += 0.5
    return np.inf


@inner
def _has_receded(sensor: _Sensor, odds: _Odds, column: int, foot: float, number: int) -> bool:
    """Return whether the last scans saw this foot clearly nearer, as they do someone who walks ahead of the robot."""
    ahead = foot - _MIN_RECEDED_CELLS - _RECEDED_SIGMAS * sensor.sigma_per_cell * foot**2
    while ahead > foot - _MAX_RECEDED_CELLS:
        x, y = _in_grid(sensor, ahead * _tangent(sensor, column), ahead)
        if _is_inside(odds.voter, x, y) and max(number - _RECENT_SCANS, 1) <= odds.voter[int(y), int(x)] < number:
            return True
        ahead -= 0.5
    return False


@kernel
def _drop_hidden(sensor: _Sensor, ranges: Matrix, odds: _Odds) -> None:
    """Drop the columns that have an obstacle too near to show its foot, since they took its face for the floor."""
    for column in range(COLUMNS):
        if _first_obstacle(sensor, odds, column, min(ranges[NEAR, column] + 1, sensor.reach)) < np.inf:
            ranges[FREE, column] = ranges[FOOT, column] = 0


@kernel
def _stop_at_obstacles(sensor: _Sensor, ranges: Matrix, odds: _Odds) -> None:
    for column in range(COLUMNS):
        obstacle = _first_obstacle(sensor, odds, column, min(ranges[FREE, column], sensor.reach))
        ranges[FREE, column] = min(ranges[FREE, column], obstacle + _MARGIN_CELLS)


@kernel
def _add_free(sensor: _Sensor, ranges: Matrix, odds: _Odds) -> None:
    """Free the floor that a scan has seen up to its first obstacle, and doubt the obstacles that were over it."""
    ends = np.full(COLUMNS, sensor.reach)
    for column in range(COLUMNS):
        end = min(ranges[FREE, column], 2 * sensor.reach)
        for band in range(_FIRST_HEIGHT - _FIRST_RAISED):
            if ranges[_FIRST_RAISED + band, column] > 0 and ranges[_FIRST_HEIGHT + band, column] < sensor.top:
                end = min(end, ranges[_FIRST_RAISED + band, column])
        end -= _MARGIN_CELLS + _MARGIN_SIGMAS * sensor.sigma_per_cell * end**2
        for neighbour in range(max(column - 1, 0), min(column + 2, COLUMNS)):
            ends[neighbour] = min(ends[neighbour], end)
    floor, raised, vacated = odds.floor, odds.raised, odds.vacated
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
                vacated[j, i] += weight
                floor[j, i] = max(floor[j, i] + _FREE_ODDS * weight, -_MAX_ODDS)
                if odds.height[j, i] - sensor.height < sensor.half_height * ahead:
                    raised[j, i] = max(raised[j, i] + sensor.miss_odds * weight, 0)


@kernel
def _add_obstacles(sensor: _Sensor, ranges: Matrix, number: int, odds: _Odds) -> None:
    """Add the feet that the scan of this `number` has seen, and its obstacles that the robot cannot pass beneath."""
    floor, raised, heights, marks, vacated = odds
    for row in range(FOOT, _FIRST_HEIGHT):
        for column in range(COLUMNS):
            ahead, mark = ranges[row, column], number if row == FOOT else -number
            height = 0.0 if row == FOOT else ranges[row - _FIRST_RAISED + _FIRST_HEIGHT, column]
            x, y = _in_grid(sensor, ahead * _tangent(sensor, column), ahead)
            if not (0 < ahead < sensor.reach and height < sensor.top and _is_inside(floor, x, y)):
                continue
            if row == FOOT and _has_receded(sensor, odds, column, ahead, number):
                continue
            i, j = int(x), int(y)
            if marks[j, i] != mark and row == FOOT:
                floor[j, i], vacated[j, i] = min(floor[j, i] + _FOOT_ODDS * _weight(sensor, ahead), _MAX_ODDS), 0
            elif marks[j, i] != mark:
                raised[j, i], heights[j, i] = (
                    min(raised[j, i] + _RAISED_ODDS * _weight(sensor, ahead), _MAX_RAISED_ODDS),
                    height,
                )
            marks[j, i] = mark


@kernel
def _add_path(sensor: _Sensor, driven: Vector, odds: _Odds) -> None:
    """Free the cells that the robot has driven over, between the two places in `driven`."""
    floor, raised = odds.floor, odds.raised
    x0, y0 = _in_grid(sensor, driven[0], driven[1])
    x1, y1 = _in_grid(sensor, driven[2], driven[3])
    length2, margin = (x1 - x0) ** 2 + (y1 - y0) ** 2 + 1e-9, _DRIVEN_CELLS + 1
    for j in range(int(max(min(y0, y1) - margin, 0)), int(min(max(y0, y1) + margin, floor.shape[0]))):
        for i in range(int(max(min(x0, x1) - margin, 0)), int(min(max(x0, x1) + margin, floor.shape[1]))):
            share = min(max(((i + 0.5 - x0) * (x1 - x0) + (j + 0.5 - y0) * (y1 - y0)) / length2, 0.0), 1.0)
            if math.hypot(i + 0.5 - x0 - share * (x1 - x0), j + 0.5 - y0 - share * (y1 - y0)) < _DRIVEN_CELLS:
                floor[j, i], raised[j, i] = max(min(floor[j, i], 0) + _DRIVEN_ODDS, -_MAX_ODDS), 0
