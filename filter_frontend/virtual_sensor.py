"""The filter's outputs as an odometer's and a range finder's (Munguía and Grau 2012, 2.7)."""

import numpy as np

from filter_frontend.state.inverse_depth import angles_of, from_camera
from filter_frontend.state.vector import PREVIOUS, State, landmark_block, view_block
from ptam_robot.estimate import Reading
from ptam_robot.geometry.poses import invert, skew
from ptam_robot.kernels.arrays import Array


def relative_motion(T_world_view: Array, T_world_camera: Array) -> tuple[Array, Array]:
    """`T_view_camera`, and the 6x12 Jacobian of its translation and rotation by the camera and the view."""
    R, J = T_world_view[:3, :3].T, np.zeros((6, 12))
    J[:3, :3] = J[3:, 3:6] = R
    J[:3, 6:9] = J[3:, 9:] = -R
    J[:3, 9:] = R @ skew(T_world_camera[:3, 3] - T_world_view[:3, 3])
    return invert(T_world_view) @ T_world_camera, J


def range_bearing(y: Array, axes: Array, T_world_camera: Array) -> tuple[Array, Array]:
    """(N, 3) values and their (N, 3, 12) Jacobian, for landmarks whose inverse range is above zero."""
    h, by_state = from_camera(y, axes, T_world_camera)
    (angles, by_h), length, rho = angles_of(h), np.linalg.norm(h, axis=1), np.maximum(y[:, 5], 1e-9)
    by_range = (h / (length * rho)[:, None])[:, None] @ by_state
    by_range[:, 0, 11] -= length / rho**2
    return np.column_stack([length / rho, angles]), np.concatenate([by_range, by_h @ by_state], axis=1)


def read(state: State) -> Reading:
    landmarks, pose = state.landmarks, state.T_world_camera
    motion, by_poses = relative_motion(state.views[PREVIOUS], pose)
    values, J = range_bearing(landmarks.y, landmarks.axes, pose)
    covariance = J @ state.joint_covariances(landmark_block(np.arange(len(values)))) @ J.transpose(0, 2, 1)
    unknown = (landmarks.external_sigma > 0) | (landmarks.y[:, 5] <= np.sqrt(state.depth_variances()))
    covariance[unknown, 0] = covariance[unknown, :, 0] = 0
    values[unknown, 0] = covariance[unknown, 0, 0] = np.inf
    return Reading(
        T_previous_camera=motion,
        motion_covariance=by_poses @ state.joint_covariances(view_block(np.array([PREVIOUS])))[0] @ by_poses.T,
        landmarks=landmarks.id.copy(),
        range_bearing=values,
        covariance=covariance,
    )
