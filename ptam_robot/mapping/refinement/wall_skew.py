"""Decide whether a building's walls meet at right angles, from all the corners that the robot has turned.

The angle is a variable of the graph, with a spike-and-slab prior like those of the rig. One corner shows it only to a
degree or so. But a wrong lens or a reflection makes every turn too large, while a skew makes every other one too small.
"""

from dataclasses import replace

import numpy as np

from ptam_robot.graph.factors.walls import WALL, SquareWalls
from ptam_robot.graph.variables import Key, Values
from ptam_robot.map.draft import Draft

# A corner errs by this beside the deviation of its turn.
_CORNER_SIGMA_RAD = np.radians(0.7)
# Walls that are skew are so by about this. They count as such if that explains the corners better by this χ².
_TYPICAL_SKEW_RAD = np.radians(3)
_SKEW_CHI2 = 3.6
# Square walls hold the heading. Others keep their angle, unless a loop or a better lens shows them to be square.
_SQUARE_SIGMA_RAD = np.radians(0.005)
_SKEW_SIGMA_RAD = np.radians(1)


class WallSkew:
    """The walls along the two level axes of one building. Those along axis 0 define it, and the others may be skew."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._walls: dict[int, int] = {}  # the number of each axis's variable
        self._weighted_sum = self._weight = 0.0
        self._is_skew = False

    def wall(self, axis: int, keyframe: int) -> int:
        """Return the variable of the walls along an axis. If they are new, it gets this keyframe's number."""
        if axis not in self._walls:
            self._walls[axis] = keyframe
            self._draft.add_factors(SquareWalls.single(keyframe, _SQUARE_SIGMA_RAD))
        return self._walls[axis]

    def angle_of(self, wall: int) -> float:
        """Return the graph's estimate of a wall's angle to its axis."""
        return float(Values.of(self._draft).vector(Key(WALL, np.array([wall])))[0, 0])

    def add_corner(self, skew_rad: float, turn_sigma: float) -> bool:
        """Take the angle that one corner gives the walls along axis 1, and return whether their prior has changed."""
        weight = 1 / (_CORNER_SIGMA_RAD**2 + turn_sigma**2)
        self._weighted_sum, self._weight = self._weighted_sum + weight * skew_rad, self._weight + weight
        mean, draft, wall = self._weighted_sum / (self._weight + _TYPICAL_SKEW_RAD**-2), self._draft, self._walls[1]
        was_skew, self._is_skew = self._is_skew, mean * self._weighted_sum > _SKEW_CHI2
        if self._is_skew == was_skew:
            return False
        priors, sigma_rad = draft.factors[SquareWalls], _SKEW_SIGMA_RAD if self._is_skew else _SQUARE_SIGMA_RAD
        draft.remove_factors(SquareWalls)
        draft.add_factors(replace(priors, sigma_rad=np.where(priors.wall == wall, sigma_rad, priors.sigma_rad)))
        step = (mean * self._is_skew - self.angle_of(wall)) * np.eye(1, 6)
        draft.vectors = Values.of(draft).moved({WALL: (np.array([wall]), step)}).vectors
        return True
