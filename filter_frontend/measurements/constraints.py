"""Wheel travel and gyro rotation in the prediction (Jesus and Ventura 2012, 2.3).

Each sensed part of the robot's motion overrules the far wider doubt that constant velocity leaves in it. What
no sensor covers stays at constant velocity, so wheels alone, a gyro alone, a gap and a ramp need no case of their own.
"""

import numpy as np

from filter_frontend.state.prediction import ProcessNoise
from filter_frontend.state.vector import PREVIOUS, Linearised, State, view_block
from filter_frontend.virtual_sensor import relative_motion
from ptam_robot.estimation.constraints.odometry import through_mount
from ptam_robot.estimation.sensors.odometer import Motion
from ptam_robot.geometry.poses import invert, log, make_pose
from ptam_robot.kernels.arrays import Array

_TIMING_S = 0.015  # of an image's timestamp against the sensors' clock


def robot_motion(T_world_view: Array, T_world_camera: Array, T_robot_camera: Array) -> tuple[Array, Array]:
    """The robot's motion between two camera poses, and its 6x12 Jacobian by the later and the earlier."""
    T, J = relative_motion(T_world_view, T_world_camera)
    return T_robot_camera @ T @ invert(T_robot_camera), through_mount(T_robot_camera, T) @ J


def loosened(process_noise: ProcessNoise, motion: Motion, metric: bool) -> ProcessNoise:
    """Where sensors know the motion, constant velocity must not hold it back: that would straighten every bend."""
    return ProcessNoise(
        process_noise.linear * (4 if motion.has_travel and metric else 1),
        process_noise.angular * (2 if motion.has_turn else 1),
    )


def apply_motion(state: State, motion: Motion, elapsed_s: float, T_robot_camera: Array, metric: bool) -> None:
    """`motion` is the robot's since the state's previous view."""
    if not motion.has_turn:
        return
    T, J = robot_motion(state.views[PREVIOUS], state.T_world_camera, T_robot_camera)
    sensed, sigma = motion.T_before_after, np.full(6, np.inf)
    turned, doubt = float(np.linalg.norm(log(sensed)[3:])), 0.05 + _TIMING_S / elapsed_s
    sigma[3 if motion.has_tilt else 5 :] = 0.1 * elapsed_s + 2 * motion.turn_sigma + doubt * turned
    if motion.has_travel and metric:
        height = T_robot_camera[2, 3]
        sigma[:3] = 0.003 * height + np.array([doubt, 0.05, 0.05]) * motion.distance_m + 0.3 * doubt * height * turned
        # Without a gyro it must be free to tilt onto a ramp, but not to tumble while it coasts.
        sigma[3:5] = np.minimum(sigma[3:5], 0.01 + 0.3 * motion.distance_m / height)
    turn = log(make_pose(sensed[:3, :3] @ T[:3, :3].T, np.zeros(3)))[3:]
    known = np.isfinite(sigma)
    H, innovation = (J / sigma[:, None])[None, known], (np.append(sensed[:3, 3] - T[:3, 3], turn) / sigma)[None, known]
    S, HP = state.innovation_covariance(
        Linearised(view_block(np.array([PREVIOUS])), H[..., :6], H[..., 6:], innovation)
    )
    if innovation[0] @ np.linalg.solve(S, innovation[0]) < 10 * known.sum():  # beyond that a wheel slipped
        state.update(S, HP, innovation)
