"""A whole new sensor with its constraint, as CONTRIBUTING.md describes it. test_registry.py runs it in every mode."""

import numpy as np

from ptam_robot.geometry.poses import scaled
from ptam_robot.measure.constraints.base import MotionConstraint, MotionMeasurement
from ptam_robot.sensors.base import Sensor

SIGMA_SHARE = 1e-4
MIN_TRAVEL_M = 0.005


class Rail(Sensor):
    """How far the camera has moved along a straight rail."""

    name = "rail"
    columns = ("position_m",)


class RailConstraint(MotionConstraint):
    sensors = (Rail,)
    scale_source = "rail"

    def travel_m(self, pair):
        before, after = (frame.readings.get(Rail.name) for frame in (pair.before, pair.after))
        return None if before is None or after is None else abs(after[0] - before[0])

    def measure(self, pair):
        metres, step = self.travel_m(pair), pair.T_before_after[:3, 3]
        if not pair.metric or metres is None or min(metres, np.linalg.norm(step)) < MIN_TRAVEL_M:
            return None
        weight = np.zeros((6, 6))
        weight[0, :3] = step / np.linalg.norm(step) / (SIGMA_SHARE * metres)
        return MotionMeasurement(scaled(pair.T_before_after, metres / np.linalg.norm(step)), weight)
