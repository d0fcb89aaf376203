"""Finding the corners of a chessboard or a ChArUco board in an image, and the board's pose from them."""

import re
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from ptam_robot.geometry.camera import Camera
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# A view with fewer corners gives too unreliable a pose.
_MIN_CORNERS = 8
# A wider image is searched at a reduced size, which is faster, and its corners are then refined at full size.
_MAX_SEARCH_WIDTH_PX = 1600
# A layout or a square outside these bounds is taken for a mistake, such as a size in millimetres.
_MIN_LAYOUT_COUNT = 3
_MIN_SQUARE_M = 0.001
_MAX_SQUARE_M = 2
# Unless it is given, the side of a ChArUco marker is this share of a square's.
_DEFAULT_MARKER_SHARE = 0.75
# The window that refines a corner reaches this share of the way to the nearest corner. It must stop short of the next
# edge, which on a ChArUco board is a marker's.
_CHESSBOARD_WINDOW_SHARE = 0.4
_CHARUCO_WINDOW_SHARE = 0.15
# These bound the window's radius. The upper bound is in pixels of the reduced image.
_MIN_WINDOW_RADIUS_PX = 2
_MAX_WINDOW_RADIUS_PX = 8
# The refinement ends after this many steps, or at a step far smaller than a corner's noise.
_MAX_REFINEMENT_STEPS = 50
_REFINEMENT_TOLERANCE_PX = 1e-3
# A board on the floor is too foreshortened for the detectors, so a second try magnifies the image's height.
_VERTICAL_MAGNIFICATIONS = (1, 2.5)


class Detection(NamedTuple):
    """The corners of a board that were found in one image."""

    points: Array  # (N, 3) positions on the board, in metres
    pixels: Array  # (N, 2) positions in the image


class Board:
    """A chessboard or, if a marker `dictionary` is named, a ChArUco board.

    The `layout`, such as "9x6", counts a chessboard's inner corners and a ChArUco board's squares, as their makers do.
    """

    def __init__(
        self, layout: str, square_m: float, dictionary: str | None = None, marker_m: float | None = None
    ) -> None:
        counts = re.fullmatch(r"(\d{1,2})\s*[x×,]\s*(\d{1,2})", layout.lower(), re.ASCII)
        if not counts or min(map(int, counts.groups())) < _MIN_LAYOUT_COUNT:
            raise InputError(f"--board {layout}: write it as 9x6, with at least 3 each way")
        if not _MIN_SQUARE_M <= square_m <= _MAX_SQUARE_M or not 0 < (marker_m or square_m / 2) < square_m:
            raise InputError(f"--square {square_m}: give a square's side in metres, and for --marker less than that")
        self._layout = (int(counts[1]), int(counts[2]))
        self._square_m = square_m
        self._charuco_detectors = self._make_charuco_detectors(dictionary, marker_m) if dictionary else []
        self.description = (
            f"ChArUco board of {counts[0]} squares" if dictionary else f"chessboard of {counts[0]} inner corners"
        )

    def find(self, image: Array) -> Detection | None:
        """Find the board's corners to sub-pixel accuracy, or return None if it does not show."""
        shrink = -(-image.shape[1] // _MAX_SEARCH_WIDTH_PX)  # The division rounds up.
        small = cv2.resize(image, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
        found = self._find_charuco(small) if self._charuco_detectors else self._find_chessboard(small)
        if found is None:
            return None
        pixels = ((found.pixels + 0.5) * shrink - 0.5).astype(np.float32)
        gap_px = KDTree(pixels).query(pixels, 2)[0][:, 1].min()
        share = _CHARUCO_WINDOW_SHARE if self._charuco_detectors else _CHESSBOARD_WINDOW_SHARE
        radius_px = int(np.clip(gap_px * share, _MIN_WINDOW_RADIUS_PX, _MAX_WINDOW_RADIUS_PX * shrink))
        criteria = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, _MAX_REFINEMENT_STEPS, _REFINEMENT_TOLERANCE_PX)
        refined = cv2.cornerSubPix(image, pixels, (radius_px, radius_px), (-1, -1), criteria)
        return found._replace(pixels=refined.reshape(-1, 2).astype(float))

    def in_same_order(self, left: Detection, right: Detection) -> Detection:
        """Return the right camera's detection with its corners in the order of the left's.

        A chessboard looks the same after a half turn, or a quarter turn if it is square, so the orders may differ.
        The correct one is that in which the disparities vary least.
        """
        if self._charuco_detectors:
            return right
        grid = right.pixels.reshape(*self._layout[::-1], 2)
        quarter_turns = (0, 1, 2, 3) if self._layout[0] == self._layout[1] else (0, 2)
        orders = [np.rot90(grid, k).reshape(-1, 2) for k in quarter_turns]
        return right._replace(pixels=min(orders, key=lambda pixels: (pixels - left.pixels).std(axis=0).sum()))

    def _make_charuco_detectors(self, dictionary: str, marker_m: float | None) -> list[Any]:
        """Return a detector for each of OpenCV's two patterns: that of version 4.6 onwards, and the legacy one."""
        code = getattr(cv2.aruco, "DICT_" + dictionary.upper().removeprefix("DICT_"), None)
        markers = None if code is None else cv2.aruco.getPredefinedDictionary(code)
        if markers is None or len(markers.bytesList) < np.prod(self._layout) // 2:
            raise InputError(
                f"--charuco {dictionary}: no dictionary for a board of this size; name one such as 5X5_100"
            )
        marker_m = marker_m or _DEFAULT_MARKER_SHARE * self._square_m
        detectors = []
        for legacy in (False, True):
            board = cv2.aruco.CharucoBoard(self._layout, self._square_m, marker_m, markers)
            board.setLegacyPattern(legacy)
            detectors.append(cv2.aruco.CharucoDetector(board))
        return detectors

    def _find_chessboard(self, image: Array) -> Detection | None:
        """Find all the inner corners with OpenCV's sector-based detector, or else with its classic one."""
        for magnification in _VERTICAL_MAGNIFICATIONS:
            tall = cv2.resize(image, None, fx=1, fy=magnification)
            found, corners = cv2.findChessboardCornersSB(tall, self._layout)
            if not found:
                flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_NORMALIZE_IMAGE | cv2.CALIB_CB_FAST_CHECK
                found, corners = cv2.findChessboardCorners(tall, self._layout, flags=flags)
            if found:
                y, x = self._square_m * np.indices(self._layout[::-1]).reshape(2, -1)
                pixels = (corners.reshape(-1, 2) + 0.5) / (1, magnification) - 0.5
                return Detection(np.column_stack([x, y, 0 * x]), pixels)
        return None

    def _find_charuco(self, image: Array) -> Detection | None:
        """Find the corners that show, provided that there are enough and that they do not all lie on one line."""
        for detector in self._charuco_detectors:
            corners, ids = detector.detectBoard(image)[:2]
            if ids is not None and len(ids) >= _MIN_CORNERS:
                all_points = np.array(detector.getBoard().getChessboardCorners(), float).reshape(-1, 3)
                points = all_points[ids.ravel().astype(int)]
                if np.linalg.matrix_rank(points - points[0], self._square_m / 10) == 2:
                    return Detection(points, corners.reshape(-1, 2))
        return None


def board_pose(camera: Camera, detection: Detection) -> Array | None:
    """Return `T_camera_board` as six numbers, a rotation vector and a translation, or None if it cannot be solved."""
    bearings = camera.unproject(detection.pixels)
    in_field = np.isfinite(bearings[:, 0])
    if in_field.sum() < _MIN_CORNERS:
        return None
    # OpenCV gets rays on the plane z = 1 and an ideal camera, so that every lens model works.
    rays = np.ascontiguousarray(bearings[in_field, :2] / bearings[in_field, 2:])
    problem = (detection.points[in_field], rays, np.eye(3), np.zeros(4))
    try:
        _, rotation, translation = cv2.solvePnP(*problem, flags=cv2.SOLVEPNP_SQPNP)
    except cv2.error:  # The corners have collapsed into a point or a line.
        return None
    return np.concatenate(cv2.solvePnPRefineLM(*problem, rotation, translation)).ravel()
