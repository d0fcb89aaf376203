"""Small blurred images, for estimating a rotation and for recognising a view."""

from contextlib import suppress

import cv2
import numpy as np

from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.geometry.two_view import best_rotation
from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.pyramid import LEVELS, Pyramid

# A thumbnail has these rows and columns, as in PTAM, whatever the image's shape. Saved maps depend on them.
THUMBNAIL_SHAPE = (30, 40)
# Blur lets thumbnails correlate and align although their views differ a little.
_BLUR_SIGMA_PX = 1.0
# Alignment stops after this many iterations, or once the correlation changes this little. A rough rotation is enough.
_MAX_ECC_ITERATIONS = 20
_ECC_TOLERANCE = 1e-3
# The rotation is fitted to a 3x3 grid at these shares of the width and height. It keeps near the centre, where an
# affine warp approximates a rotation best.
_GRID_SHARES = (0.35, 0.5, 0.65)


def make_thumbnail(pyramid: Pyramid) -> Array:
    """Return an image's thumbnail. It has zero mean and unit norm, so the dot product of two is their correlation."""
    small = cv2.resize(pyramid.level(LEVELS - 1), THUMBNAIL_SHAPE[::-1], interpolation=cv2.INTER_AREA)
    blurred = cv2.GaussianBlur(small.astype(np.float32), (0, 0), _BLUR_SIGMA_PX)
    blurred -= blurred.mean()
    return blurred / max(float(np.linalg.norm(blurred)), 1e-6)


def rotation_between(pyramid: Pyramid, current: Array, earlier: Array) -> Array:
    """Estimate the rotation `R_current_earlier` between two thumbnails. `pyramid` gives the camera's size and lens.

    A search finds their shift, OpenCV's ECC alignment refines that to an affine warp, and a rotation is fitted to the
    warp. Return the identity if the warp leads outside the lens's field.
    """
    height, width = THUMBNAIL_SHAPE
    centre = earlier[height // 4 : -height // 4, width // 4 : -width // 4]
    _, _, _, (left, top) = cv2.minMaxLoc(cv2.matchTemplate(current, centre, cv2.TM_CCOEFF_NORMED))
    warp: Array = np.array([[1, 0, left - width // 4], [0, 1, top - height // 4]], np.float32)
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, _MAX_ECC_ITERATIONS, _ECC_TOLERANCE)
    with suppress(cv2.error):  # If ECC does not converge, the shift alone is still a fair guess.
        warp = cv2.findTransformECC(earlier, current, warp.copy(), cv2.MOTION_AFFINE, criteria)[1]
    before = np.array([[x * width, y * height] for x in _GRID_SHARES for y in _GRID_SHARES])
    scale = pyramid.boxes[0, 2:] / (width, height)
    rays = [
        unproject_pixels(pyramid.lens, (points + 0.5) * scale - 0.5)
        for points in (before, before @ warp[:, :2].T + warp[:, 2])
    ]
    return best_rotation(*rays) if np.isfinite(rays).all() else np.eye(3)
