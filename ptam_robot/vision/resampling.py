"""Find where an image shows the pixels of another view, such as that of a level camera or of the floor from above."""

import cv2
import numpy as np

from ptam_robot.geometry.lenses import project_rays
from ptam_robot.kernels.arrays import Array

# A pixel that the lens cannot see gets this coordinate, which also puts its interpolated neighbours outside the image.
_UNSEEN_PX = -1e6


def source_pixels(lens: Array, level: int, to_rays: Array, shape: tuple[int, int], step_px: int) -> Array:
    """Return the place on a pyramid level of each pixel of a view, as `cv2.remap` takes it.

    The 3x3 `to_rays` turns the view's (column, row, 1) into directions in the camera's axes. Only every `step_px`-th
    pixel is projected, and the rest are interpolated, so the view's `shape` must be a multiple of that step.
    """
    # The grid has a border, because `resize` does not extrapolate.
    rows, columns = ((np.arange(-1, size // step_px + 1) + 0.5) * step_px - 0.5 for size in shape)
    x, y, z = (np.add.outer(b * rows + c, a * columns).ravel() for a, b, c in to_rays)
    z[z <= 0] = np.nan
    pixels = project_rays(lens, np.column_stack([x / z, y / z]))[0].astype(np.float32)
    pixels[np.isnan(pixels)] = _UNSEEN_PX
    grid = pixels.reshape(len(rows), len(columns), 2) / (1 << level)
    return np.ascontiguousarray(cv2.resize(grid, None, fx=step_px, fy=step_px)[step_px:-step_px, step_px:-step_px])
