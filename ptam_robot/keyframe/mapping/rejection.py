"""Reject wrong epipolar matches by homographies (Jia et al. 2016, 2.5)."""

import cv2
import numpy as np
from scipy.spatial import KDTree

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.two_view import homogeneous, transfer
from ptam_robot.kernels.arrays import Array

_TOLERANCE_PX = 2.0  # in each level's own pixels
_NEIGHBOURS, _SUPPORTERS = 10, 2
_DEPTH_SPREAD = 0.15  # between neighbours on one slanted surface


def on_dominant_plane(first: Array, second: Array, levels: Array, focal_px: float) -> Array:
    """Eq. 19: which matches agree with one RANSAC homography for their pyramid level.

    Rays do not depend on the level, so only the tolerance changes with it (eq. 20).
    """
    kept = np.zeros(len(first), bool)
    for level in np.unique(levels):
        own = levels == level
        if own.sum() < 8:
            continue
        tolerance = _TOLERANCE_PX * 2**level / focal_px
        H, _ = cv2.findHomography(first[own], second[own], cv2.RANSAC, tolerance, maxIters=200)
        if H is not None:
            moved = homogeneous(first[own]) @ H.T
            kept[own] = np.linalg.norm(moved[:, :2] - second[own] * moved[:, 2:], axis=1) < tolerance * abs(moved[:, 2])
    return kept


def off_the_floor(xy_rho: Array, floor: Floor) -> Array:
    """Which points the paper's ground-only PTAM refuses: those more than 5 % of the height from the floor (3)."""
    return ~(abs(floor.inverse_depth(xy_rho[:, :2]) - xy_rho[:, 2]) <= 0.05 * xy_rho[:, 2])


def on_local_plane(
    first: Array, rho: Array, levels: Array, known: Array, T_second_first: Array, focal_px: float
) -> Array:
    """Which matches agree with the homographies of their neighbours' planes.

    A wrong match lands at a random depth along its line, while a true one shares a surface with
    some of the matches, or `known` (x, y, rho) points, around it.
    """
    others = np.vstack([np.column_stack([first, rho]), known])
    count = min(_NEIGHBOURS, len(others) - 1)
    if count < _SUPPORTERS or len(first) == 0:
        return np.zeros(len(first), bool)
    theirs = others[KDTree(others[:, :2]).query(first, count + 1)[1][:, 1:], 2]
    moved = transfer(first.repeat(count, axis=0), theirs.ravel(), T_second_first).reshape(-1, count, 2)
    apart_px = focal_px * np.linalg.norm(moved - transfer(first, rho, T_second_first)[:, None], axis=2)
    agrees = (apart_px < _TOLERANCE_PX * 2.0 ** levels[:, None]) | (abs(theirs - rho[:, None]) < _DEPTH_SPREAD * theirs)
    return agrees.sum(axis=1) >= _SUPPORTERS
