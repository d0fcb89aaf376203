"""XYZ landmarks near a stereo rig, and inverse-depth ones far from it (Bergasa et al. 2010, 3 and 4.4).

An XYZ landmark keeps its block of six. Its angles and inverse range become constants, and its first three
numbers carry all its doubt, so that its position is linear in them.
"""

import numpy as np
from scipy.optimize import brentq

from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.vector import State, landmark_block
from ptam_robot.kernels.arrays import Array

_FRAMES_BEFORE_SWITCHING = 15
# The paper does not say where it evaluates eq. 14. This point gives its Table 1 to within 3 cm.
_X_M, _Y_M = 0.0, 20.0


def depth_nonlinearity(z: float, focal_px: float, baseline_m: float) -> float:
    """Eq. 13, for one pixel of disparity."""
    return 2 * z / (focal_px * baseline_m)


def angular_nonlinearity(x: float, y: float, z: float) -> float:
    """Eq. 14 to 16, for one metre of depth."""
    level2 = x * x + z * z
    return abs((x**4 - 2 * z**4 + x * x * (y * y - z * z)) / (z * level2 * (level2 + y * y))) + 2 * z / level2


def depth_threshold(focal_px: float, baseline_m: float) -> float:
    """The depth beyond which angles are more linear than depth (3.3)."""
    return float(
        brentq(lambda z: depth_nonlinearity(z, focal_px, baseline_m) - angular_nonlinearity(_X_M, _Y_M, z), 1e-6, 1e6)
    )


def position_jacobian(y: Array, axes: Array) -> Array:
    """(N, 3, 6): of eq. 28 by the landmark."""
    h, J = from_camera(y, axes, np.eye(4))
    J[:, :, 11] -= h / y[:, 5:]
    return J[:, :, 6:] / y[:, 5:, None]


def switch_forms(state: State, threshold_m: float) -> None:
    """Switch those that have been on the other side of the threshold for long enough."""
    landmarks = state.landmarks
    rho, depth_times_rho = landmarks.y[:, 5], from_camera(landmarks.y, landmarks.axes, state.T_world_camera)[0][:, 2]
    # Only a depth that is well known is linear in XYZ, however near.
    sure = (landmarks.external_sigma == 0) & (np.sqrt(state.depth_variances()) < 0.1 * rho)
    other_side = (sure & (np.abs(depth_times_rho) < threshold_m * rho)) != landmarks.xyz
    landmarks.crossed[:] = (landmarks.crossed + 1) * other_side
    _switch(state, np.flatnonzero(landmarks.crossed >= _FRAMES_BEFORE_SWITCHING))


def make_all_xyz(state: State) -> None:
    """The paper's case without inverse depth: every landmark that has a finite depth, however unsure."""
    landmarks = state.landmarks
    _switch(state, np.flatnonzero(~landmarks.xyz & (landmarks.external_sigma == 0) & (landmarks.y[:, 5] > 1e-3)))


def _switch(state: State, due: Array) -> None:
    landmarks = state.landmarks
    if len(due) == 0:
        return
    J, M = position_jacobian(landmarks.y[due], landmarks.axes[due]), np.zeros((len(due), 6, 6))
    back = landmarks.xyz[due]
    M[~back, :3] = J[~back]  # eq. 29 and 30
    M[back, 3:, :3] = np.linalg.inv(J[back, :, 3:])
    state.transform(landmark_block(due), M)
    landmarks.xyz[due], landmarks.crossed[due] = ~back, 0
