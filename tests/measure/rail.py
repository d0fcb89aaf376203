"""A whole new sensor whose source uses a type of factor that exists. test_registry.py runs it in every mode."""

import numpy as np

from ptam_robot.graph.factors.distances import Distances
from ptam_robot.measure.sources.base import Source
from ptam_robot.sensors.base import Sensor

SIGMA_SHARE = 1e-4
MIN_TRAVEL_M = 0.005


class Rail(Sensor):
    """How far the camera has moved along a straight rail."""

    name = "rail"
    columns = ("position_m",)


class RailSource(Source):
    sensors = (Rail,)
    scale_source = "rail"

    def travel_m(self, pair):
        before, after = (frame.readings.get(Rail.name) for frame in (pair.before, pair.after))
        return None if before is None or after is None else abs(after[0] - before[0])

    def measure(self, pair):
        metres, step = self.travel_m(pair), pair.T_before_after[:3, 3]
        if pair.metric and metres is not None and min(metres, np.linalg.norm(step)) > MIN_TRAVEL_M:
            yield Distances.single(pair.a, pair.b, metres, SIGMA_SHARE)
