"""Keep the adjustment of a large map out of a fast turn, in which the tracker cannot wait for new points."""

import time
from collections.abc import Callable

import numpy as np

from ptam_robot.graph.bundle.problem import Interrupt

# The view may turn by this much without new points. That is two keyframes' worth, which may wait in any case.
_MAX_TURN_RAD = np.radians(20)
# Writing a step's result into the map takes about as long as setting up the problem and taking the step.
_WAIT_RATIO = 2


class TurnGuard:
    """Times the shortest adjustment, which is one step, since that is how long a keyframe may have to wait."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock = clock
        self._wait_s_per_keyframe = 0.0

    def allows(self, keyframes: int, turn_rate: float) -> bool:
        """Return whether a map of this size may be adjusted while the camera turns at this rate, in rad/s."""
        return bool(turn_rate * keyframes * self._wait_s_per_keyframe < _MAX_TURN_RAD)

    def timing(self, keyframes: int, interrupted: Interrupt) -> Interrupt:
        """Return the interrupt for an adjustment that begins now. Its first call ends the first step."""
        began, has_stepped = self._clock(), False

        def after_step() -> bool:
            nonlocal has_stepped
            if not has_stepped:
                self._wait_s_per_keyframe, has_stepped = _WAIT_RATIO * (self._clock() - began) / keyframes, True
            return interrupted()

        return after_step
