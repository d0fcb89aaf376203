"""The estimator runs on steady time, and gives its results on the source's clock."""

from array import array
from bisect import bisect_right

import numpy as np

from ptam_robot.kernels.arrays import Array


class FrameStamps:
    """Remembers the stamp of each frame from the first step of the camera's clock on."""

    def __init__(self) -> None:
        self._times, self._stamps = array("d"), array("d")

    def add(self, time: float, stamp: float) -> None:
        if self._times or time != stamp:
            self._times.append(time)
            self._stamps.append(stamp)

    def stamp_at(self, time: float) -> float:
        """Return the source's stamp at this steady time. At a frame, that is exactly the one that it came with."""
        index = bisect_right(self._times, time) - 1
        return time if index < 0 else self._stamps[index] + (time - self._times[index])

    def stamps_at(self, times: Array) -> Array:
        return np.array([self.stamp_at(time) for time in times.tolist()]) if self._times else times
