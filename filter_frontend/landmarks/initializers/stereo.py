"""A corner that both cameras see enters with its depth (Jesus and Ventura 2012, 2.4), and its surface's tilt."""

import numpy as np

from filter_frontend.state.cameras import CameraView
from ptam_robot.estimation.matching.stereo import match_right
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Points, rows
from ptam_robot.vision.pyramid import Pyramid

_AROUND_PX = 6.0 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
_SLOPE_SIGMA = 3.0


def triangulated(corners: Points, left: Pyramid, right: CameraView) -> Array:
    """Fill in depth, deviation and slope where the right camera finds the corner. Returns which those are."""
    T_right_left = invert(right.T_left_camera)
    found, corners.xy_rho[:, 2], corners.sigma[:] = match_right(corners, right.pyramid, T_right_left)
    for _ in range(2):  # the second time, the patches are warped by the first estimate
        corners.slope[found] = _slopes(rows(corners, found), left, right.pyramid, T_right_left)
    return found


def _slopes(corners: Points, left: Pyramid, right: Pyramid, T_right_left: Array) -> Array:
    """The plane through four more matches around each, by least squares (Bergasa et al. 2010, eq. 37 to 39).

    The paper divides by components of the baseline that are zero on a rectified rig.
    """
    pixels = (
        project_rays(left.lens, corners.xy_rho[:, :2].copy())[0][:, None]
        + _AROUND_PX * 2.0 ** corners.level[:, None, None]
    )
    others, centre = (
        points_at(left, 0, pixels.reshape(-1, 2), corners.level.repeat(4)),
        corners.xy_rho.repeat(4, axis=0),
    )
    others.slope[:] = corners.slope.repeat(4, axis=0)
    reach = 0.2 * centre[:, 2] + 3 * corners.sigma.repeat(4)
    found, rho, sigma = match_right(others, right, T_right_left, (centre[:, 2] - reach, centre[:, 2] + reach))
    weight = found / np.where(found, sigma, 1)
    A = np.nan_to_num((others.xy_rho[:, :2] - centre[:, :2]) * (weight * centre[:, 2])[:, None]).reshape(-1, 4, 2)
    b = (weight * np.where(found, rho - centre[:, 2], 0)).reshape(-1, 4, 1)
    At = A.transpose(0, 2, 1)
    return np.linalg.solve(At @ A + np.eye(2) / _SLOPE_SIGMA**2, At @ b)[:, :, 0]
