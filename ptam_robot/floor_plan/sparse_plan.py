"""A floor plan that holds only the parts that have been seen, and gives the rows of its whole rectangle on request."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ptam_robot.estimate import FloorPlan
from ptam_robot.floor_plan.tiles import Tile
from ptam_robot.kernels.arrays import Array
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError

# The plan keeps this border of unknown cells.
_BORDER_CELLS = 2
# The rectangle is given in bands of about this many cells.
_BAND_CELLS = 4_000_000


class _Patch(NamedTuple):
    first: Array  # the x and y index of its first block
    free_share: Array  # of each block, and infinite if any of the block is occupied, so that patches add up


class SparsePlan:
    """Pools tiles into blocks of `parts` of their cells a side. A block is `repeats` of the plan's cells a side."""

    def __init__(self, tiles: Iterable[Tile], parts: int, repeats: int, resolution_m: float) -> None:
        self._patches = [_pooled(tile, parts) for tile in tiles if tile.occupied.any() or tile.free.any()]
        self._repeats = repeats
        self.resolution_m = resolution_m
        corners = [corner for first, share in self._patches for corner in (first, first + share.shape[::-1])]
        extent = float(repeats) * np.array(corners or [np.zeros(2)])
        low, high = extent.min(axis=0), extent.max(axis=0)
        width, height = high - low + 2 * _BORDER_CELLS
        if width * height > limits.MAX_PLAN_CELLS:
            raise InputError(f"a grid of {width:.0f} by {height:.0f} cells is too large; give a coarser resolution")
        self._first = low.astype(int) - _BORDER_CELLS
        self.origin = float(self._first[0] * resolution_m), float(self._first[1] * resolution_m)
        self.shape = int(height), int(width)

    def bands_from_top(self) -> Iterator[Array]:
        """Yield the cells in bands of whole rows, the band with the largest y first. Rows grow with y within a band."""
        rows = max(_BAND_CELLS // self.shape[1], 1)
        for stop in range(self.shape[0], 0, -rows):
            yield self._rows(max(stop - rows, 0), stop)

    def dense(self) -> FloorPlan:
        """Return the whole rectangle, which takes a byte for each cell."""
        cells, stop = np.empty(self.shape, np.int8), self.shape[0]
        for band in self.bands_from_top():
            cells[stop - len(band) : stop], stop = band, stop - len(band)
        return FloorPlan(cells=cells, origin=self.origin, resolution_m=self.resolution_m)

    def _rows(self, start: int, stop: int) -> Array:
        # These give the block that each column and each row lies in.
        xs = (self._first[0] + np.arange(self.shape[1])) // self._repeats
        ys = (self._first[1] + np.arange(start, stop)) // self._repeats
        free_share = np.zeros((len(ys), len(xs)), np.float32)
        for (x, y), share in self._patches:
            columns = slice(*xs.searchsorted([x, x + share.shape[1]]))
            rows = slice(*ys.searchsorted([y, y + share.shape[0]]))
            free_share[rows, columns] += share[ys[rows] - y][:, xs[columns] - x]
        cells = np.full(free_share.shape, FloorPlan.UNKNOWN, np.int8)
        cells[free_share > 0.5] = FloorPlan.FREE
        cells[free_share == np.inf] = FloorPlan.OCCUPIED
        return cells


def _pooled(tile: Tile, parts: int) -> _Patch:
    """Return the blocks around a tile's known cells."""
    rows, columns = np.nonzero(tile.occupied | tile.free)
    xs, ys = (tile.first[0] + columns) // parts, (tile.first[1] + rows) // parts
    first, width = np.array([xs.min(), ys.min()]), np.ptp(xs) + 1
    weights = np.where(tile.occupied[rows, columns], np.inf, 1 / parts**2)
    share = np.bincount((ys - first[1]) * width + xs - first[0], weights, (np.ptp(ys) + 1) * width)
    return _Patch(first, share.reshape(-1, width).astype(np.float16))
