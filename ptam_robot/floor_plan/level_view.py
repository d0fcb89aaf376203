"""Show an image as a level camera at the same place would see it.

There an upright edge keeps to one column, and the floor's inverse range is proportional to the row below the horizon.
"""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.scans import COLUMNS
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.resampling import source_pixels

WIDTH_PX = 2 * COLUMNS
# The view reaches no further than these tangents, however wide the lens is.
_MAX_SIDEWAYS = 1.0
_MAX_UP = 0.5
_MAX_DOWN = 1.3
# A camera must look at least this far down, and its axis may be no steeper than this.
_MIN_DOWN = 0.15
_MAX_PITCH_RAD = np.radians(60)
# Rays are projected at this step, and the pixels between them are interpolated.
_GRID_STEP_PX = 8


class LevelCamera:
    """The pinhole camera that a mounted camera's level views belong to."""

    def __init__(self, R_camera_level: Array, height_m: float, half_width: float, up: float, down: float) -> None:
        self.R_camera_level = R_camera_level
        self.height_m = height_m
        self.half_width = half_width
        self.focal_px = WIDTH_PX / 2 / half_width
        self.horizon = round(up * self.focal_px)
        self.rows = -(-(self.horizon + round(down * self.focal_px)) // _GRID_STEP_PX) * _GRID_STEP_PX

    @staticmethod
    def of(pyramid: Pyramid, floor: Floor) -> "LevelCamera | None":
        """Return the level camera for images like this one, or None if they do not show the floor ahead."""
        if abs(floor.down[2]) > np.sin(_MAX_PITCH_RAD):
            return None
        right = np.cross(floor.down, [0, 0, 1])
        right /= np.linalg.norm(right)
        R_camera_level = np.column_stack([right, floor.down, np.cross(right, floor.down)])
        shares = np.linspace(0, 1, 9)
        pixels = np.dstack(np.meshgrid(shares, shares)).reshape(-1, 2) * (pyramid.boxes[0, 2:] - 1)
        rays = homogeneous(unproject_pixels(pyramid.lens, pixels)) @ R_camera_level
        x, y = (rays[:, :2] / rays[:, 2:])[rays[:, 2] > 0].T
        if y.max(initial=0) < _MIN_DOWN:
            return None
        up, down = float(np.clip(-y.min(), 0, _MAX_UP)), min(y.max(), _MAX_DOWN)
        return LevelCamera(R_camera_level, floor.height_m, min(np.abs(x).max(), _MAX_SIDEWAYS), up, down)

    @cached_property
    def K(self) -> Array:
        return np.array([[self.focal_px, 0, (WIDTH_PX - 1) / 2], [0, self.focal_px, self.horizon], [0, 0, 1]])

    @cached_property
    def _to_rays(self) -> Array:
        return self.R_camera_level @ np.linalg.inv(self.K)

    def floor_range_m(self, rows: Array) -> Array:
        """Return how far ahead the floor is at these rows. From the horizon up it is merely very far."""
        return self.focal_px * self.height_m / np.maximum(rows - self.horizon, 1.0)

    def rays(self, u: Array, v: Array) -> Array:
        """Return the (..., 3) directions of these pixels, in the real camera's axes."""
        return np.stack(np.broadcast_arrays(u, v, 1.0), axis=-1) @ self._to_rays.T

    def view(self, pyramid: Pyramid) -> "LevelView":
        """Resample an image, through its own lens and shutter."""
        level = pyramid.level_near(self.focal_px)
        sources = source_pixels(pyramid.lens, level, self._to_rays, (self.rows, WIDTH_PX), _GRID_STEP_PX)
        grey = cv2.remap(pyramid.level(level), sources, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        usable = cv2.remap(pyramid._replace(pixels=pyramid.usable).level(level), sources, None, cv2.INTER_NEAREST)
        return LevelView(self, grey, usable)


class LevelView(NamedTuple):
    """One image, seen by a level camera."""

    camera: LevelCamera
    grey: Array
    usable: Array  # non-zero where a small patch lies inside the image and outside its mask
