"""Redraw a run's floor plan for a thread that shows it, at a small share of one core however large it grows."""

import time

from ptam_robot.estimate import FloorPlan
from ptam_robot.floor_plan.plan import PlanSize, resolution_within
from ptam_robot.system.system import System

_MIN_INTERVAL_S = 1.0
_MAX_CPU_SHARE = 0.05


class LivePlan:
    """Remembers what was drawn last, and when. A plan that would pass the `limit` gets coarser cells."""

    def __init__(self, limit: PlanSize) -> None:
        self._limit = limit
        self._drawn: tuple[object, object, int] = None, None, 0
        self._due_s = 0.0

    def renewed(self, system: System, segment: int) -> FloorPlan | None:
        """Return the segment's plan if it has one, it may have changed, and it is time to draw it again."""
        survey, world = system.survey(), system.snapshot()
        unchanged = survey is self._drawn[0] and world is self._drawn[1] and segment == self._drawn[2]
        if unchanged or time.monotonic() < self._due_s:
            return None
        began_s = time.thread_time()
        plan = system.floor_plan(resolution_within(world, segment, self._limit), segment=segment)
        self._drawn = survey, world, segment
        self._due_s = time.monotonic() + max((time.thread_time() - began_s) / _MAX_CPU_SHARE, _MIN_INTERVAL_S)
        return plan
