"""Compare each visual fix with the wheels, and combine the two by what each knows."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.graph.pose_solver import PoseFit
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.matching.localiser import Fix
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.sensors.mount import robot_motion

# The differences from the wheels are summed over about this long. Jitter cancels in that sum, while a pose that is
# dragged along by a passer-by adds up.
_MEMORY_S = 0.5
# The sum may be as large as a constant, a share of the travel in that time, and some deviations of the timing and of
# the two poses.
_TOLERANCE_HEIGHTS = 0.03
_TOLERANCE_TRAVEL_SHARE = 0.15
_TOLERANCE_SIGMAS = 4
# The rotations may differ by a constant, and by a share of the travel in scene depths.
_TOLERANCE_RAD = 0.02
_TOLERANCE_RAD_PER_DEPTH = 0.2
# Without a gyro the pitch counts only by this share, since a bump or a knock may change it while the robot drives.
_UNSENSED_PITCH_SHARE = 0.2
# The floor's image gives the heading far better than that.
_FLOOR_TOLERANCE_RAD = 0.006
_FLOOR_TOLERANCE_TURN_SHARE = 0.2
# While the wheels stand, the tolerance is this in scene depths and radians, so that no passer-by moves the robot.
_STANDING_TOLERANCE = 0.001
# A robot that is pushed gains at most this speed on the wheels, and a fix may lie this far beyond its reach.
_PUSH_HEIGHTS_S = 1.0
_REACH_HEIGHTS = 0.25
# It slides sideways by no more than this share of its reach.
_MAX_SLIDE_SHARE = 0.1
# The wheels give one step to within a constant and a share of it, beside the jitter.
_STEP_SIGMA_HEIGHTS = 0.003
_STEP_SIGMA_SHARE = 0.03
# The floor's image errs by this ratio of what wheels do.
_FLOOR_ERROR_RATIO = 0.5
# A fix is weak if in some direction its position has more than this share of the variance of the wheels'.
_WEAK_VARIANCE_SHARE = 0.25


class Sensed(NamedTuple):
    """The pose that the wheels give a frame."""

    T_camera_world: Array
    covariance: Array  # of the pose that they started from
    motion: Motion
    elapsed_s: float
    T_robot_camera: Array

    @property
    def height_m(self) -> float:
        return self.T_robot_camera[2, 3]

    @property
    def jitter_m(self) -> float:
        return self.motion.jitter_s * self.motion.distance_m / self.elapsed_s

    @property
    def error_ratio(self) -> float:
        return _FLOOR_ERROR_RATIO if self.motion.by_floor else 1.0

    def offset_from(self, fit: PoseFit) -> Array:
        """Return the twist from a fit to this pose, in the fit's camera axes."""
        return log(fit.T_camera_world @ invert(self.T_camera_world))


class WheelCheck:
    """Remembers how far the recent fixes have moved the camera away from the wheels."""

    def __init__(self) -> None:
        self._strayed = np.zeros(3)
        self._travel_m = 0.0
        self._reach_m = 0.0  # how far from the wheels' pose slipping or pushing can have taken the robot
        self._speed = 0.0  # at the last fix

    def advance(self, sensed: Sensed) -> None:
        """Begin a frame."""
        kept = math.exp(-sensed.elapsed_s / _MEMORY_S)
        self._strayed, self._travel_m = kept * self._strayed, kept * self._travel_m + sensed.motion.distance_m
        if sensed.motion.floor_seen:
            self._reach_m += _TOLERANCE_TRAVEL_SHARE * sensed.motion.distance_m
        else:
            pushed_m_s = self._speed + _PUSH_HEIGHTS_S * sensed.height_m
            self._reach_m += sensed.motion.distance_m + pushed_m_s * sensed.elapsed_s

    def fixed(self, speed: float) -> None:
        """Note that the frame has a fix, at which the camera has this speed."""
        self._reach_m, self._speed = 0.0, speed

    def is_in_reach(self, fix: Fix, sensed: Sensed) -> bool:
        """Return whether the robot can have got there since the last fix. A tiled floor looks the same further on."""
        motion = sensed.motion
        if motion.floor_seen and not (motion.by_floor or motion.still):
            return False  # The wheels and the floor's image agree, so neither has slipped.
        offset = robot_motion(sensed.T_robot_camera, sensed.T_camera_world @ invert(fix.fit.T_camera_world))[:3, 3]
        # Wheels that drive slip along the heading, while a robot whose wheels stand may be carried in any direction.
        max_slide_m = _TOLERANCE_HEIGHTS * sensed.height_m + _MAX_SLIDE_SHARE * self._reach_m
        drivable = motion.still or np.linalg.norm(offset[1:]) < max_slide_m
        return bool(drivable and np.linalg.norm(offset) < self._reach_m + _REACH_HEIGHTS * sensed.height_m)

    def disagreement(self, fix: Fix, sensed: Sensed) -> Array | None:
        """Return the shift from a fix to the wheels' pose, or zero if only the turn differs, or None if they agree."""
        offset = sensed.offset_from(fix.fit)
        shift = self._strayed + offset[:3]
        if sensed.motion.still:
            metres, radians = _STANDING_TOLERANCE / fix.inverse_depth, _STANDING_TOLERANCE
            shift = offset[:3]
        else:
            variances = (sensed.covariance + fix.fit.covariance()).diagonal()
            metres = sensed.error_ratio * (
                _TOLERANCE_HEIGHTS * sensed.height_m + _TOLERANCE_TRAVEL_SHARE * self._travel_m
            ) + _TOLERANCE_SIGMAS * math.sqrt(sensed.jitter_m**2 + variances[:3].max())
            radians = _TOLERANCE_RAD + _TOLERANCE_RAD_PER_DEPTH * sensed.motion.distance_m * fix.inverse_depth
        if np.linalg.norm(shift) > metres:
            return shift
        yaw = abs(sensed.T_robot_camera[2, :3] @ offset[3:])
        if sensed.motion.floor_seen and yaw > _FLOOR_TOLERANCE_RAD + _FLOOR_TOLERANCE_TURN_SHARE * abs(
            sensed.motion.turn_rad
        ):
            return np.zeros(3)
        pitch_share = 1.0 if sensed.motion.has_tilt or sensed.motion.still else _UNSENSED_PITCH_SHARE
        turn = np.linalg.norm(sensed.T_robot_camera[:3, :3] @ offset[3:] * [1, pitch_share, 1])
        return np.zeros(3) if turn > radians else None

    def fused(self, fix: Fix, sensed: Sensed) -> Fix:
        """Take a fix that agrees with the wheels. If it is weak, return it with the wheels' translation weighed in."""
        fit = fix.fit
        step_sigma = _STEP_SIGMA_HEIGHTS * sensed.height_m + _STEP_SIGMA_SHARE * sensed.motion.distance_m
        variance = sensed.covariance.diagonal()[:3].max() + (sensed.error_ratio * step_sigma + sensed.jitter_m) ** 2
        if fit.covariance().diagonal()[:3].max() > _WEAK_VARIANCE_SHARE * variance:
            prior = np.diag(np.repeat([1 / variance, 0], 3))
            step = np.linalg.solve(fit.information + prior, -prior @ sensed.offset_from(fit))
            fix = fix._replace(
                fit=PoseFit(exp(step) @ fit.T_camera_world, fit.inliers, fit.information + prior), alone=False
            )
        self._strayed = self._strayed + sensed.offset_from(fix.fit)[:3]
        return fix

    def overruled(self) -> None:
        """Forget the differences so far, since they were the wheels' fault."""
        self._strayed = np.zeros(3)
