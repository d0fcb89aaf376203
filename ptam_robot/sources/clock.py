"""The one place where a column of timestamps gets its unit."""

import numpy as np

from ptam_robot.arrays import Array

_PER_SECOND = (1.0, 1e3, 1e6, 1e9)
_RECENT_S = (6e8, 4.2e9)  # the years 1989 to 2103
_LONGEST_STEP_S = 2.0  # a camera or a sensor is faster than this, and slower than a thousand times that


def in_seconds(times: Array, sparse: bool = False) -> Array:
    """From seconds, or milli-, micro- or nanoseconds: by the date if they count from 1970, else by their steps.

    A `sparse` series, such as one of keyframes, may have steps of many seconds, so only whole numbers are doubted.
    """
    if len(times) == 0:
        return times
    steps, middle = np.diff(np.unique(times)), np.median(times)
    step = np.median(steps) if len(steps) else 0.0
    for unit in _PER_SECOND:
        if _RECENT_S[0] < middle / unit < _RECENT_S[1] and step / unit < 1e3:
            return times / unit
    if sparse and step < 30 and (times != times.round()).any():
        return times
    return times / next((unit for unit in _PER_SECOND if step / unit <= _LONGEST_STEP_S), _PER_SECOND[-1])
