"""Chessboards and ChArUco boards in images."""

import re
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from ptam_robot.geometry.camera import Camera
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_LEAST_CORNERS = 8
_SEARCH_WIDTH_PX = 1600  # larger images are searched at a smaller size, and refined at their own


class Sighting(NamedTuple):
    points: Array  # (N, 3) on the board, in metres
    pixels: Array


class Board:
    """A chessboard is counted in inner corners, and a ChArUco board in squares, as their makers do."""

    def __init__(
        self, layout: str, square_m: float, dictionary: str | None = None, marker_m: float | None = None
    ) -> None:
        counts = re.fullmatch(r"(\d{1,2})\s*[x×,]\s*(\d{1,2})", layout.lower(), re.ASCII)
        if not counts or min(map(int, counts.groups())) < 3:
            raise InputError(f"--board {layout}: write it as 9x6, with at least 3 each way")
        if not 0.001 <= square_m <= 2 or not 0 < (marker_m or square_m / 2) < square_m:
            raise InputError(f"--square {square_m}: give a square's side in metres, and for --marker less than that")
        self._layout, self._square_m, self._detectors = (int(counts[1]), int(counts[2])), square_m, []
        self.description = (
            f"ChArUco board of {counts[0]} squares" if dictionary else f"chessboard of {counts[0]} inner corners"
        )
        if dictionary:
            code = getattr(cv2.aruco, "DICT_" + dictionary.upper().removeprefix("DICT_"), None)
            if (
                code is None
                or len((markers := cv2.aruco.getPredefinedDictionary(code)).bytesList) < np.prod(self._layout) // 2
            ):
                raise InputError(
                    f"--charuco {dictionary}: no dictionary for a board of this size; name one such as 5X5_100"
                )
            for legacy in (False, True):  # OpenCV changed the layout in 4.6
                board = cv2.aruco.CharucoBoard(self._layout, square_m, marker_m or 0.75 * square_m, markers)
                board.setLegacyPattern(legacy)
                self._detectors.append(cv2.aruco.CharucoDetector(board))

    def find(self, image: Array) -> Sighting | None:
        shrink = -(-image.shape[1] // _SEARCH_WIDTH_PX)
        small = cv2.resize(image, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
        if (found := self._charuco(small) if self._detectors else self._chessboard(small)) is None:
            return None
        pixels = ((found.pixels + 0.5) * shrink - 0.5).astype(np.float32)
        gap_px = KDTree(pixels).query(pixels, 2)[0][:, 1].min()
        reach = int(np.clip(gap_px * (0.15 if self._detectors else 0.4), 2, 8 * shrink))  # short of the next edge
        stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 50, 1e-3)
        return found._replace(
            pixels=cv2.cornerSubPix(image, pixels, (reach, reach), (-1, -1), stop).reshape(-1, 2).astype(float)
        )

    def matched(self, left: Sighting, right: Sighting) -> Sighting:
        """`right`, numbered as `left` is. A chessboard looks the same when turned."""
        if self._detectors:
            return right
        grid = right.pixels.reshape(*self._layout[::-1], 2)
        turns = [np.rot90(grid, k).reshape(-1, 2) for k in range(0, 4, 1 if len(set(self._layout)) == 1 else 2)]
        return right._replace(pixels=min(turns, key=lambda pixels: (pixels - left.pixels).std(axis=0).sum()))

    def _chessboard(self, image: Array) -> Sighting | None:
        for stretch in (1, 2.5):  # a board on the floor is seen at so flat an angle that its squares are none
            tall = cv2.resize(image, None, fx=1, fy=stretch)
            found, corners = cv2.findChessboardCornersSB(tall, self._layout)
            if not found:
                flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
                found, corners = cv2.findChessboardCorners(tall, self._layout, flags=flags)
            if found:
                break
        y, x = self._square_m * np.indices(self._layout[::-1]).reshape(2, -1)
        return (
            Sighting(np.column_stack([x, y, 0 * x]), (corners.reshape(-1, 2) + 0.5) / (1, stretch) - 0.5)
            if found
            else None
        )

    def _charuco(self, image: Array) -> Sighting | None:
        for detector in self._detectors:
            corners, ids = detector.detectBoard(image)[:2]
            if ids is not None and len(ids) >= _LEAST_CORNERS:
                points = np.array(detector.getBoard().getChessboardCorners(), float).reshape(-1, 3)[
                    ids.ravel().astype(int)
                ]
                if np.linalg.matrix_rank(points - points[0], self._square_m / 10) == 2:
                    return Sighting(points, corners.reshape(-1, 2))
        return None


def board_pose(camera: Camera, sighting: Sighting) -> Array | None:
    """The rotation vector and the translation of `T_camera_board`."""
    bearings = camera.unproject(sighting.pixels)
    known = np.isfinite(bearings[:, 0])
    if known.sum() < _LEAST_CORNERS:
        return None
    given = (
        sighting.points[known],
        np.ascontiguousarray(bearings[known, :2] / bearings[known, 2:]),
        np.eye(3),
        np.zeros(4),
    )
    try:
        _, turn, shift = cv2.solvePnP(*given, flags=cv2.SOLVEPNP_SQPNP)
    except cv2.error:  # the corners have fallen into a point or a line
        return None
    return np.concatenate(cv2.solvePnPRefineLM(*given, turn, shift)).ravel()
