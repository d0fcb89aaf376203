"""Measure the depth of corners that both cameras see (Jesus and Ventura 2012, section 2.4), and their slope."""

import numpy as np

from filter_frontend.state.cameras import CameraView
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Points, rows
from ptam_robot.measure.matching.stereo import match_right
from ptam_robot.vision.pyramid import Pyramid

# A corner's plane is fitted to four neighbours at these offsets, in pixels of its level. More distant ones would
# measure the tilt better, but would more often lie on another surface.
_NEIGHBOUR_OFFSETS_PX = 6.0 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
# A neighbour is searched for within this share of the corner's inverse depth, which allows for the tilt, plus this
# many of the corner's sigmas.
_NEIGHBOUR_DEPTH_SHARE = 0.2
_NEIGHBOUR_DEPTH_SIGMAS = 3
# A prior with this sigma draws the slope towards zero, which keeps the fit solvable when few neighbours are found.
_SLOPE_SIGMA = 3.0
# The slope is fitted twice, because the second fit can warp the neighbours' patches by the first estimate.
_SLOPE_ITERATIONS = 2


def triangulate_stereo(corners: Points, left: Pyramid, right: CameraView) -> Array:
    """Search the right image for corners of the left, and return a mask of those that were found.

    Their inverse depths, sigmas and slopes are written into `corners`.
    """
    T_right_left = invert(right.T_left_camera)
    found, corners.xy_rho[:, 2], corners.sigma[:] = match_right(corners, right.pyramid, T_right_left)
    for _ in range(_SLOPE_ITERATIONS):
        corners.slope[found] = _fit_slopes(rows(corners, found), left, right.pyramid, T_right_left)
    return found


def _fit_slopes(corners: Points, left: Pyramid, right: Pyramid, T_right_left: Array) -> Array:
    """Return the slope of the plane through each corner and its four neighbours, which are matched in stereo too.

    Bergasa et al. 2010 (eq. 37 to 39) divide by components of the baseline that are zero on a rectified rig, so the
    plane is fitted by least squares instead.
    """
    corner_pixels = project_rays(left.lens, corners.xy_rho[:, :2].copy())[0]
    pixels = corner_pixels[:, None] + _NEIGHBOUR_OFFSETS_PX * 2.0 ** corners.level[:, None, None]
    neighbours = points_at(left, 0, pixels.reshape(-1, 2), corners.level.repeat(4))
    neighbours.slope[:] = corners.slope.repeat(4, axis=0)
    centre = corners.xy_rho.repeat(4, axis=0)
    margin = _NEIGHBOUR_DEPTH_SHARE * centre[:, 2] + _NEIGHBOUR_DEPTH_SIGMAS * corners.sigma.repeat(4)
    found, rho, sigma = match_right(neighbours, right, T_right_left, (centre[:, 2] - margin, centre[:, 2] + margin))

    # Each neighbour gives one equation, ρ - ρ_centre = ρ_centre slope · (ray - ray_centre), weighted by 1 / sigma.
    weight = found / np.where(found, sigma, 1)
    A = np.nan_to_num((neighbours.xy_rho[:, :2] - centre[:, :2]) * (weight * centre[:, 2])[:, None]).reshape(-1, 4, 2)
    b = (weight * np.where(found, rho - centre[:, 2], 0)).reshape(-1, 4, 1)
    At = A.transpose(0, 2, 1)
    return np.linalg.solve(At @ A + np.eye(2) / _SLOPE_SIGMA**2, At @ b)[:, :, 0]
