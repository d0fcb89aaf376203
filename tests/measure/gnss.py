"""A whole new kind of factor, with a variable and a sensor of its own, as CONTRIBUTING.md describes it."""

from dataclasses import dataclass

import numpy as np

from ptam_robot.geometry.poses import invert, planar_pose
from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.variables import POSE, Key, Variable
from ptam_robot.measure.sources.base import Source
from ptam_robot.sensors.base import Sensor

SIGMA_M = 0.01
# The map's origin in the receiver's frame, and the angle from east to the map's x axis.
ORIGIN = Variable("origin", (np.inf, np.inf, np.inf, np.inf, 0, 0))


class Gnss(Sensor):
    """The camera's position in a local frame of the earth."""

    name = "gnss"
    columns = ("east", "north", "up")


@dataclass(frozen=True, eq=False)
class PositionFixes(Factors):
    keyframe: np.ndarray
    position: np.ndarray

    @property
    def keys(self):
        return Key(POSE, self.keyframe), self.shared(ORIGIN)

    def linearise(self, values):
        origin = values.vector(self.shared(ORIGIN))[0]
        T = planar_pose(0, 0, origin[3]) @ invert(values.T_keyframe_world[self.keyframe])
        by_pose, by_origin = np.zeros((2, len(self), 3, 6))
        by_pose[:, :, :3], by_origin[:, :, :3] = -T[:, :3, :3], np.eye(3)
        by_origin[:, :, 3] = np.cross([0, 0, 1], T[:, :3, 3])
        residuals = T[:, :3, 3] + origin[:3] - self.position
        return Linearised(residuals / SIGMA_M, (by_pose / SIGMA_M, by_origin / SIGMA_M))


class GnssSource(Source):
    sensors = (Gnss,)

    def measure(self, pair):
        if pair.metric and (position := pair.after.readings.get(Gnss.name)) is not None:
            yield PositionFixes.single(pair.b, position)
