"""Lets long work on another thread go on without delaying a frame."""

import time
from collections.abc import Callable

# A thread that lets go of Python's lock for only microseconds gets it back before a waiting one has woken. So after
# this much work it sleeps, however briefly.
_WORK_S = 3e-4
_BREAK_S = 5e-5
# It gives way to a frame for this long at a time.
_FRAME_S = 0.003
# A replay's frames follow without a break. So beyond this first allowance, at most half of the time goes to them.
_ALLOWANCE_S = 0.1


class GivingWay:
    """Call it between the small steps of one piece of work. It pauses now and then, and while a frame is tracked."""

    def __init__(self, is_tracking: Callable[[], bool]) -> None:
        self._is_tracking = is_tracking
        self._began_s = self._resumed_s = time.monotonic()
        self._waited_s = 0.0

    def __call__(self) -> None:
        now_s = time.monotonic()
        if self._is_tracking() and self._waited_s < _ALLOWANCE_S + (now_s - self._began_s) / 2:
            time.sleep(_FRAME_S)
        elif now_s - self._resumed_s > _WORK_S:
            time.sleep(_BREAK_S)
        else:
            return
        self._resumed_s = time.monotonic()
        self._waited_s += self._resumed_s - now_s
