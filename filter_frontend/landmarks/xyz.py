"""Switch landmarks between the XYZ form, near a stereo rig, and the inverse-depth form, far from it.

An XYZ landmark keeps its block of six. Its angles and inverse range become constants, and its first three numbers
carry all its uncertainty, so that its position is linear in them. The method and the equation numbers are those of
Bergasa et al. 2010, sections 3 and 4.4.
"""

import numpy as np
from scipy.optimize import brentq

from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.vector import State, landmark_block
from ptam_robot.kernels.arrays import Array

# As in the paper, a landmark waits this long, so that one near the threshold does not switch back and forth.
_FRAMES_BEFORE_SWITCHING = 15
# The paper does not say at which x and y it evaluates eq. 14. This point gives its Table 1 to within 3 cm.
_EVALUATION_X_M = 0.0
_EVALUATION_Y_M = 20.0
# However near a landmark is, XYZ is linear enough only if its inverse range has a sigma below this share of its value.
_MAX_XYZ_SIGMA_SHARE = 0.1
# A landmark with a smaller inverse range is taken to be at infinity, where it has no XYZ position.
_MIN_XYZ_INVERSE_RANGE = 1e-3


def depth_nonlinearity(z: float, focal_px: float, baseline_m: float) -> float:
    """Return the non-linearity index of the depth `z`, for a change of one pixel in disparity (eq. 13)."""
    return 2 * z / (focal_px * baseline_m)


def angular_nonlinearity(x: float, y: float, z: float) -> float:
    """Return the non-linearity index of a point's two angles, for a change of one metre in depth (eq. 14 to 16)."""
    xz2 = x * x + z * z
    of_elevation = abs((x**4 - 2 * z**4 + x * x * (y * y - z * z)) / (z * xz2 * (xz2 + y * y)))
    of_azimuth = 2 * z / xz2
    return of_elevation + of_azimuth


def depth_threshold(focal_px: float, baseline_m: float) -> float:
    """Return the depth in metres beyond which a stereo rig's angles are more linear than its depths (section 3.3)."""

    def difference(z: float) -> float:
        return depth_nonlinearity(z, focal_px, baseline_m) - angular_nonlinearity(_EVALUATION_X_M, _EVALUATION_Y_M, z)

    return float(brentq(difference, 1e-6, 1e6))


def position_jacobian(y: Array, axes: Array) -> Array:
    """Return the (N, 3, 6) Jacobian of each landmark's position in the world (eq. 28) by its six parameters."""
    h, J = from_camera(y, axes, np.eye(4))
    J[:, :, 11] -= h / y[:, 5:]
    return J[:, :, 6:] / y[:, 5:, None]


def switch_forms(state: State, threshold_m: float) -> None:
    """Switch the landmarks whose depth has called for the other form for long enough. Call it once a frame."""
    landmarks = state.landmarks
    rho = landmarks.y[:, 5]
    depth_times_rho = from_camera(landmarks.y, landmarks.axes, state.T_world_camera)[0][:, 2]
    precise = (landmarks.external_sigma == 0) & (np.sqrt(state.inverse_range_variances()) < _MAX_XYZ_SIGMA_SHARE * rho)
    near = np.abs(depth_times_rho) < threshold_m * rho
    in_wrong_form = (precise & near) != landmarks.xyz
    landmarks.frames_past_threshold[:] = (landmarks.frames_past_threshold + 1) * in_wrong_form
    _switch(state, np.flatnonzero(landmarks.frames_past_threshold >= _FRAMES_BEFORE_SWITCHING))


def make_all_xyz(state: State) -> None:
    """Make every landmark of finite depth XYZ, however uncertain. This is the paper's case without inverse depth."""
    landmarks = state.landmarks
    finite = landmarks.y[:, 5] > _MIN_XYZ_INVERSE_RANGE
    _switch(state, np.flatnonzero(~landmarks.xyz & (landmarks.external_sigma == 0) & finite))


def _switch(state: State, indices: Array) -> None:
    """Give the landmarks at `indices` the other form, and transform the covariance to match (eq. 29 and 30)."""
    landmarks = state.landmarks
    if len(indices) == 0:
        return
    J = position_jacobian(landmarks.y[indices], landmarks.axes[indices])
    was_xyz = landmarks.xyz[indices]
    # The error of the position moves into the first three parameters, or from those back into the last three.
    M = np.zeros((len(indices), 6, 6))
    M[~was_xyz, :3] = J[~was_xyz]
    M[was_xyz, 3:, :3] = np.linalg.inv(J[was_xyz, :, 3:])
    state.transform(landmark_block(indices), M)
    landmarks.xyz[indices] = ~was_xyz
    landmarks.frames_past_threshold[indices] = 0
