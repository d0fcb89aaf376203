"""The switch on the habit of not sliding sideways, as the corners and the wheels set it.

To the floor's image a slide looks much like a turn, so it needs to be told. Corners at many depths know the difference.
"""

import math

import numpy as np

from ptam_robot.kernels.arrays import Array

# The motion is summed over about this long. It is a slide if it goes sideways by more than a constant, a share of the
# travel ahead, and the swing that a wrong lever arm makes of a turn.
_MEMORY_S = 0.5
_MIN_SLIDE_HEIGHTS = 0.05
SLIDING_SHARE = 0.5
SWING_HEIGHTS = 0.7
# A robot that has slid this far in all has wheels that can, since no push or passer-by lasts so long.
_PROVEN_HEIGHTS = 3.0


class SideSlip:
    """Follows one robot with one mount."""

    def __init__(self) -> None:
        self._recent = np.zeros(6)
        self._slid_heights = 0.0
        self.is_likely = False
        """Whether the robot is sliding, or may begin to at any moment."""

    def add(self, twist: Array, elapsed_s: float, height_m: float) -> None:
        """Take the robot's latest step."""
        self._recent = math.exp(-elapsed_s / _MEMORY_S) * self._recent + twist
        ahead, left, *_, turn = map(abs, self._recent.tolist())
        slides = left > SLIDING_SHARE * ahead + (_MIN_SLIDE_HEIGHTS + SWING_HEIGHTS * turn) * height_m
        self._slid_heights += slides * abs(float(twist[1])) / height_m
        self.is_likely = slides or self._slid_heights > _PROVEN_HEIGHTS
