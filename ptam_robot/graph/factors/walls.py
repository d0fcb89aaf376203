"""Factors on the heading against a building's walls, and the habit of walls to meet at right angles.

Each set of parallel walls has a variable, which is its angle to the building's axes. It is numbered like the keyframe
that first saw it. The axes themselves are as one reference keyframe saw them, so they follow wherever that moves.
"""

from dataclasses import dataclass

import numpy as np

from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.factors.relative import RelativePoses
from ptam_robot.graph.losses import Cauchy
from ptam_robot.graph.variables import Key, Values, Variable
from ptam_robot.kernels.arrays import Array

WALL = Variable("wall", (np.inf, 0, 0, 0, 0, 0), of_keyframe=True)


@dataclass(frozen=True, eq=False)
class WallSightings(RelativePoses):
    """`T_a_b` is what square walls make the pose of b in the reference a. Only its weight's last row is not zero."""

    wall: Array

    @property
    def sigma_rad(self) -> Array:
        """The deviation of each heading."""
        return 1 / np.linalg.norm(self.weight[:, 5], axis=1)

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*super().keys, Key(WALL, self.wall))

    def linearise(self, values: Values) -> Linearised:
        residuals, by_poses = super().linearise(values)
        by_wall = np.zeros((len(residuals), 6, 6))
        by_wall[:, 5, 0] = -1 / self.sigma_rad
        angles = values.vector(Key(WALL, self.wall))[:, :1]
        return Linearised(residuals + by_wall[:, :, 0] * angles, (*by_poses, by_wall))


@dataclass(frozen=True, eq=False)
class SquareWalls(Factors):
    """The residual is a wall's angle. Its loss lets go of a wall that is many deviations out of square."""

    loss = Cauchy(1.0)

    wall: Array
    sigma_rad: Array

    @property
    def keys(self) -> tuple[Key, ...]:
        return (Key(WALL, self.wall),)

    def linearise(self, values: Values) -> Linearised:
        by_wall = np.zeros((len(self.wall), 1, 6))
        by_wall[:, 0, 0] = 1 / self.sigma_rad
        return Linearised(values.vector(Key(WALL, self.wall))[:, :1] / self.sigma_rad[:, None], (by_wall,))
