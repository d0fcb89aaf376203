"""Depth from the right camera, and a check that it is the right one."""

import numpy as np

from ptam_robot.estimation.matching.epipolar import search_lines
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Points
from ptam_robot.support.errors import InputError
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.pyramid import Pyramid

_WIDEST_DISPARITY = 0.25  # of the focal length
_ENOUGH = 20


def nearest_inverse_depth(T_right_left: Array) -> float:
    return _WIDEST_DISPARITY / float(np.linalg.norm(T_right_left[:3, 3]))


def match_right(
    points: Points, right: Pyramid, T_right_left: Array, between: tuple[Array, Array] | None = None
) -> tuple[Array, Array, Array]:
    """Which points were found, their inverse depths, and the deviations of those."""
    count = len(points.xy_rho)
    low, high = between or (np.zeros(count), np.full(count, nearest_inverse_depth(T_right_left)))
    found = search_lines(right, T_right_left, points, np.arange(count), low, high)
    return (
        (found.correlation > 0.85) & (found.error < 4) & (found.rho > -2 * found.sigma),
        found.rho.clip(0),
        found.sigma,
    )


def confirm_sides(left: Pyramid, right: Pyramid, T_right_left: Array) -> bool:
    """Whether this pair shows enough to tell. Raises `InputError` if it matches far better the other way round."""
    pixels = spread_corners(left, 1, 200, 7)
    corners = points_at(left, 0, pixels, np.ones(len(pixels), np.int64))
    counts = []
    for T in (T_right_left, invert(T_right_left)):
        found, rho, sigma = match_right(corners, right, T)
        counts.append(int((found & (rho > 3 * sigma)).sum()))
    if counts[1] > _ENOUGH + 2 * counts[0]:
        raise InputError("the stereo cameras are swapped; exchange the images, or the sign of stereo.position")
    return counts[0] > _ENOUGH
