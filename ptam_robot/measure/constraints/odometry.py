"""What is known of a wheeled robot's motion apart from the images: its wheels, its gyro, and the floor under it.

A robot's twist is (ahead, left, up, roll, pitch, yaw). Lengths that do not come from the wheels are in camera heights,
so that one model fits a toy and a car.
"""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import exp, log
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import BY_HEIGHT, BY_WHEELS
from ptam_robot.measure.constraints.base import (
    FramePair,
    LinearisedMotion,
    MotionConstraint,
    MotionMeasurement,
    pose_error,
)
from ptam_robot.sensors.dead_reckoning import UNKNOWN_JITTER_S, Motion
from ptam_robot.sensors.gyro import Gyro
from ptam_robot.sensors.mount import camera_motion, robot_motion, robot_motion_jacobian
from ptam_robot.sensors.wheels import Wheels

# A shorter travel is too uncertain to set a map's scale.
_MIN_SCALE_TRAVEL_HEIGHTS = 0.1

# A robot keeps to the floor and does not slide sideways, but for shares of its travel. In a bend it slides more,
# as seen from the rig's origin, since that is seldom exactly on the axle. The images overrule all this on a ramp.
_OFF_PATH_SIGMA_HEIGHTS = 0.005
_SIDEWAYS_SIGMA_SHARE = 0.05
_SIDEWAYS_SIGMA_SHARE_PER_RAD = 1
_VERTICAL_SIGMA_SHARE = 0.01
_TILT_SIGMA_RAD = 0.01
_TILT_SIGMA_RAD_PER_HEIGHT = 0.03


class _Errors(NamedTuple):
    """The deviations of a motion between keyframes: constants, and parts that grow with the travel and the turn."""

    turn_rad: float
    travel_heights: float
    travel_heights_per_rad: float
    clock_s: float  # A camera's latency, or the sensors', is seldom in the rig.
    heading_rad: float  # An error in the direction of travel moves the robot sideways.


_WHEEL_ERRORS = _Errors(0.005, 0.003, 0.02, 0.04, 0.03)
_FLOOR_ERRORS = _Errors(0.0005, 0.002, 0.005, 0.0, 0.005)
_TRAVEL_SIGMA_SHARE = 0.01
# The floor's travel is proportional to the focal length, and its turn falls with this power of it. The derivative is
# taken over a small step.
TURN_BY_FOCAL = 0.8
_FOCAL_STEP = 1e-3
# A sensor that differs from well-tracked images by more than this has slipped. The travel gets a further share,
# because the map's scale may itself be off, which is what the wheels are there to correct.
_SLIP_SIGMAS = 4.0
_MAP_SCALE_ERROR_SHARE = 0.2

# Between frames, the largest error is the image's timestamp against the sensors' clock. It adds to a plain share of
# the motion.
_FRAME_MOTION_SIGMA_SHARE = 0.05
# Those figures are for wheels of unknown quality. They shrink with the jitter that is measured, down to this share.
_MIN_FRAME_NOISE_SHARE = 0.2
# The body shakes by this much whatever the sensors say.
_FRAME_TURN_SIGMA_RAD_S = 0.1
# Shaking does not add up to a turn, so while no image measures it, only this share of it counts.
_BLIND_SHAKE_SHARE = 0.1
# The filter takes successive frames' errors for independent, which they are not, so it widens the odometer's.
_FRAME_TURN_SIGMA_RATIO = 2
# An error in a turn also shifts a camera that is off the robot's axis, by a lever arm of about this length.
_FRAME_LEVER_ARM_HEIGHTS = 0.3
# Without a gyro the filter must be free to tilt onto a ramp, but not to tumble while it coasts.
_FRAME_TILT_SIGMA_RAD_PER_HEIGHT = 0.3
# In a turn on the spot of at least this much a frame, the robot's origin slides by no more than a share of the camera's
# swing plus a constant.
_MIN_SPOT_TURN_RAD = 0.003
_FRAME_SWING_SIGMA_SHARE = 0.2
_FRAME_SLIDE_SIGMA_HEIGHTS = 0.0005


class OdometryConstraint(MotionConstraint):
    """One measurement for the wheels, the gyro and planar motion, whichever of them are at hand."""

    sensors = (Wheels, Gyro)
    scale_source = "odometry"

    def travel_m(self, pair: FramePair) -> float | None:
        return _travel_m(_dead_reckoned(pair).by_sensors(), pair.calibration.T_sensors_camera)

    def measure(self, pair: FramePair) -> MotionMeasurement | None:
        floor = pair.calibration.floor
        if floor is None or not pair.metric:
            return None
        calibration = pair.calibration
        correction = calibration.wheel_scale ** (1 - calibration.height_share)
        return measure_keyframe_motion(
            pair.T_before_after, _dead_reckoned(pair), floor.T_robot_camera, pair.well_tracked, correction
        )

    def linearise(self, pair: FramePair) -> LinearisedMotion | None:
        motion = _dead_reckoned(pair)
        if (T_robot_camera := pair.calibration.T_sensors_camera) is None:
            return None
        if not motion.has_turn:
            return _turn_on_the_spot(pair.T_before_after, T_robot_camera) if pair.metric else None
        elapsed_s = pair.after.timestamp - pair.before.timestamp
        return LinearisedMotion(
            pose_error(motion.T_before_after, robot_motion(T_robot_camera, pair.T_before_after)),
            robot_motion_jacobian(T_robot_camera, pair.T_before_after),
            _frame_sigmas(motion, elapsed_s, T_robot_camera[2, 3], pair.metric, pair.blind),
        )


class FloorTravel(MotionConstraint):
    """The metres that the floor's image gives. Its motions are a part of `OdometryConstraint`'s."""

    scale_source = "floor"

    def travel_m(self, pair: FramePair) -> float | None:
        motion = _dead_reckoned(pair)
        return _travel_m(motion, pair.calibration.T_sensors_camera) if motion.by_floor else None

    def measure(self, pair: FramePair) -> None:
        return None


def _travel_m(motion: Motion, T_robot_camera: Array | None) -> float | None:
    if T_robot_camera is None or not motion.has_travel:
        return None
    if not motion.distance_m > _MIN_SCALE_TRAVEL_HEIGHTS * T_robot_camera[2, 3]:
        return None
    return float(np.linalg.norm(camera_motion(T_robot_camera, motion.T_before_after)[:3, 3]))


def measure_keyframe_motion(
    T_before_after: Array, motion: Motion, T_robot_camera: Array, well_tracked: bool, correction: float = 1.0
) -> MotionMeasurement:
    """Combine planar motion with what the sensors measured, leaving out a sensor that contradicts good images.

    `T_before_after` is the camera's motion as the map has it. Without sensors the result says only that the robot
    keeps to the floor and does not slide. In a turn on the spot, that ties the scale to the camera's lever arm.
    `correction` is the factor by which the calibration has so far changed the wheels' travel against the map's.
    """
    height = T_robot_camera[2, 3]
    seen = log(robot_motion(T_robot_camera, T_before_after))
    sensed = log(motion.T_before_after)
    travel = float(np.linalg.norm(seen[:3]))
    twist, sigma = seen * [1, 0, 0, 0, 0, 1], _planar_sigmas(travel, abs(seen[5] * seen[0]), height)

    errors = _FLOOR_ERRORS if motion.by_floor else _WHEEL_ERRORS
    of_turn = _FLOOR_ERRORS if motion.floor_seen and not motion.has_tilt else _WHEEL_ERRORS
    turn_sigma = of_turn.turn_rad + motion.turn_sigma + of_turn.clock_s * motion.turn_rate_change
    turn_slipped = abs(sensed[5] - seen[5]) > _SLIP_SIGMAS * turn_sigma
    if turned := motion.has_turn and not (well_tracked and turn_slipped):
        axes = _measured_turn_axes(motion)
        twist[axes], sigma[axes] = sensed[axes], turn_sigma

    travel_sigma = (
        (errors.travel_heights + errors.travel_heights_per_rad * abs(sensed[5])) * height
        + _TRAVEL_SIGMA_SHARE * motion.distance_m
        + errors.clock_s * motion.speed_change
    )
    # The correction may itself be wrong, and then it must not shut out the measurements that would put it right.
    travel_error = min(np.linalg.norm(sensed[:2] / factor - seen[:2]) for factor in (1, correction))
    travel_slipped = travel_error > _SLIP_SIGMAS * travel_sigma + _MAP_SCALE_ERROR_SHARE * travel
    on_wheels = motion.has_travel and not (well_tracked and travel_slipped)
    if on_wheels:
        twist[:2] = sensed[:2]
        heading_sigma = turn_sigma - motion.turn_sigma + of_turn.heading_rad
        sigma[:2] = travel_sigma, travel_sigma + motion.distance_m * heading_sigma + motion.swing_sigma_m

    measured = camera_motion(T_robot_camera, exp(twist))
    # "Ahead" and "left" are taken halfway through the turn, where the robot points along the chord of its arc.
    halfway = exp(twist * [0, 0, 0, 0, 0, -0.5])
    weight = robot_motion_jacobian(halfway @ T_robot_camera, measured) / sigma[:, None]
    robot_travel = exp(twist)[:3, 3] @ T_robot_camera[:3, :3]
    ruler = BY_WHEELS if on_wheels and not motion.by_floor else BY_HEIGHT
    # What the floor's image has measured changes with the focal length, and so says nothing against a better one.
    by_focal = np.zeros(6)
    by_focal[0] = twist[0] if on_wheels and motion.by_floor else 0.0
    by_focal[5] = -TURN_BY_FOCAL * twist[5] if turned and of_turn is _FLOOR_ERRORS else 0.0
    longer = camera_motion(T_robot_camera, exp(twist + _FOCAL_STEP * by_focal))
    derivative = pose_error(longer, measured) / _FOCAL_STEP if by_focal.any() else None
    return MotionMeasurement(measured, weight, ruler, robot_travel, derivative)


def _turn_on_the_spot(T_before_after: Array, T_robot_camera: Array) -> LinearisedMotion | None:
    """Return that the robot does not slide, if it turns so tightly that the lever arm makes the camera's motion.

    Nothing else holds one camera's scale through such a turn.
    """
    seen = log(robot_motion(T_robot_camera, T_before_after))
    swing = abs(seen[5] * T_robot_camera[0, 3])
    if abs(seen[0]) >= swing or abs(seen[5]) < _MIN_SPOT_TURN_RAD:
        return None
    sigma = np.full(6, np.inf)
    sigma[1] = _FRAME_SWING_SIGMA_SHARE * swing + _FRAME_SLIDE_SIGMA_HEIGHTS * T_robot_camera[2, 3]
    return LinearisedMotion(-seen, robot_motion_jacobian(T_robot_camera, T_before_after), sigma)


def _dead_reckoned(pair: FramePair) -> Motion:
    return pair.after.dead_reckoning.since(pair.before.dead_reckoning).scaled(pair.calibration.wheel_scale)


def _measured_turn_axes(motion: Motion) -> slice:
    """Return where a twist holds the turns that were measured: all three with a gyro, and else the yaw."""
    return slice(3 if motion.has_tilt else 5, 6)


def _planar_sigmas(travel: float, bend: float, height: float) -> Array:
    """Return the deviations of a twist about which it is known only that the robot drives on its floor.

    `bend` is the turn times the travel ahead.
    """
    sideways = _OFF_PATH_SIGMA_HEIGHTS * height + _SIDEWAYS_SIGMA_SHARE * travel + _SIDEWAYS_SIGMA_SHARE_PER_RAD * bend
    vertical = _OFF_PATH_SIGMA_HEIGHTS * height + _VERTICAL_SIGMA_SHARE * travel
    tilt = _TILT_SIGMA_RAD + _TILT_SIGMA_RAD_PER_HEIGHT * travel / height
    return np.array([np.inf, sideways, vertical, tilt, tilt, np.inf])


def _frame_sigmas(motion: Motion, elapsed_s: float, height: float, metric: bool, blind: bool) -> Array:
    """Return the deviations of the robot's motion between two frames (Jesus and Ventura 2012, 2.3).

    What no sensor covers is infinite and so stays at constant velocity. Wheels alone, a gyro alone, a gap and a ramp
    thus need no case of their own.
    """
    sigma = np.full(6, np.inf)
    turn = float(np.linalg.norm(log(motion.T_before_after)[3:]))
    noise = max(motion.jitter_s / UNKNOWN_JITTER_S, _MIN_FRAME_NOISE_SHARE)
    shake = _BLIND_SHAKE_SHARE if blind else 1.0
    share = noise * (_FRAME_MOTION_SIGMA_SHARE + UNKNOWN_JITTER_S / elapsed_s)
    sigma[_measured_turn_axes(motion)] = (
        shake * _FRAME_TURN_SIGMA_RAD_S * elapsed_s + _FRAME_TURN_SIGMA_RATIO * motion.turn_sigma + share * turn
    )
    if motion.has_travel and metric:
        sigma[:3] = (
            noise * _WHEEL_ERRORS.travel_heights * height
            + np.array([share, _FRAME_MOTION_SIGMA_SHARE, _FRAME_MOTION_SIGMA_SHARE]) * motion.distance_m
            + _FRAME_LEVER_ARM_HEIGHTS * share * height * turn
        )
        tilt = _TILT_SIGMA_RAD + _FRAME_TILT_SIGMA_RAD_PER_HEIGHT * motion.distance_m / height
        sigma[3:5] = np.minimum(sigma[3:5], shake * tilt)
    return sigma
