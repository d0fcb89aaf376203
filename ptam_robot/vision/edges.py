"""Find an image's long straight edges."""

import cv2
import numpy as np

from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.pyramid import Pyramid

# Edges are found on the level whose focal length is nearest to this, which is fine enough for a long one's direction.
_FOCAL_PX = 250
# A shorter segment than this, on that level, says little of its direction.
_MIN_LENGTH_PX = 15


def line_segments(pyramid: Pyramid) -> Array:
    """Return the (N, 2, 2) end pixels of the straight edges outside the mask, by LSD (von Gioi et al. 2012)."""
    level = pyramid.level_near(_FOCAL_PX)
    found = cv2.createLineSegmentDetector(cv2.LSD_REFINE_NONE, 1.0).detect(pyramid.level(level))[0]
    ends = np.zeros((0, 2, 2)) if found is None else found.reshape(-1, 2, 2).astype(float)
    ends = ends[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) >= _MIN_LENGTH_PX]
    u, v = (ends.mean(axis=1).astype(int) + pyramid.boxes[level, :2]).T
    return ends[pyramid.usable[v, u] > 0] * (1 << level)


def end_directions(lens: Array, segments: Array) -> Array:
    """Return the (N, 2, 3) unit vectors to the ends of those segments for which the lens model holds."""
    rays = homogeneous(unproject_pixels(lens, np.ascontiguousarray(segments.reshape(-1, 2)))).reshape(-1, 2, 3)
    rays = rays[np.isfinite(rays).all(axis=(1, 2))]
    return rays / np.linalg.norm(rays, axis=2, keepdims=True)
