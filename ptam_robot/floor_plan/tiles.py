"""Weigh the evidence for a floor plan one tile at a time, so that the memory follows the area seen at any extent."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ptam_robot.floor_plan.from_points import Sightings
from ptam_robot.floor_plan.occupancy import PlacedScan, classify, reach_m
from ptam_robot.kernels.arrays import Array

# A cell's odds take fifty bytes, so a tile of this side takes about 50 MB. Most buildings fit into one.
_MIN_TILE_CELLS = 1024
# A tile is weighed with a margin, which must stay small beside it. So its side is at least this many scans' radii.
_MIN_TILE_RADII = 8


class Tile(NamedTuple):
    """A part of a grid whose cell (0, 0) begins at the world's origin."""

    first: Array  # the x and y index of its first cell
    occupied: Array
    free: Array


def weigh_tiles(
    scans: Sequence[PlacedScan], points: Sightings | None, cell_m: float, height_m: float, top_m: float
) -> Iterator[Tile]:
    """Yield the tiles of which anything has been seen. They do not overlap. `points` decide where the scans do not."""
    radii = np.array([reach_m(scan, cell_m) * math.hypot(1, scan.half_width) / cell_m for scan, _, _ in scans])
    centres = np.reshape([placed.position for placed in scans], (-1, 2)) / cell_m
    lines = points.lines() / cell_m if points else np.zeros((0, 2, 2))
    # Each row is the box of cells that one scan or one line can touch, from its first cell to beyond its last.
    low = np.floor(np.vstack([centres - radii[:, None], lines.min(axis=1)])).astype(int)
    high = np.floor(np.vstack([centres + radii[:, None], lines.max(axis=1)])).astype(int) + 1
    radius = math.ceil(radii.max(initial=0))
    side = max(_MIN_TILE_CELLS, _MIN_TILE_RADII * radius)
    for corner in _corners(low, high, side):
        # An obstacle outside the tile may stop a sight line that enters it, so the scans of those obstacles count too.
        near = ((low < corner + side + radius) & (high > corner - radius)).all(axis=1)
        first = np.maximum(low[near].min(axis=0), corner - 2 * radius)
        width, height = np.minimum(high[near].max(axis=0), corner + side + 2 * radius) - first
        grid = first * cell_m, (int(height), int(width)), cell_m
        occupied, free = classify(list(compress(scans, near)), *grid, height_m, top_m)
        if points:
            unknown, (occupied_before, free_before) = ~(occupied | free), points.classify(*grid)
            occupied, free = occupied | (unknown & occupied_before), free | (unknown & free_before)
        (left, bottom), (right, top) = np.maximum(corner - first, 0), corner + side - first
        inside = np.s_[bottom:top, left:right]
        yield Tile(np.maximum(first, corner), occupied[inside], free[inside])


def _corners(low: Array, high: Array, side: int) -> list[Array]:
    """Return the first cell of each tile that one of these boxes touches."""
    if len(low) == 0:
        return []
    start = low.min(axis=0)
    spans = np.unique(np.hstack([low - start, high - 1 - start]) // side, axis=0).tolist()
    touched = {tile for x0, y0, x1, y1 in spans for tile in product(range(x0, x1 + 1), range(y0, y1 + 1))}
    return [start + side * np.array(tile) for tile in sorted(touched)]
