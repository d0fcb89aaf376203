"""Carry the camera's pose on dead reckoning, which is by the wheels or the floor's image, and bound its slip."""

import math

import numpy as np

from ptam_robot.geometry.poses import compose
from ptam_robot.kernels.arrays import Array, Matrix
from ptam_robot.kernels.compiled import short_kernel
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.sensors.mount import robot_motion

# The wheels give one step to within a constant and a share of it. The floor's image errs by a ratio of that.
_STEP_SIGMA_HEIGHTS = 0.003
_STEP_SIGMA_SHARE = 0.03
_FLOOR_ERROR_RATIO = 0.5
# The map's metres and its mount make the travel in the window differ by another constant and share.
_SLACK_HEIGHTS = 0.004
_SLACK_SHARE = 0.03
# A step's turn errs by a constant, and by a share of its travel in scene depths.
_TURN_SIGMA_RAD = 0.005
_TURN_SIGMA_RAD_PER_DEPTH = 0.05
# Without a gyro the tilt errs by this ratio of that, since a bump or a knock may change it while the robot drives.
_UNSENSED_TILT_RATIO = 5
# The floor's image gives the heading to a constant and a share of the turn.
_FLOOR_TURN_SIGMA_RAD = 0.0015
_FLOOR_TURN_SIGMA_SHARE = 0.05
# Wheels that stand hold the robot to this, in scene depths and in radians.
_STANDING_SIGMA = 0.0002
# A robot that is pushed gains at most this speed on the wheels, and a fix may lie this far beyond its reach.
_PUSH_HEIGHTS_S = 1.0
_REACH_HEIGHTS = 0.25
# It slides sideways by no more than a constant and a share of its reach. On the floor's image it strays by a share.
_MAX_SLIDE_HEIGHTS = 0.03
_MAX_SLIDE_SHARE = 0.1
_FLOOR_REACH_SHARE = 0.15


class WheelOdometer:
    """Follows one tracker's steps."""

    def __init__(self) -> None:
        self._reach_m = 0.0  # how far from the predicted pose slipping or pushing can have taken the robot
        self._speed = 0.0  # at the last fix

    def fixed(self, speed: float) -> None:
        """Note that the frame has a fix, at which the camera has this speed."""
        self._reach_m, self._speed = 0.0, speed

    def advance(self, motion: Motion, elapsed_s: float, height_m: float) -> None:
        """Begin a frame."""
        if motion.floor_seen:
            self._reach_m += _FLOOR_REACH_SHARE * motion.distance_m
        else:
            self._reach_m += motion.distance_m + (self._speed + _PUSH_HEIGHTS_S * height_m) * elapsed_s

    def can_have_slipped(self, motion: Motion, T_sensed_seen: Array, T_robot_camera: Array) -> bool:
        """Return whether the robot can have got to where it was seen. A tiled floor looks the same further on."""
        if motion.floor_seen and not (motion.by_floor or motion.still):
            return False  # The wheels and the floor's image agree, so neither has slipped.
        offset, height_m = robot_motion(T_robot_camera, T_sensed_seen)[:3, 3], T_robot_camera[2, 3]
        # Wheels that drive slip along the heading, while a robot whose wheels stand may be carried in any direction.
        max_slide_m = _MAX_SLIDE_HEIGHTS * height_m + _MAX_SLIDE_SHARE * self._reach_m
        drivable = motion.still or motion.may_slide or math.hypot(*offset[1:]) < max_slide_m
        return bool(drivable and math.hypot(*offset) < self._reach_m + _REACH_HEIGHTS * height_m)


def coasted(covariance: Array, T_last_world: Array, T_camera_world: Array, motion: Motion) -> Array:
    """Return the covariance of a pose that dead reckoning has carried on from the last one."""
    share = _STEP_SIGMA_SHARE * (_FLOOR_ERROR_RATIO if motion.floor_seen else 1.0)
    return _coasted(covariance, T_last_world, T_camera_world, share * motion.distance_m, float(motion.turn_sigma))


@short_kernel
def _coasted(
    covariance: Matrix, T_last_world: Matrix, T_camera_world: Matrix, sigma_m: float, sigma_rad: float
) -> Matrix:
    F = np.zeros((6, 6))
    for i in range(3):
        step = 0.0
        for j in range(3):
            step += T_last_world[j, i] * T_last_world[j, 3] - T_camera_world[j, i] * T_camera_world[j, 3]
        after, last = (i + 1) % 3, (i + 2) % 3
        F[i, i], F[3 + i, 3 + i], F[after, 3 + last], F[last, 3 + after] = 1.0, 1.0, step, -step
    P = compose(compose(F, covariance), F.T.copy())
    for i in range(6):
        # The sensors' errors repeat from step to step, so their deviations add, and not their variances.
        P[i, i] = (math.sqrt(P[i, i]) + (sigma_m if i < 3 else sigma_rad)) ** 2 + 1e-12
    return P


def deviations(motion: Motion, elapsed_s: float, window_m: float, height_m: float, rho: float) -> tuple[Array, Array]:
    """Return a prediction's noise and slack, given the travel in the window and the scene's inverse depth."""
    ratio = _FLOOR_ERROR_RATIO if motion.by_floor else 1.0
    if motion.still:
        return _STANDING_SIGMA * np.repeat([1 / rho, 1], 3), np.zeros(6)
    metres = ratio * _STEP_SIGMA_HEIGHTS * height_m + motion.jitter_s * motion.distance_m / elapsed_s
    slack = ratio * (_SLACK_HEIGHTS * height_m + _SLACK_SHARE * window_m)
    yaw = tilt = _TURN_SIGMA_RAD + _TURN_SIGMA_RAD_PER_DEPTH * motion.distance_m * rho
    if not motion.has_tilt:
        tilt *= _UNSENSED_TILT_RATIO
    if motion.floor_seen:
        yaw = min(yaw, _FLOOR_TURN_SIGMA_RAD + _FLOOR_TURN_SIGMA_SHARE * abs(motion.turn_rad))
    return np.array([metres, metres, metres, tilt, tilt, yaw]), np.array([slack, slack, slack, 0, 0, 0])
