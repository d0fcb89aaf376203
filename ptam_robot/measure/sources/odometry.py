"""The factors of the wheels and the gyro."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ptam_robot.graph.factors.steps import AHEAD, LEFT, ROLL, YAW, RobotSteps
from ptam_robot.measure.sources.base import FramePair, Source
from ptam_robot.sensors.dead_reckoning import UNKNOWN_MOTION, Motion
from ptam_robot.sensors.gyro import Gyro
from ptam_robot.sensors.mount import camera_travel_m
from ptam_robot.sensors.wheels import Wheels

# The travel errs by a constant, by a share of itself, and by some camera heights for each radian of the turn.
TRAVEL_SIGMA_HEIGHTS = 0.003
_TRAVEL_SIGMA_SHARE = 0.01
_TRAVEL_SIGMA_HEIGHTS_PER_RAD = 0.02
# The turn errs by this beside what dead reckoning reports, and the direction of travel by the second.
_TURN_SIGMA_RAD = 0.005
_HEADING_SIGMA_RAD = 0.03
# An error of the clock counts wherever the speed or the turn rate changes.
_CLOCK_SIGMA_S = 0.04


@dataclass(frozen=True, eq=False)
class WheelSteps(RobotSteps):
    """The travel ahead and to the side."""


@dataclass(frozen=True, eq=False)
class Turns(RobotSteps):
    """The gyro's turn about all three axes, or else the wheels' about the vertical."""


class OdometrySource(Source):
    """The gyro gives the turn where it can, and the wheels' travel is integrated along that."""

    sensors = (Wheels, Gyro)
    scale_source = "odometry"

    def travel_m(self, pair: FramePair) -> float | None:
        return camera_travel_m(self._motion(pair), pair.calibration.T_sensors_camera)

    def measure(self, pair: FramePair) -> Iterator[RobotSteps]:
        if (floor := pair.calibration.floor) is None or not pair.metric:
            return
        motion, sigmas = self._motion(pair), np.full(6, np.inf)
        timing_rad = _TURN_SIGMA_RAD + _CLOCK_SIGMA_S * motion.turn_rate_change
        if motion.has_turn:
            turns = np.where(np.arange(6) >= (ROLL if motion.has_tilt else YAW), timing_rad + motion.turn_sigma, np.inf)
            yield Turns.measured(pair.a, pair.b, motion.T_before_after, turns, 1.0)
        if motion.has_travel:
            sigmas[AHEAD] = (
                (TRAVEL_SIGMA_HEIGHTS + _TRAVEL_SIGMA_HEIGHTS_PER_RAD * abs(motion.turn_rad)) * floor.height_m
                + _TRAVEL_SIGMA_SHARE * motion.distance_m
                + _CLOCK_SIGMA_S * motion.speed_change
            )
            sigmas[LEFT] = sigmas[AHEAD] + motion.distance_m * (timing_rad + _HEADING_SIGMA_RAD) + motion.swing_sigma_m
            yield WheelSteps.measured(pair.a, pair.b, motion.T_before_after, sigmas, pair.calibration.wheel_scale)

    def _motion(self, pair: FramePair) -> Motion:
        return pair.after.dead_reckoning.odometry_since(pair.before.dead_reckoning).scaled(pair.calibration.wheel_scale)


class HandoverSource(OdometrySource):
    """A step that the floor's image has measured only in part, and the wheels for the rest, counts as the wheels'.

    It leaves out the travel if the wheels have all of that, and the turn if the gyro has.
    """

    def _motion(self, pair: FramePair) -> Motion:
        before, after = pair.before.dead_reckoning, pair.after.dead_reckoning
        if (on_floor := after.floor_since(before)).has_travel or not (on_floor.distance_m or on_floor.turn_sigma):
            return UNKNOWN_MOTION
        motion = after.since(before).scaled(pair.calibration.wheel_scale)
        has_travel = motion.has_travel and not after.odometry_since(before).has_travel
        return motion._replace(has_travel=has_travel, has_turn=motion.has_travel and not motion.has_tilt)
