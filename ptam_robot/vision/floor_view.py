"""Show the floor ahead as from above, where it looks the same from every heading."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert, planar_pose
from ptam_robot.geometry.shutter import with_motion
from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.resampling import source_pixels

# A view is a square of this many pixels, whose centre lies so far ahead of the camera. Beyond it the robot's rocking
# would shift the floor by more than a pixel.
VIEW_PX = 96
_PIXELS_PER_HEIGHT = 32
_CENTRE_HEIGHTS = 2.0
# The image is sampled twice as densely and then averaged, on the level whose focal length is nearest to this.
_OVERSAMPLING = 2
_FOCAL_PX = 400
# Samples are projected at this step, and those between are interpolated to about a tenth of a pixel.
_GRID_STEP_PX = 4
# A camera that sees less than this share of the square gives no view.
_MIN_SEEN_SHARE = 0.2
# Shading and most reflections are broader than this. The contrast is then made even, so that no one edge decides.
_SHADING_SIGMA_PX = 2.0
_CONTRAST_SIGMA_PX = 3.0
_MIN_CONTRAST_GREY = 0.3
# One unit of that contrast is stored as this number.
UNIT = 32


class FloorView(NamedTuple):
    """The floor's texture in a square. Columns run ahead, and rows to the left."""

    pixels: Array  # int8, and zero where the floor is not seen
    T_camera_centre: Array  # the square's centre, with x along its columns and z up
    pixel_m: float


class _Sampling(NamedTuple):
    floor: Floor
    level: int
    sources: Array  # the place on that level of each sample
    seen: Array  # one where a pixel of the view lies in the usable image, and else zero
    T_camera_centre: Array


class FloorViewer:
    """Makes the views of one camera, whose calibration may change."""

    def __init__(self) -> None:
        self._sampling: _Sampling | None = None

    def view(self, pyramid: Pyramid, floor: Floor | None) -> FloorView | None:
        """Return an image's view, or None if the camera has no mount or sees too little of the near floor."""
        if floor is None:
            return None
        if self._sampling is None or self._sampling.floor is not floor:
            self._sampling = _sampling(pyramid, floor)
        _, level, sources, seen, T_camera_centre = self._sampling
        if seen.mean() < _MIN_SEEN_SHARE:
            return None
        grey = _shrunk(cv2.remap(pyramid.level(level), sources, None, cv2.INTER_LINEAR).astype(np.float32))
        texture = with_even_contrast(grey - _local_mean(grey, seen, _SHADING_SIGMA_PX), seen, _MIN_CONTRAST_GREY)
        pixels = (UNIT * texture * _isotropy(texture)).round().clip(-127, 127).astype(np.int8)
        return FloorView(pixels, T_camera_centre, floor.height_m / _PIXELS_PER_HEIGHT)


def with_even_contrast(detail: Array, seen: Array, min_contrast: float) -> Array:
    """Return an image of zero mean with a local variance of one where it is `seen`, and with zeros elsewhere."""
    return seen * detail / np.sqrt(_local_mean(detail * detail, seen, _CONTRAST_SIGMA_PX) + min_contrast**2)


def _isotropy(texture: Array) -> Array:
    """Return a weight that is zero along straight edges, since joints and skirting boards look alike anywhere."""
    x, y = cv2.Sobel(texture, -1, 1, 0), cv2.Sobel(texture, -1, 0, 1)
    xx, xy, yy = cv2.split(cv2.GaussianBlur(cv2.merge([x * x, x * y, y * y]), (0, 0), _CONTRAST_SIGMA_PX))
    return 4 * (xx * yy - xy * xy) / ((xx + yy) ** 2 + 1e-6)


def _local_mean(image: Array, seen: Array, sigma_px: float) -> Array:
    return cv2.GaussianBlur(image * seen, (0, 0), sigma_px) / (cv2.GaussianBlur(seen, (0, 0), sigma_px) + 1e-6)


def _sampling(pyramid: Pyramid, floor: Floor) -> _Sampling:
    level = pyramid.level_near(_FOCAL_PX)
    # A camera that looks straight down has its top edge ahead.
    x, y = floor.T_robot_camera[:2, 2] - 1e-3 * floor.T_robot_camera[:2, 1]
    T_robot_foot = planar_pose(floor.T_robot_camera[0, 3], floor.T_robot_camera[1, 3], math.atan2(y, x))
    T = invert(floor.T_robot_camera) @ T_robot_foot @ planar_pose(_CENTRE_HEIGHTS * floor.height_m, 0, 0)
    size, step_m = _OVERSAMPLING * VIEW_PX, floor.height_m / _PIXELS_PER_HEIGHT / _OVERSAMPLING
    corner_m = -step_m * (size - 1) / 2
    to_rays = T[:3, [0, 1, 3]] @ [[step_m, 0, corner_m], [0, step_m, corner_m], [0, 0, 1]]
    # A view may be of any frame, so the motion during this one's readout is left out.
    sources = source_pixels(with_motion(pyramid.lens, np.zeros(3)), level, to_rays, (size, size), _GRID_STEP_PX)
    usable = cv2.remap(pyramid._replace(pixels=pyramid.usable).level(level), sources, None, cv2.INTER_NEAREST)
    return _Sampling(floor, level, sources, (_shrunk(usable) == 255).astype(np.float32), T)


def _shrunk(dense: Array) -> Array:
    return cv2.resize(dense, (VIEW_PX, VIEW_PX), interpolation=cv2.INTER_AREA)
