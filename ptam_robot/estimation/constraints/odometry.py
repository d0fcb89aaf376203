"""What is known of a wheeled robot's motion between two keyframes, apart from the images."""

import numpy as np

from ptam_robot.estimation.sensors.odometer import Motion
from ptam_robot.geometry.poses import exp, invert, log, skew
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Constraints

_SLIP_SIGMAS = 4.0


def through_mount(T_robot_camera: Array, T_a_b: Array) -> Array:
    """The 6x6 Jacobian of the robot's translation and rotation by those of its camera's motion `T_a_b`."""
    J = np.zeros((6, 6))
    J[:3, :3] = J[3:, 3:] = T_robot_camera[:3, :3]
    J[:3, 3:] = -J[:3, :3] @ skew(T_a_b[:3, :3] @ invert(T_robot_camera)[:3, 3])
    return J


def motion_constraint(a: int, b: int, T_a_b: Array, motion: Motion, T_robot_camera: Array, sure: bool) -> Constraints:
    """One term for wheels, gyro and floor. Where the images are `sure` of `T_a_b`, sensors that disagree are left out.

    Without sensors it says only that the robot keeps to the floor and does not slide sideways, so loosely that a
    ramp overrules it. On a turn on the spot, that ties the scale to the camera's lever arm.
    """
    height = T_robot_camera[2, 3]
    seen = log(T_robot_camera @ T_a_b @ invert(T_robot_camera))
    travel = float(np.linalg.norm(seen[:3]))
    twist = seen * [1, 0, 0, 0, 0, 1]
    tilt = 0.01 + 0.03 * travel / height
    sigma = np.array([np.inf, 0.01 * height + 0.5 * travel, 0.01 * height + 0.05 * travel, tilt, tilt, np.inf])
    sensed = log(motion.T_before_after)
    turn_sigma = 0.005 + motion.turn_sigma
    if motion.has_turn and not (sure and abs(sensed[5] - seen[5]) > _SLIP_SIGMAS * turn_sigma):
        twist[5], sigma[5] = sensed[5], turn_sigma
        if motion.has_tilt:
            twist[3:5], sigma[3:5] = sensed[3:5], turn_sigma
    travel_sigma = 0.003 * height + 0.01 * motion.distance_m + 0.02 * height * abs(sensed[5])
    # The map's scale may itself be off, which is what the wheels are here to correct.
    slipped = np.linalg.norm(sensed[:2] - seen[:2]) > _SLIP_SIGMAS * travel_sigma + 0.2 * travel
    if motion.has_travel and not (sure and slipped):
        twist[:2], sigma[:2] = sensed[:2], travel_sigma + motion.distance_m * np.array([0, turn_sigma + 0.03])
    measured = invert(T_robot_camera) @ exp(twist) @ T_robot_camera
    halfway = exp(twist * [0, 0, 0, 0, 0, -0.5])
    to_robot = through_mount(halfway @ T_robot_camera, measured)
    return Constraints(np.array([a]), np.array([b]), measured[None], (to_robot / sigma[:, None])[None])
