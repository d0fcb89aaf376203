"""What is known of a robot's motion merely because it drives on a floor.

Lengths are in camera heights, so that one model fits a toy and a car.
"""

from collections.abc import Iterator

import numpy as np

from ptam_robot.geometry.poses import exp, log
from ptam_robot.graph.factors.habits import FlatSteps, NoSideSlip
from ptam_robot.graph.factors.steps import AHEAD, LEFT, PITCH, ROLL, UP, YAW, RobotSteps
from ptam_robot.measure.sources.base import FramePair, Source
from ptam_robot.sensors.mount import robot_motion

# A robot keeps to the floor and does not slide sideways, but for shares of its travel. In a bend its tyres slip more.
_OFF_PATH_SIGMA_HEIGHTS = 0.005
_SIDEWAYS_SIGMA_SHARE = 0.05
_SIDEWAYS_SIGMA_SHARE_PER_RAD = 1
_VERTICAL_SIGMA_SHARE = 0.01
TILT_SIGMA_RAD = 0.01
_TILT_SIGMA_RAD_PER_HEIGHT = 0.03
# However far it has coasted, it has tilted no more than a ramp does.
_RAMP_RAD = 0.1


class HabitSource(Source):
    """It needs only a mount."""

    def measure(self, pair: FramePair) -> Iterator[RobotSteps]:
        if (floor := pair.calibration.floor) is None or not pair.metric:
            return
        seen, height_m = log(robot_motion(floor.T_robot_camera, pair.T_before_after)), floor.height_m
        arc, travel_m = exp(seen * [1, 0, 0, 0, 0, 1]), float(np.linalg.norm(seen[:3]))
        flat, rolling = np.full((2, 6), np.inf)
        flat[UP] = _OFF_PATH_SIGMA_HEIGHTS * height_m + _VERTICAL_SIGMA_SHARE * travel_m
        flat[[ROLL, PITCH]] = min(TILT_SIGMA_RAD + _TILT_SIGMA_RAD_PER_HEIGHT * travel_m / height_m, _RAMP_RAD)
        yield FlatSteps.measured(pair.a, pair.b, arc, flat, pair.calibration.wheel_scale)
        bend = _SIDEWAYS_SIGMA_SHARE_PER_RAD * abs(seen[YAW] * seen[AHEAD])
        rolling[LEFT] = _OFF_PATH_SIGMA_HEIGHTS * height_m + _SIDEWAYS_SIGMA_SHARE * travel_m + bend
        yield NoSideSlip.measured(pair.a, pair.b, arc, rolling, pair.calibration.wheel_scale)
