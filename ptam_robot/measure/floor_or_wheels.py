"""Decide which is at fault where the floor's image and the wheels disagree about one step.

Each has its own ways to fail. Reflections and people who walk ahead make the floor read less travel than there is, and
they take it over gradually. Wheels lose their grip at once. With a wrong sign or clock, they miss starts and turns.
"""

import math

import numpy as np

from ptam_robot.kernels.arrays import Array

# Two steps agree if their travels differ by less than a share plus a constant, and so do their turns.
_AGREEING_SHARE = 0.35
_AGREEING_HEIGHTS = 0.025
_AGREEING_RAD = 0.01
# The wheels' sign is proven once they have agreed with the floor over this travel.
_PROVEN_HEIGHTS = 0.5


class FloorOrWheels:
    """Follows the steps of one run. Each is the robot's twist, in metres."""

    def __init__(self) -> None:
        self._last_rates: tuple[Array, Array] | None = None  # of the floor and the wheels
        self._agreed_heights = 0.0
        self.has_slipped = False
        """Whether the wheels have leapt away from the floor since the two last agreed."""
        self._may_have_stepped = False  # whether the wheels' stamps have had a gap since the two last turned alike

    def note_gap(self) -> None:
        """Take a frame that the wheels' samples do not cover."""
        self._last_rates, self._may_have_stepped = None, self._agreed_heights > 0

    def weigh(self, floor: Array, wheels: Array, elapsed_s: float, height_m: float) -> tuple[bool, bool]:
        """Return whether the floor's step is to be believed, and whether the wheels' is."""
        last, self._last_rates = self._last_rates, (floor / elapsed_s, wheels / elapsed_s)
        travel, wheels_travel = math.hypot(*floor[:2]), math.hypot(*wheels[:2])
        if travels_alike(wheels, floor, height_m) and _turns_alike(wheels, floor):
            self._agreed_heights += min(travel, wheels_travel) / height_m
            self.has_slipped = False
            self._may_have_stepped &= bool(abs(wheels[5]) < 2 * _AGREEING_RAD)
            return True, True
        if last:  # No robot changes its speed at once, so the one that leaps while the other is steady is at fault.
            floor_is_steady = travels_alike(last[0] * elapsed_s, floor, height_m)
            wheels_are_steady = travels_alike(last[1] * elapsed_s, wheels, height_m)
            if wheels_are_steady and not floor_is_steady:
                return False, True
            self.has_slipped |= floor_is_steady and not wheels_are_steady
        goes_along = floor[:2] @ wheels[:2] >= 0 or self._agreed_heights < _PROVEN_HEIGHTS
        reads_no_less = goes_along and travel > (1 - _AGREEING_SHARE) * wheels_travel
        floor_wins = bool(
            reads_no_less or self.has_slipped or self._may_have_stepped or not _turns_alike(wheels, floor)
        )
        return floor_wins, not floor_wins


def is_nearer(step: Array, other: Array, seen: Array, height_m: float) -> bool:
    """Return whether a step is nearer than another to what the corners have `seen`."""
    errors = (np.array([step, other]) - seen) / np.repeat([height_m, 1], 3)
    return not np.linalg.norm(errors, axis=1).argmin()


def travels_alike(step: Array, other: Array, height_m: float) -> bool:
    """Return whether another step goes about as far as a step does, and the same way."""
    allowed_m = _AGREEING_SHARE * (math.hypot(*step[:2]) + math.hypot(*other[:2])) / 2 + _AGREEING_HEIGHTS * height_m
    return math.hypot(*(step - other)[:2]) < allowed_m


def _turns_alike(step: Array, other: Array) -> bool:
    return bool(abs(step[5] - other[5]) < _AGREEING_SHARE * abs(step[5]) + _AGREEING_RAD)
