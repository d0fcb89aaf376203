"""A four-level image pyramid, packed into one array that kernels read directly."""

from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.kernels.arrays import Array, Image, IndexTable, Vector
from ptam_robot.support.errors import InputError

LEVELS = 4
_MIN_SIDE_PX = 96
_MARGIN_PX = 5  # half a patch, and one pixel to interpolate


class Pyramid(NamedTuple):
    """Pixel (u, v) of the image is at (u, v) / 2**level + boxes[level, :2] in `pixels`."""

    pixels: Image
    usable: Image  # non-zero where a whole patch lies inside the level and outside the mask
    boxes: IndexTable  # left, top, width, height of each level
    lens: Vector

    def level(self, index: int) -> Array:
        return _window(self.pixels, self.boxes[index])


class PyramidBuilder:
    """Holds what all of one camera's pyramids share."""

    def __init__(self, camera: Camera) -> None:
        width, height = camera.size
        if min(width, height) < _MIN_SIDE_PX:
            raise InputError(f"the camera's size is {width}x{height}; use at least {_MIN_SIDE_PX} pixels a side")
        boxes, left = [(0, 0, width, height)], 0
        for _ in range(1, LEVELS):
            w, h = (boxes[-1][2] + 1) // 2, (boxes[-1][3] + 1) // 2
            boxes.append((left, height, w, h))
            left += w
        self._boxes, self._lens = np.array(boxes, np.int64), lens_of(camera)
        self._windows = [np.s_[y : y + h, x : x + w] for x, y, w, h in boxes]
        self._usable = np.zeros((height + boxes[1][3], width), np.uint8)
        valid, square = _valid_pixels(camera), np.ones((2 * _MARGIN_PX + 1,) * 2, np.uint8)
        for box in self._boxes:
            _window(self._usable, box)[:] = cv2.erode(valid, square, borderValue=(0,))
            valid = np.where(cv2.pyrDown(valid) > 250, 255, 0).astype(np.uint8)

    def build(self, image: Array) -> Pyramid:
        pixels = np.empty_like(self._usable)
        levels = [pixels[window] for window in self._windows]
        levels[0][:], pixels[len(image) :] = image, 0
        for larger, smaller in pairwise(levels):
            cv2.pyrDown(larger, smaller)
        return Pyramid(pixels, self._usable, self._boxes, self._lens)


def _window(packed: Array, box: Array) -> Array:
    left, top, width, height = box
    return packed[top : top + height, left : left + width]


def _valid_pixels(camera: Camera) -> Array:
    """255 where the lens model holds and the mask allows."""
    width, height = camera.size
    v, u = np.mgrid[0:height:4, 0:width:4]
    rays = unproject_pixels(lens_of(camera), np.column_stack([u.ravel(), v.ravel()]).astype(float))
    valid = np.isfinite(rays[:, 0]).reshape(u.shape).repeat(4, axis=0).repeat(4, axis=1)[:height, :width]
    if camera.mask is not None:
        valid &= camera.mask > 0
    return valid.astype(np.uint8) * 255
