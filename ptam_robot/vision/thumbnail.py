"""Small blurred images, for guessing a rotation and for recognising a view."""

from contextlib import suppress

import cv2
import numpy as np

from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.geometry.two_view import best_rotation
from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.pyramid import LEVELS, Pyramid

THUMBNAIL_SHAPE = (30, 40)


def make_thumbnail(pyramid: Pyramid) -> Array:
    """Zero mean and unit norm, so that the dot product of two is their correlation."""
    small = cv2.resize(pyramid.level(LEVELS - 1), THUMBNAIL_SHAPE[::-1], interpolation=cv2.INTER_AREA)
    blurred = cv2.GaussianBlur(small.astype(np.float32), (0, 0), 1.0)
    blurred -= blurred.mean()
    return blurred / max(float(np.linalg.norm(blurred)), 1e-6)


def rotation_between(pyramid: Pyramid, current: Array, earlier: Array) -> Array:
    """The rotation `R_current_earlier` that best explains two thumbnails of this pyramid's camera."""
    height, width = THUMBNAIL_SHAPE
    centre = earlier[height // 4 : -height // 4, width // 4 : -width // 4]
    _, _, _, (left, top) = cv2.minMaxLoc(cv2.matchTemplate(current, centre, cv2.TM_CCOEFF_NORMED))
    warp: Array = np.array([[1, 0, left - width // 4], [0, 1, top - height // 4]], np.float32)
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 1e-3)
    with suppress(cv2.error):  # if it does not converge, the shift alone is still a fair guess
        warp = cv2.findTransformECC(earlier, current, warp.copy(), cv2.MOTION_AFFINE, criteria)[1]
    before = np.array([[x * width, y * height] for x in (0.35, 0.5, 0.65) for y in (0.35, 0.5, 0.65)])
    scale = pyramid.boxes[0, 2:] / (width, height)
    rays = [
        unproject_pixels(pyramid.lens, (points + 0.5) * scale - 0.5)
        for points in (before, before @ warp[:, :2].T + warp[:, 2])
    ]
    return best_rotation(*rays) if np.isfinite(rays).all() else np.eye(3)
