"""When the whole map is adjusted, and how that adjustment gives way to a waiting keyframe."""

import numpy as np

from ptam_robot.keyframe.mapping.bundle.adjustment import Solver, adjust_keyframes
from ptam_robot.keyframe.mapping.bundle.problem import Interrupt, never_interrupt
from ptam_robot.map.draft import Draft

# Adjusting everything each time that the map has grown by this factor keeps the mean cost of a keyframe flat.
_GROWTH_RATIO = 1.5


class GlobalAdjustment:
    """Keeps count of the steps taken, so that an adjustment that was cut short goes on after a later keyframe."""

    def __init__(self, draft: Draft, solver: Solver) -> None:
        self._draft = draft
        self._solver = solver
        self._due_at_keyframes = _GROWTH_RATIO * len(draft.keyframes)
        self._steps_taken = 0

    @property
    def due(self) -> bool:
        return len(self._draft.keyframes) >= self._due_at_keyframes

    def request(self) -> None:
        """Make a whole adjustment due, from its first step."""
        self._due_at_keyframes = 0
        self._steps_taken = 0

    def run(self, iterations: int, interrupted: Interrupt = never_interrupt) -> None:
        """Take the steps that remain of `iterations`, or as many of them as come before an interruption."""
        count = len(self._draft.keyframes)
        cut_short = False

        def after_step() -> bool:
            nonlocal cut_short
            self._steps_taken += 1
            cut_short = interrupted() and self._steps_taken < iterations
            return cut_short

        remaining = max(iterations - self._steps_taken, 1)
        adjust_keyframes(self._draft, np.arange(count), self._solver, remaining, after_step)
        if not cut_short:
            self._due_at_keyframes = _GROWTH_RATIO * count
            self._steps_taken = 0
