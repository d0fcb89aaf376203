"""A four-level image pyramid, packed into one array that kernels read directly."""

import math
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.kernels.arrays import Array, Image, IndexTable, Vector
from ptam_robot.support.errors import InputError

# Each level halves the one below, and there are four as in Jia et al. 2016, section 2.3.
LEVELS = 4
# In a smaller image, the coarsest level would have hardly any room for a template and its margin.
_MIN_SIDE_PX = 96
# A usable pixel is this far from edges and masked pixels: half a template, and one pixel for interpolation.
MARGIN_PX = 5
# A pixel of the next level is valid if the smoothed mask stays above this, out of 255, so that almost nothing invalid
# is blended into it.
_MIN_VALID_GREY = 250
# The lens model is tested only on a grid of this step, because unprojecting every pixel would be slow.
_LENS_TEST_STEP_PX = 4


class Pyramid(NamedTuple):
    """The levels of one image. The image pixel (u, v) is at (u, v) / 2**level + boxes[level, :2] in `pixels`."""

    pixels: Image  # level 0 on top, and the smaller levels side by side below it
    usable: Image  # non-zero where a whole template lies inside the level and outside the mask
    boxes: IndexTable  # left, top, width, height of each level
    lens: Vector  # the camera's lens, as kernels take it

    def level(self, index: int) -> Array:
        """Return one level as a view into `pixels`. Level 0 is the full-size image."""
        return _window(self.pixels, self.boxes[index])

    def level_near(self, focal_px: float) -> int:
        """Return the level whose focal length is nearest to this one."""
        return min(max(round(math.log2(self.lens[1] / focal_px)), 0), LEVELS - 1)


class PyramidBuilder:
    """Builds one camera's pyramids, which all share their layout, usable pixels and lens."""

    def __init__(self, camera: Camera) -> None:
        width, height = camera.size
        if min(width, height) < _MIN_SIDE_PX:
            raise InputError(f"the camera's size is {width}x{height}; use at least {_MIN_SIDE_PX} pixels a side")
        boxes, left = [(0, 0, width, height)], 0
        for _ in range(1, LEVELS):
            w, h = (boxes[-1][2] + 1) // 2, (boxes[-1][3] + 1) // 2
            boxes.append((left, height, w, h))
            left += w
        self._boxes = np.array(boxes, np.int64)
        self._lens = lens_of(camera)
        self._windows = [np.s_[y : y + h, x : x + w] for x, y, w, h in boxes]
        self._usable = np.zeros((height + boxes[1][3], width), np.uint8)
        valid = _valid_pixels(camera)
        square = np.ones((2 * MARGIN_PX + 1,) * 2, np.uint8)
        for box in self._boxes:
            _window(self._usable, box)[:] = cv2.erode(valid, square, borderValue=(0,))
            valid = np.where(cv2.pyrDown(valid) > _MIN_VALID_GREY, 255, 0).astype(np.uint8)

    @property
    def usable(self) -> Array:
        """The usable pixels of every pyramid that this builds."""
        return self._usable

    def build(self, image: Array) -> Pyramid:
        """Build the pyramid of an 8-bit grey image of the camera's size."""
        pixels = np.empty_like(self._usable)
        levels = [pixels[window] for window in self._windows]
        levels[0][:] = image
        pixels[len(image) :] = 0
        for larger, smaller in pairwise(levels):
            cv2.pyrDown(larger, smaller)
        return Pyramid(pixels, self._usable, self._boxes, self._lens)


def _window(packed: Array, box: Array) -> Array:
    left, top, width, height = box.tolist()
    return packed[top : top + height, left : left + width]


def _valid_pixels(camera: Camera) -> Array:
    """Return an image that is 255 where the lens model holds and the mask allows, and 0 elsewhere."""
    width, height = camera.size
    v, u = np.mgrid[0:height:_LENS_TEST_STEP_PX, 0:width:_LENS_TEST_STEP_PX]
    rays = unproject_pixels(lens_of(camera), np.column_stack([u.ravel(), v.ravel()]).astype(float))
    valid = np.isfinite(rays[:, 0]).reshape(u.shape)
    valid = valid.repeat(_LENS_TEST_STEP_PX, axis=0).repeat(_LENS_TEST_STEP_PX, axis=1)[:height, :width]
    if camera.mask is not None:
        valid &= camera.mask > 0
    return valid.astype(np.uint8) * 255
