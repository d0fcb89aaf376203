"""Estimate how far the camera is ahead of the axle, which many rigs leave at zero.

In a turn such a camera swings to the side. The floor's image takes a swing that it does not expect for more of the
turn, and then errs by a tenth of it. Only the near floor's moving faster than the far floor tells the two apart.
"""

import math
import statistics
from collections import deque

from ptam_robot.geometry.floor import Floor

# One measurement errs by a tenth of the height, and clings to the value that was assumed. So the estimate is the median
# of the newer half of the latest ones.
_KEPT_MEASUREMENTS = 600
# A lever arm of zero was probably never measured, so a few measurements and a small difference overrule it. A stated
# one needs a whole turn, and a difference that reflections and the shutter do not make.
_UNSTATED_LIMITS = (3, 0.08)
_STATED_LIMITS = (25, 0.18)
# The floor is followed with a new value once that differs by this much.
_STEP_HEIGHTS = 0.02
# With an estimated lever arm, the floor's turns err by this further share.
LEVER_ARM_TURN_SHARE = 0.025
# A change of the estimate shows that the turn so far was read wrongly, by this share for each camera height of the
# change. A turn is remembered for about the second figure.
_TURN_SHARE_PER_HEIGHT = 0.5
_TURN_MEMORY_S = 3.0


class LeverArm:
    """Starts from a mount, and keeps its lever arm until the turns show another."""

    def __init__(self, floor: Floor) -> None:
        self.first_m, self.height_m = floor.lever_arm_m, floor.height_m
        self.estimate_m: float | None = None
        """The lever arm that has been found, or None while the first one stands."""
        self._measurements: deque[float] = deque(maxlen=_KEPT_MEASUREMENTS)
        self.is_settled = False
        """Whether a whole turn has confirmed the first lever arm, or a better sensor has given one."""
        self._turned_rad = 0.0
        self._applied: tuple[Floor, Floor] | None = None

    @property
    def is_surely_wrong(self) -> bool:
        """Whether the first lever arm is wrong by the limits for a stated one."""
        count, heights = _STATED_LIMITS
        sure = self.is_settled or len(self._measurements) >= count
        return sure and self.estimate_m is not None and abs(self.estimate_m - self.first_m) > heights * self.height_m

    def follow(self, turn_rad: float, elapsed_s: float, measured_m: float | None) -> float:
        """Take one step's turn and what it has shown, and return the deviation that the lever arm adds to that turn."""
        self._turned_rad = self._turned_rad * math.exp(-elapsed_s / _TURN_MEMORY_S) + turn_rad
        before_m = self.first_m if self.estimate_m is None else self.estimate_m
        if measured_m is not None:
            self.add(measured_m)
        if self.estimate_m is None:
            return 0.0
        misread = _TURN_SHARE_PER_HEIGHT * self._turned_rad * (self.estimate_m - before_m) / self.height_m
        return LEVER_ARM_TURN_SHARE * abs(turn_rad) + abs(misread)

    def add(self, measured_m: float) -> None:
        """Take one measurement from the floor's image. None is needed once it `is_settled`."""
        self._measurements.append(measured_m)
        unproven = self.first_m == 0 or self.estimate_m is not None
        count, heights = _UNSTATED_LIMITS if unproven else _STATED_LIMITS
        kept = list(self._measurements)
        if len(kept) < count:
            return
        low, median, high = statistics.quantiles(kept[-max(count, len(kept) // 2) :], method="inclusive")
        # Reflections hide the swing for a part of a turn, so a stated lever arm stands unless most measurements agree.
        if unproven or not low - heights * self.height_m < self.first_m < high + heights * self.height_m:
            self._take(median, heights)
        # A lever arm does not change, so a later turn that shows little of the near floor must not overrule this one.
        confirms = abs(median - self.first_m) < _UNSTATED_LIMITS[1] * self.height_m
        self.is_settled = confirms and len(kept) >= _STATED_LIMITS[0]

    def fix(self, measured_m: float) -> None:
        """Take a value from a better sensor, after which the floor's measurements count for nothing."""
        self.is_settled = True
        self._take(measured_m, _STEP_HEIGHTS * 2)

    def applied_to(self, floor: Floor) -> Floor:
        """Return a mount with the estimate. It is the same object for as long as neither has changed."""
        if self.estimate_m is None:
            return floor
        if self._applied is None or self._applied[0] is not floor or self._applied[1].lever_arm_m != self.estimate_m:
            self._applied = floor, floor.with_lever_arm(self.estimate_m)
        return self._applied[1]

    def _take(self, value_m: float, min_difference_heights: float) -> None:
        if abs(value_m - self.first_m) < min_difference_heights * self.height_m:
            self.estimate_m = None if self.estimate_m is None else self.first_m
        elif self.estimate_m is None or abs(value_m - self.estimate_m) > _STEP_HEIGHTS * self.height_m:
            self.estimate_m = value_m
