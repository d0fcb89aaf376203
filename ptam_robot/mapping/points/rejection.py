"""Reject wrong epipolar matches by homographies (Jia et al. 2016, section 2.5, whose equations are cited here)."""

import cv2
import numpy as np
from scipy.spatial import KDTree

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.two_view import homogeneous, transfer
from ptam_robot.kernels.arrays import Array

# A match agrees with a homography within this distance. It is in pixels of the match's pyramid level, since
# coarser levels locate a patch less precisely.
_TOLERANCE_PX = 2.0
# Any four matches fit a homography, so a level needs more than that before agreement means anything.
_MIN_HOMOGRAPHY_MATCHES = 8
# This bounds RANSAC's time on a level that has no dominant plane.
_RANSAC_ITERATIONS = 200
# Ground-only PTAM keeps the points within this share of the camera's height from the floor (section 3).
_FLOOR_TOLERANCE_SHARE = 0.05
# A match is compared with its nearest neighbours in the image. Only a few must agree, so that small objects and
# the edges of large ones keep their points.
_NEIGHBOUR_POINTS = 10
_MIN_AGREEING_POINTS = 2
# The inverse depths of neighbours on one slanted surface may differ by this share.
_MAX_DEPTH_DIFFERENCE_SHARE = 0.15


def on_dominant_plane(first: Array, second: Array, levels: Array, focal_px: float) -> Array:
    """Return which matches agree with the one homography that RANSAC finds for their pyramid level (eq. 19).

    `first` and `second` are the rays in the two views. Rays do not depend on the level, so only the tolerance changes
    with it, and not the homography as in eq. 20.
    """
    kept = np.zeros(len(first), bool)
    for level in np.unique(levels):
        on_level = levels == level
        if on_level.sum() < _MIN_HOMOGRAPHY_MATCHES:
            continue
        tolerance = _TOLERANCE_PX * 2**level / focal_px
        H, _ = cv2.findHomography(first[on_level], second[on_level], cv2.RANSAC, tolerance, maxIters=_RANSAC_ITERATIONS)
        if H is not None:
            moved = homogeneous(first[on_level]) @ H.T
            error = np.linalg.norm(moved[:, :2] - second[on_level] * moved[:, 2:], axis=1)
            kept[on_level] = error < tolerance * abs(moved[:, 2])
    return kept


def off_the_floor(xy_rho: Array, floor: Floor) -> Array:
    """Return which points are too far from the floor for the paper's ground-only PTAM (section 3)."""
    return ~(abs(floor.inverse_depth(xy_rho[:, :2]) - xy_rho[:, 2]) <= _FLOOR_TOLERANCE_SHARE * xy_rho[:, 2])


def on_local_plane(
    first: Array, rho: Array, levels: Array, known: Array, T_second_first: Array, focal_px: float
) -> Array:
    """Return which matches, with rays `first` and inverse depths `rho`, agree with their neighbours' planes.

    A wrong match lands at a random depth along its line, while a true one shares a surface with some of the matches,
    or of the `known` (x, y, rho) points, around it. A neighbour's plane faces the first camera, at its own depth.
    """
    others = np.vstack([np.column_stack([first, rho]), known])
    count = min(_NEIGHBOUR_POINTS, len(others) - 1)
    if count < _MIN_AGREEING_POINTS or len(first) == 0:
        return np.zeros(len(first), bool)
    neighbour_rho = others[KDTree(others[:, :2]).query(first, count + 1)[1][:, 1:], 2]
    moved = transfer(first.repeat(count, axis=0), neighbour_rho.ravel(), T_second_first).reshape(-1, count, 2)
    distance_px = focal_px * np.linalg.norm(moved - transfer(first, rho, T_second_first)[:, None], axis=2)
    lands_close = distance_px < _TOLERANCE_PX * 2.0 ** levels[:, None]
    similar_depth = abs(neighbour_rho - rho[:, None]) < _MAX_DEPTH_DIFFERENCE_SHARE * neighbour_rho
    return (lands_close | similar_depth).sum(axis=1) >= _MIN_AGREEING_POINTS
