"""What the sources say of the motion between two frames, in the form of a Kalman update."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert, log
from ptam_robot.graph.factors.relative import pose_error
from ptam_robot.graph.factors.steps import ROLL, YAW
from ptam_robot.graph.freezing import as_constraints
from ptam_robot.graph.variables import Values
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.registry import DEAD_RECKONING, SOURCES
from ptam_robot.measure.sources.base import FramePair, Source
from ptam_robot.measure.sources.depth import DepthSource
from ptam_robot.measure.sources.habits import TILT_SIGMA_RAD
from ptam_robot.measure.sources.odometry import TRAVEL_SIGMA_HEIGHTS
from ptam_robot.sensors.dead_reckoning import UNKNOWN_JITTER_S, Motion
from ptam_robot.sensors.mount import robot_motion, robot_motion_jacobian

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


class LinearisedMotion(NamedTuple):
    """A measurement as a Kalman filter takes it, with independent rows."""

    innovation: Array  # (D,), what was measured less what was predicted
    jacobian: Array  # (D, 6), of the prediction by the translation and rotation of `FramePair.T_before_after`
    sigma: Array  # (D,), infinite for a row that is not measured


class MotionUpdate(ABC):
    """One kind of update of the motion since the last pose."""

    @abstractmethod
    def linearise(self, pair: FramePair, blind: bool) -> LinearisedMotion | None:
        """Return the update, if there is one. The pair is `blind` if its earlier pose is from dead reckoning too."""


class FactorUpdate(MotionUpdate):
    """Those of a source's factors that join the two poses. The filter holds all other variables."""

    def __init__(self, source: Source, only_blind: bool = False) -> None:
        self._source = source
        self._only_blind = only_blind

    def linearise(self, pair: FramePair, blind: bool) -> LinearisedMotion | None:
        if (self._only_blind and not blind) or not (factors := list(self._source.measure(pair))):
            return None
        values = Values(np.array([np.eye(4), invert(pair.T_before_after)]), pair.calibration)
        _, _, poses, weights = as_constraints(factors, values)
        if len(poses) == 0:
            return None
        innovations = [weight @ pose_error(T, pair.T_before_after) for T, weight in zip(poses, weights, strict=True)]
        weight = np.concatenate(weights)
        return LinearisedMotion(np.concatenate(innovations), weight, np.where(weight.any(axis=1), 1.0, np.inf))


class DeadReckoningUpdate(MotionUpdate):
    """The wheels, the gyro and the floor's image together, since from frame to frame the timing is their main error."""

    def linearise(self, pair: FramePair, blind: bool) -> LinearisedMotion | None:
        if (T_robot_camera := pair.calibration.T_sensors_camera) is None:
            return None
        motion = pair.after.dead_reckoning.since(pair.before.dead_reckoning).scaled(pair.calibration.wheel_scale)
        if not motion.has_turn:
            return _turn_on_the_spot(pair.T_before_after, T_robot_camera) if pair.metric else None
        elapsed_s = pair.after.timestamp - pair.before.timestamp
        return LinearisedMotion(
            pose_error(motion.T_before_after, robot_motion(T_robot_camera, pair.T_before_after)),
            robot_motion_jacobian(T_robot_camera, pair.T_before_after),
            _frame_sigmas(motion, elapsed_s, T_robot_camera[2, 3], pair.metric, blind),
        )


DEPTH_UPDATE = FactorUpdate(DepthSource(), only_blind=True)


def registered_updates() -> list[MotionUpdate]:
    """Return the updates for all the registered sources."""
    others = (source for source in SOURCES if source not in (*DEAD_RECKONING, DepthSource))
    return [DeadReckoningUpdate(), DEPTH_UPDATE, *(FactorUpdate(source()) for source in others)]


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
    sigma[ROLL if motion.has_tilt else YAW :] = (
        shake * _FRAME_TURN_SIGMA_RAD_S * elapsed_s + _FRAME_TURN_SIGMA_RATIO * motion.turn_sigma + share * turn
    )
    if motion.has_travel and metric:
        sigma[:3] = (
            noise * TRAVEL_SIGMA_HEIGHTS * height
            + np.array([share, _FRAME_MOTION_SIGMA_SHARE, _FRAME_MOTION_SIGMA_SHARE]) * motion.distance_m
            + _FRAME_LEVER_ARM_HEIGHTS * share * height * turn
        )
        tilt = TILT_SIGMA_RAD + _FRAME_TILT_SIGMA_RAD_PER_HEIGHT * motion.distance_m / height
        sigma[3:5] = np.minimum(sigma[3:5], shake * tilt)
    return sigma
