"""Measure depths with the right camera of a stereo pair, and check that the two cameras are not swapped."""

import numpy as np

from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Points
from ptam_robot.measure.matching.epipolar import search_lines
from ptam_robot.support.errors import InputError
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.pyramid import Pyramid

# The search reaches a disparity of this share of the focal length, which is a depth of four baselines. Nearer
# points would need longer lines, and look too different in the two images.
_MAX_DISPARITY_SHARE = 0.25
# A whole epipolar line offers many wrong matches, so a patch must correlate better here than in tracking.
_MIN_CORRELATION = 0.85
# A match that is further than this off the epipolar line contradicts the stereo calibration.
_MAX_OFF_LINE_SIGMAS = 4
# Noise can make a distant point's inverse depth slightly negative. Beyond this, the match is behind the cameras.
_BEHIND_CAMERA_SIGMAS = 2
# The check for swapped cameras needs only a sample, so it takes corners from a coarse grid at half resolution.
_CHECK_LEVEL = 1
_CHECK_CELLS = 200
_CHECK_FAST_THRESHOLD = 7
# A distant point matches either way round, so a match counts only if its inverse depth is this far above zero.
_MIN_DISPARITY_SIGMAS = 3
# Some wrong matches occur either way round. So it takes more than this many to confirm the sides. The cameras count
# as swapped only if the reversed pair has the ratio times as many matches, and this many on top.
_DECISIVE_MATCHES = 20
_SWAPPED_RATIO = 2


def nearest_inverse_depth(T_right_left: Array) -> float:
    """Return the largest inverse depth that stereo matching searches for."""
    return _MAX_DISPARITY_SHARE / float(np.linalg.norm(T_right_left[:3, 3]))


def match_right(
    points: Points, right: Pyramid, T_right_left: Array, between: tuple[Array, Array] | None = None
) -> tuple[Array, Array, Array]:
    """Search the right image for the left image's `points`. Return which were found, their rho, and its sigma.

    `between` gives each point's lowest and highest inverse depth. By default the whole range is searched.
    """
    count = len(points.xy_rho)
    low, high = between or (np.zeros(count), np.full(count, nearest_inverse_depth(T_right_left)))
    found = search_lines(right, T_right_left, points, np.arange(count), low, high)
    matched = (
        (found.correlation > _MIN_CORRELATION)
        & (found.error < _MAX_OFF_LINE_SIGMAS)
        & (found.rho > -_BEHIND_CAMERA_SIGMAS * found.sigma)
    )
    return matched, found.rho.clip(0), found.sigma


def confirm_sides(left: Pyramid, right: Pyramid, T_right_left: Array) -> bool:
    """Return True if this pair confirms that the cameras are the right way round, and False if it shows too little.

    Raise `InputError` if the images match far better the other way round.
    """
    pixels = spread_corners(left, _CHECK_LEVEL, _CHECK_CELLS, _CHECK_FAST_THRESHOLD)
    corners = points_at(left, 0, pixels, np.full(len(pixels), _CHECK_LEVEL, np.int64))

    def count_matches(T: Array) -> int:
        found, rho, sigma = match_right(corners, right, T)
        return int((found & (rho > _MIN_DISPARITY_SIGMAS * sigma)).sum())

    as_given, swapped = count_matches(T_right_left), count_matches(invert(T_right_left))
    if swapped > _DECISIVE_MATCHES + _SWAPPED_RATIO * as_given:
        raise InputError("the stereo cameras are swapped; exchange the images, or the sign of stereo.position")
    return as_given > _DECISIVE_MATCHES
