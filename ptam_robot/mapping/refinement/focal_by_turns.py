"""Measure the focal length by the corners of a plain building, whose few points do not show it.

The floor's image gives a turn through the focal length. The building's axes give the same turn without it, as long as
the camera looks along one of them before and after.
"""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.manhattan import quarter_wrapped
from ptam_robot.geometry.poses import log
from ptam_robot.map.calibration import FOCAL, Calibration
from ptam_robot.sensors.dead_reckoning import DeadReckoning

# The floor's turn falls with about this power of the focal length.
_TURN_BY_FOCAL = 0.8
# The camera looks along an axis if it is within this angle of it.
_MAX_OFF_AXIS_RAD = np.radians(10)
# Only about a quarter turn is used. A smaller one shows little, and a half turn does not tell its direction.
_TURNS_RAD = np.radians([60, 120])
# All of the floor's turns share an error of about this share.
_SHARED_SIGMA = 0.007
# Through a focal length that is much too short, the floor's turns err by more than `_TURN_BY_FOCAL` says. So the step
# up from such a one is doubtful, by the first figure's share of what exceeds the second.
_STEP_SIGMA_SHARE = 0.4
_EXACT_STEP = 0.04
# A corner may be out of square. So one turn counts only if it confirms the focal length, to this many deviations.
_CONFIRMING_SIGMAS = 2.0


class _Look(NamedTuple):
    dead_reckoning: DeadReckoning
    heading: float  # of the robot, from the nearest axis
    sigma: float
    focal_offset: float


class FocalByTurns:
    """Collects the turns between the keyframes that look along an axis."""

    def __init__(self) -> None:
        self._last: _Look | None = None
        self._offsets: list[float] = []
        self._sigmas: list[float] = []
        self._used: list[float] = []

    def add(self, dead_reckoning: DeadReckoning, heading: float, sigma: float, calibration: Calibration) -> bool:
        """Take a keyframe's heading from the nearest axis, and return whether it ends a turn that was measured."""
        look = _Look(dead_reckoning, heading, sigma, calibration.offsets[FOCAL])
        if abs(look.heading) > _MAX_OFF_AXIS_RAD:
            return False
        last, self._last = self._last, look
        if last is None:
            return False
        motion = dead_reckoning.floor_since(last.dead_reckoning)
        seen = log(motion.T_before_after)[5]
        if not (motion.has_travel and _TURNS_RAD[0] < abs(seen) < _TURNS_RAD[1]):
            return False
        true = seen - quarter_wrapped(seen - (look.heading - last.heading))
        # The focal length may have changed at any time in the turn.
        used, change = (look.focal_offset + last.focal_offset) / 2, (look.focal_offset - last.focal_offset) / 2
        turn_sigma = math.hypot(motion.turn_sigma, look.sigma, last.sigma)
        self._offsets.append(used + math.log(seen / true) / _TURN_BY_FOCAL)
        self._used.append(used)
        self._sigmas.append(math.hypot(turn_sigma / abs(seen) / _TURN_BY_FOCAL, change))
        return True

    def estimate(self) -> tuple[float, float] | None:
        """Return the unknown `FOCAL` and its deviation, if the turns show it."""
        if (measured := self._mean()) is None:
            return None
        mean, variance = measured
        used = np.average(self._used, weights=np.array(self._sigmas) ** -2.0)
        step_sigma = _STEP_SIGMA_SHARE * max(mean - used - _EXACT_STEP, 0.0)
        return mean, float(np.sqrt(variance + step_sigma**2))

    def significance(self) -> float:
        """Return by how many deviations the turns contradict the rig's focal length.

        The doubt about a large step does not count, since a right focal length would have given no such step.
        """
        return abs(measured[0]) / math.sqrt(measured[1]) if (measured := self._mean()) else 0.0

    def _mean(self) -> tuple[float, float] | None:
        """Return the turns' mean offset, and its variance without the doubt about a large step."""
        offsets, weights = np.array(self._offsets), np.array(self._sigmas) ** -2.0
        if len(offsets) == 0 or (len(offsets) == 1 and abs(offsets[0]) > _CONFIRMING_SIGMAS * self._sigmas[0]):
            return None
        mean = float(np.average(offsets, weights=weights))
        # Corners that are out of square scatter, since they add up to a whole turn.
        scatter = np.average((offsets - mean) ** 2, weights=weights)
        return mean, float(1 / weights.sum() + scatter + _SHARED_SIGMA**2)
