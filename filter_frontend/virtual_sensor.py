"""Present the filter as a virtual sensor: an odometer and a range finder (Munguía and Grau 2012, section 2.7)."""

import numpy as np

from filter_frontend.state.inverse_depth import angles_of, from_camera
from filter_frontend.state.vector import PREVIOUS_VIEW, State, landmark_block, view_block
from ptam_robot.estimate import Reading
from ptam_robot.geometry.poses import invert, skew
from ptam_robot.kernels.arrays import Array


def relative_motion(T_world_view: Array, T_world_camera: Array) -> tuple[Array, Array]:
    """Return `T_view_camera`, and the 6x12 Jacobian of its translation and rotation by the camera and the view."""
    R_view_world = T_world_view[:3, :3].T
    J = np.zeros((6, 12))
    J[:3, :3] = J[3:, 3:6] = R_view_world
    J[:3, 6:9] = J[3:, 9:] = -R_view_world
    J[:3, 9:] = R_view_world @ skew(T_world_camera[:3, 3] - T_world_view[:3, 3])
    return invert(T_world_view) @ T_world_camera, J


def range_bearing(y: Array, axes: Array, T_world_camera: Array) -> tuple[Array, Array]:
    """Return each landmark's range, azimuth and elevation from the camera, and their (N, 3, 12) Jacobian.

    The Jacobian is by the camera's pose and the landmark. A range is meaningful only if the inverse range is positive.
    """
    h, by_state = from_camera(y, axes, T_world_camera)
    angles, by_h = angles_of(h)
    length = np.linalg.norm(h, axis=1)
    rho = np.maximum(y[:, 5], 1e-9)
    by_range = (h / (length * rho)[:, None])[:, None] @ by_state
    by_range[:, 0, 11] -= length / rho**2
    return np.column_stack([length / rho, angles]), np.concatenate([by_range, by_h @ by_state], axis=1)


def read(state: State) -> Reading:
    """Return the motion since the previous pose and every landmark's range and bearing, with their covariances."""
    landmarks, T_world_camera = state.landmarks, state.T_world_camera
    motion, by_poses = relative_motion(state.views[PREVIOUS_VIEW], T_world_camera)
    values, J = range_bearing(landmarks.y, landmarks.axes, T_world_camera)
    covariance = J @ state.joint_covariances(landmark_block(np.arange(len(values)))) @ J.transpose(0, 2, 1)
    # A range is unknown if the landmark is only a direction, or if it lies within one sigma of infinity.
    unknown = (landmarks.external_sigma > 0) | (landmarks.y[:, 5] <= np.sqrt(state.inverse_range_variances()))
    covariance[unknown, 0] = covariance[unknown, :, 0] = 0
    values[unknown, 0] = covariance[unknown, 0, 0] = np.inf
    return Reading(
        T_previous_camera=motion,
        motion_covariance=by_poses @ state.joint_covariances(view_block(np.array([PREVIOUS_VIEW])))[0] @ by_poses.T,
        landmarks=landmarks.id.copy(),
        range_bearing=values,
        covariance=covariance,
    )
