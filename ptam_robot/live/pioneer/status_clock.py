"""Stamps status packets by the controller's own clock, however late the line or the machine delivers them.

The controller sends packet n at `start + n * period`, and a packet can only be delayed. So that clock is the line that
lies under all the arrivals, and nearest to them (Moon, Skelly and Towsley 1999).
"""

import math
from collections import deque
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from ptam_robot.live.pioneer.protocol import STATUS_PERIOD_S

Packet = TypeVar("Packet")

# The line is fitted to this many of the latest packets.
_WINDOW_PACKETS = 300
# Its slope is taken for the period once it rests on this many, or on a few whose mean delay is under a share of it.
_MIN_LUMPED_PACKETS = 50
_MIN_PROMPT_PACKETS = 3
_PROMPT_PERIODS = 0.1
# No controller sends more often than this. A quicker run of arrivals is a backlog that drains.
_MIN_PERIOD_S = 0.045
# Packets carry no number. One that is this late may follow a lost one, or may be the first of a lump. The last packet
# of a lump may itself have waited for a whole period, so among lumps the second figure holds.
_LATE_PERIODS = 0.9
_LUMPED_LATE_PERIODS = 1.3
# It follows a lost one if the line has fallen quiet this often since, for this long, and no packet has caught up.
_CONFIRMING_GAPS = 2
_GAP_PERIODS = 0.7
# A gap that is not one period or two, to within this, may be a stall that has cut a backlog short. It counts by half.
_REGULAR_GAP_PERIODS = 0.15
# The stamps follow a change of the line by no more than this share of each step, which bounds the error in the speed.
# So for a while they may be later than the arrivals, but never by more than a period.
_MAX_SLEW_SHARE = 0.05


class StatusClock(Generic[Packet]):
    """The clock of one connection."""

    def __init__(self) -> None:
        self._waiting: list[tuple[float, Packet]] = []
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=_WINDOW_PACKETS)  # each with its packet's number
        self._period_s = STATUS_PERIOD_S
        # These describe the last packet that was stamped: its number, its time on the line, and its stamp.
        self._number = 0
        self._line_s = self._stamp = math.inf

    def stamp(self, packets: list[tuple[float, Packet]]) -> list[tuple[float, Packet]]:
        """Take packets with their times of arrival, and return those whose stamps are known by now, in order."""
        self._waiting += packets
        if not (numbers := self._known_numbers()):
            return []
        known, self._waiting = self._waiting[: len(numbers)], self._waiting[len(numbers) :]
        self._arrivals.extend((number, arrival) for number, (arrival, _) in zip(numbers, known, strict=True))
        self._fit_line()
        steps = numbers[-1] - self._number
        start = self._stamp if self._stamp < math.inf else self._line_s - steps * self._period_s
        slew = np.array([1 - _MAX_SLEW_SHARE, 1 + _MAX_SLEW_SHARE]) * steps * self._period_s
        end = min(float(np.clip(self._line_s, *(start + slew))), known[-1][0] + STATUS_PERIOD_S)
        stamps = np.interp(numbers, [self._number, numbers[-1]], [start, end]).tolist()
        self._number, self._stamp = numbers[-1], end
        return [(stamp, packet) for stamp, (_, packet) in zip(stamps, known, strict=True)]

    def _known_numbers(self) -> list[int]:
        """Return the numbers of the first waiting packets, as far as it is clear how many were lost before them."""
        arrivals = [arrival for arrival, _ in self._waiting]
        lateness = [(arrival - self._line_s) / self._period_s - n for n, arrival in enumerate(arrivals, 1)]
        steps = np.diff(arrivals) / self._period_s
        is_regular = abs(steps - steps.round().clip(1, 2)) < _REGULAR_GAP_PERIODS
        gaps = (steps > _GAP_PERIODS) * np.where(is_regular, 1.0, 0.5)
        late = _LATE_PERIODS if all(gaps) else _LUMPED_LATE_PERIODS
        numbers = []
        for n in range(len(arrivals)):
            lost = math.floor(max(min(lateness[n:]) + 1 - late, 0))
            if lost and sum(gaps[n:]) < _CONFIRMING_GAPS:
                break
            numbers.append(self._number + n + 1 + lost)
        return numbers

    def _fit_line(self) -> None:
        """Fit the clock. The best line is the edge of the arrivals' lower convex hull that spans their mean number."""
        numbers, times = np.array(self._arrivals).T
        if len(numbers) >= _MIN_PROMPT_PACKETS:
            edges = pairwise(_lower_hull(self._arrivals))
            (n0, t0), (n1, t1) = next(edge for edge in edges if edge[1][0] >= numbers.mean())
            slope = (t1 - t0) / (n1 - n0)
            delay_s = np.mean(times - t0 - slope * (numbers - n0))
            is_sure = len(numbers) >= _MIN_LUMPED_PACKETS or delay_s < _PROMPT_PERIODS * slope
            if is_sure and slope > _MIN_PERIOD_S:
                self._period_s = slope
        self._line_s = float(np.min(times + (numbers[-1] - numbers) * self._period_s))


def _lower_hull(points: deque[tuple[int, float]]) -> list[tuple[int, float]]:
    """Return the corners of the lower convex hull of points that are in order of x, by Andrew's monotone chain."""
    hull: list[tuple[int, float]] = []
    for x, y in points:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull
