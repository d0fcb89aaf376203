"""Search the whole of a map's floor for one view, at every heading.

The floor is cut into tiles, and each is correlated with the turned view through the Fourier transform, at half the
resolution. Its best peaks are then matched at the full one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.geometry.poses import invert, planar_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import findable_keyframes
from ptam_robot.map.tables import Snapshot
from ptam_robot.places.floor_mosaic import (
    FloorMatch,
    flattened,
    match_near,
    mosaic_around,
    render,
    view_poses,
)
from ptam_robot.vision.floor_view import UNIT, FloorView

# These sizes are at half the resolution. Tiles overlap by the size of a turned view.
_TILE_PX = 256
_STRIDE_PX = 192
_TURNED_PX = 64
_HEADINGS_RAD = np.radians(np.arange(0, 360, 4))
# Each tile gives this many peaks, which lie this far apart.
_PEAKS = 3
_DISTINCT_PX = 4
# Only so many of all peaks are matched.
_MATCHED_PEAKS = 6


class _Tile(NamedTuple):
    keyframes: Array  # all those of its segment
    T_world_centre: Array


class _Peak(NamedTuple):
    score: float
    tile: _Tile
    T_world_centre: Array


class FoundFloor(NamedTuple):
    """A view's best place, with the best score of all other places as its rival's."""

    segment: int
    match: FloorMatch
    T_camera_world: Array


class FloorSearch:
    """Searches one version of a map, with views of one pixel size."""

    def __init__(self, world: Snapshot, pixel_m: float) -> None:
        self._world, self._pixel_m = world, pixel_m
        self._tiles = _tiles(world, 2 * _STRIDE_PX * pixel_m)
        self._spectra: dict[int, Array] = {}

    def steps(self, view: FloorView) -> Iterator[FoundFloor | None]:
        """Yield None after each tile, so that a caller can spread the work over frames, and last the result."""
        turned, peaks = _turned_spectra(view), []
        for index in range(len(self._tiles)):
            yield None
            peaks += self._peaks(index, turned)
        found = []
        for peak in sorted(peaks, key=lambda peak: -peak.score)[:_MATCHED_PEAKS]:
            mosaic = mosaic_around(self._world, peak.tile.keyframes, view, peak.T_world_centre)
            if match := match_near(mosaic, view, peak.T_world_centre):
                found.append((int(self._world.segment[peak.tile.keyframes[0]]), match))
        if found:
            segment, best = max(found, key=lambda place: place[1].score)
            # Overlapping tiles find the same place twice, and two segments may well have mapped the same floor.
            rivals = [
                match.score for own, match in found if own == segment and _are_distinct(match, best, view.pixel_m)
            ]
            best = best._replace(rival_score=max([best.rival_score, *rivals]))
            yield FoundFloor(segment, best, view.T_camera_centre @ invert(best.T_world_centre))

    def _peaks(self, index: int, turned: list[Array]) -> list[_Peak]:
        tile = self._tiles[index]
        if index not in self._spectra:
            mosaic = render(self._world, tile.keyframes, tile.T_world_centre, 2 * _TILE_PX, self._pixel_m)
            self._spectra[index] = cv2.dft(_halved(mosaic.pixels))
        candidates = []
        for heading, spectrum in zip(_HEADINGS_RAD, turned, strict=True):
            product = cv2.mulSpectrums(self._spectra[index], spectrum, 0, conjB=True)
            _, score, _, corner = cv2.minMaxLoc(cv2.idft(product, flags=cv2.DFT_REAL_OUTPUT))
            candidates.append((score, *(np.add(corner, _TURNED_PX / 2) % _TILE_PX - _TILE_PX / 2), heading))
        remaining = np.array(candidates)
        peaks: list[_Peak] = []
        while len(remaining) and len(peaks) < _PEAKS:
            score, x, y, heading = remaining[remaining[:, 0].argmax()]
            pose = planar_pose(2 * x * self._pixel_m, 2 * y * self._pixel_m, heading)
            peaks.append(_Peak(score, tile, tile.T_world_centre @ pose))
            opposed = np.cos(remaining[:, 3] - heading) < np.cos(np.pi / 4)
            remaining = remaining[(np.hypot(remaining[:, 1] - x, remaining[:, 2] - y) > _DISTINCT_PX) | opposed]
        return peaks


def _tiles(world: Snapshot, stride_m: float) -> list[_Tile]:
    """Return a grid of tiles that covers the views. Each lies in the plane of one of its views."""
    tiles = []
    for segment in np.unique(world.segment[findable_keyframes(world)]):
        ids, poses = view_poses(world, np.flatnonzero(world.segment == segment))
        # Storeys are told apart by a finer step.
        cells = (poses[:, :3, 3] / (stride_m * np.array([1, 1, 0.2]))).round()
        for cell, first in zip(*np.unique(cells, axis=0, return_index=True), strict=True):
            T = invert(poses[first]) @ planar_pose(cell[0] * stride_m, cell[1] * stride_m, 0)
            tiles.append(_Tile(ids, poses[first] @ flattened(T)))
    return tiles


def _turned_spectra(view: FloorView) -> list[Array]:
    texture, spectra = _halved(view.pixels.astype(np.float32) / UNIT), []
    padded = np.zeros((_TILE_PX, _TILE_PX), np.float32)
    for heading in _HEADINGS_RAD:
        M: Array = cv2.getRotationMatrix2D(((len(texture) - 1) / 2,) * 2, -np.degrees(heading), 1)
        M[:, 2] += (_TURNED_PX - len(texture)) / 2
        padded[:_TURNED_PX, :_TURNED_PX] = cv2.warpAffine(texture, M, (_TURNED_PX, _TURNED_PX))
        spectra.append(cv2.dft(padded, nonzeroRows=_TURNED_PX))
    return spectra


def _halved(image: Array) -> Array:
    return cv2.resize(image, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def _are_distinct(one: FloorMatch, other: FloorMatch, pixel_m: float) -> bool:
    T = invert(one.T_world_centre) @ other.T_world_centre
    return bool(np.linalg.norm(T[:3, 3]) > 2 * _DISTINCT_PX * pixel_m or T[0, 0] < np.cos(np.pi / 4))
