"""The one place where a column of timestamps gets its unit."""

import numpy as np

from ptam_robot.kernels.arrays import Array

_PER_SECOND = (1.0, 1e3, 1e6, 1e9)
_RECENT_S = (6e8, 4.2e9)  # the years 1989 to 2103
_LONGEST_STEP_S = 4.0  # a camera or a sensor is faster than this, and slower than a thousand times that


def in_seconds(times: Array, sparse: bool = False) -> Array:
    """From seconds, or milli-, micro- or nanoseconds: by the date if they count from 1970, else by their steps.

    A `sparse` series, such as one of keyframes, may have steps of many seconds.
    """
    if len(times) == 0:
        return times
    steps, middle = np.diff(np.unique(times)), np.median(times)
    step = np.median(steps) if len(steps) else 0.0
    dated = (u for u in _PER_SECOND if _RECENT_S[0] < middle / u < _RECENT_S[1] and step / u < (1e3 if sparse else 30))
    longest_s = 30 if sparse and (times != times.round()).any() else _LONGEST_STEP_S
    return _divided(times, next(dated, None) or next((u for u in _PER_SECOND if step / u <= longest_s), 1e9))


def on_clock(times: Array, start: float, end: float) -> Array | None:
    """In seconds, in the unit that puts a sensor's samples at a sensor's rate within this span; None if none does."""
    for seconds in (in_seconds(times), *(_divided(times, unit) for unit in _PER_SECOND)):
        during = seconds[(seconds >= start - 1) & (seconds <= end + 1)]
        # In too small a unit any clock shrinks to a blip near zero, where a recording may well begin.
        shrunk = seconds[-1] != times[-1] and seconds[-1] - seconds[0] < (end - start) / 4
        if len(during) >= 2 and not shrunk and 2e-4 <= np.median(np.diff(seconds)) <= 2:
            return seconds
    return None


def _divided(times: Array, unit: float) -> Array:
    """To the microsecond, so that every unit gives the very same numbers."""
    return times if unit == 1 else np.round(times / (unit / 1e6)) / 1e6
