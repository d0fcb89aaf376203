"""Turn one stream's stamps into steady time, which only ever rises.

A stamp that breaks its stream's rhythm may be a lone outlier, the first after a pause, or the first after the clock was
set. Only what comes next can tell, so it is held back until then. Steady time is the stamp plus an offset, which is
zero until the clock steps.
"""

import math
from collections import deque
from collections.abc import Callable
from statistics import median_high
from typing import Generic, TypeVar

from ptam_robot.findings import Findings

Item = TypeVar("Item")

# Two streams whose stamps are this close are at the same moment, since a driver's delay is shorter. A stream's own
# stamp is in its rhythm if it comes at most this long, or this many periods, after the last.
SLACK_S = 1.0
MAX_PERIODS = 10
_RHYTHM_STAMPS = 5
# A leap ahead that no other stream explains is taken for a pause up to this length, and beyond it for a step.
MAX_PAUSE_S = 30.0


class ClockLog:
    """What the clocks of one run share: their warnings, and the offsets that any of them has had."""

    def __init__(self) -> None:
        self.findings = Findings()
        self.offsets_s = [0.0]


class Clock(Generic[Item]):
    """Follows the stream `name`. Its items come back with their steady times, in order, once they are believed."""

    def __init__(self, name: str, log: ClockLog, on_drop: Callable[[Item], object] = lambda _: None) -> None:
        self._on_drop = on_drop
        self._name = name
        self._log = log
        self._steps_s: deque[float] = deque(maxlen=_RHYTHM_STAMPS)
        self.stamp = math.nan
        """The last stamp that was believed."""
        self.offset_s = 0.0
        self.held: list[tuple[float, Item]] = []
        """The stamps since then, with their items. They agree with each other, but not with that one."""

    @property
    def time(self) -> float:
        """The steady time of the last stamp that was believed."""
        return self.stamp + self.offset_s

    @property
    def newest(self) -> float:
        """The last stamp, believed or not."""
        return self.held[-1][0] if self.held else self.stamp

    @property
    def leap_s(self) -> float:
        """How far the first stamp that is held lies from the last that was believed."""
        return self.held[0][0] - self.stamp

    @property
    def is_long_leap(self) -> bool:
        """Whether that is too far ahead for a pause, at the rate of the stamps that are held."""
        return self.leap_s > max(MAX_PAUSE_S, MAX_PERIODS * (self.newest - self.held[0][0]) / len(self.held))

    def is_stale(self, stamp: float) -> bool:
        """Return whether a stamp repeats the last one, or is just before it."""
        if self._continues_leap(stamp) or self._is_in_rhythm(stamp - self.stamp):
            return False
        return 0 <= self.stamp - stamp <= SLACK_S or 0 <= self.newest - stamp <= SLACK_S

    def take(self, stamp: float, item: Item, is_vouched_for: bool = False) -> list[tuple[float, Item]]:
        """Take the next item, and return those that are believed now. A stamp that `is_vouched_for` may leap ahead."""
        if self._is_in_rhythm(stamp - self.stamp) or (is_vouched_for and not stamp <= self.stamp):
            earlier = self.follow(self.offset_s) if self._continues_leap(stamp) else []
            self.drop_held()
            return [*earlier, self._believe(stamp, item)]
        if self.is_stale(stamp):
            self.drop(stamp, item)
            return []
        if not self._continues_leap(stamp):
            self.drop_held()
        self.held.append((stamp, item))
        return []

    def closing_offset_s(self) -> float:
        """Return the offset that closes the leap. Streams that one clock stamps step alike, and get the same."""
        offset_s = self.offset_s + self._period_s() - self.leap_s
        return next((known for known in self._log.offsets_s if abs(known - offset_s) < SLACK_S), offset_s)

    def follow(self, offset_s: float) -> list[tuple[float, Item]]:
        """Believe the stamps that are held, and return their items. With the present offset, the leap was a pause."""
        if offset_s != self.offset_s:
            self._log.offsets_s.append(offset_s)
            self._log.findings.report(
                "clock",
                self.time,
                f"the {self._name}'s clock has stepped: after {self.stamp:.3f} its stamps leap by {self.leap_s:+.3f} "
                "s, and the run follows them; set the clock before a run, and let it only slew during one",
            )
            self.stamp, self.offset_s = self.time - offset_s, offset_s
        past = sum(stamp <= self.stamp for stamp, _ in self.held)
        self.held, rest = self.held[:past], self.held[past:]
        self.drop_held()
        return [self._believe(stamp, item) for stamp, item in rest]

    def drop(self, stamp: float, item: Item) -> None:
        """Leave out an item for its stamp, and say so."""
        self._on_drop(item)
        self._log.findings.report(
            "clock",
            stamp if math.isnan(self.stamp) else self.time,
            f"the {self._name} has stamps that do not fit those around them: the latest is {stamp:.3f}, and such data "
            "is left out; check its driver and its clock",
        )

    def drop_held(self) -> None:
        for stamp, item in self.held:
            self.drop(stamp, item)
        self.held = []

    def _believe(self, stamp: float, item: Item) -> tuple[float, Item]:
        if stamp > self.stamp:
            self._steps_s.append(stamp - self.stamp)
        self.stamp = stamp
        return self.time, item

    def _period_s(self) -> float:
        """Return the usual step, or before there is one that of the stamps that are held."""
        return median_high(self._steps_s) if self._steps_s else (self.newest - self.held[0][0]) / (len(self.held) - 1)

    def _is_in_rhythm(self, step_s: float) -> bool:
        if 0 < step_s <= SLACK_S:
            return True
        return 0 < step_s <= (MAX_PERIODS * median_high(self._steps_s) if self._steps_s else MAX_PAUSE_S)

    def _continues_leap(self, stamp: float) -> bool:
        """Return whether a stamp agrees with those that are held. After a leap ahead, any later one does."""
        if not self.held:
            return False
        step_s = stamp - self.newest
        return step_s > 0 if self.leap_s > 0 else self._is_in_rhythm(step_s) and not stamp > self.stamp
