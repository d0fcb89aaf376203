"""What a sensor that delivers timestamped samples must offer, and the buffer that all such sensors share."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError

# Between two samples that are further apart than this, a robot may have done anything.
MAX_GAP_S = 0.6
# Live, an image may be newer than the newest sample, so the samples are extended this far past their ends.
_MAX_EXTRAPOLATION_S = 0.15
# At least this many samples stay in memory, which is 100 s of a sensor at 200 Hz.
KEPT_SAMPLES = 20_000


class StaleStampError(InputError):
    """A stamp does not advance. A program is told, while a live source leaves the data out and goes on."""

    @classmethod
    def of(cls, stream: str, stamp: float, last: float) -> "StaleStampError":
        return cls(f"the {stream}'s timestamp {stamp} does not follow {last}; give seconds that rise")


class Sensor:
    """Buffers one sensor's samples, and interpolates them at the time of a frame.

    A new sensor needs only a `name` and its `columns`. A recording then supplies it as `<name>.csv`.
    """

    name: ClassVar[str]
    columns: ClassVar[tuple[str, ...]]  # the values of a sample, which follow its timestamp
    rig_requirement: ClassVar[str] = ""  # what `is_placed` asks of the rig, in words for an error message

    def __init__(self, rig: Rig) -> None:
        self.offset_s = self.time_offset_s(rig)
        self._times: list[float] = []
        self._values: list[Array] = []

    @staticmethod
    def is_placed(rig: Rig) -> bool:
        """Return whether the rig says enough about where the sensor sits for it to be used."""
        return True

    @staticmethod
    def time_offset_s(rig: Rig) -> float:
        """Return how much later than the camera this sensor stamps the same moment."""
        return 0.0

    @staticmethod
    def check_units(table: Array, height_m: float) -> None:
        """Raise `InputError` if a file's rows are implausible for a robot whose camera is `height_m` high."""

    @property
    def empty(self) -> bool:
        return not self._times

    def check(self, timestamp: float, values: Sequence[float]) -> None:
        """Refuse a sample that is not all finite numbers."""
        if not all(map(math.isfinite, (timestamp, *values))):
            raise InputError(f"the {self.name} sample at {timestamp} is {list(values)}; give finite numbers")

    def add(self, timestamp: float, values: Sequence[float]) -> None:
        """Take a sample that is stamped on the sensor's own clock. A bad one is refused and changes nothing."""
        self.check(timestamp, values)
        timestamp = timestamp - self.offset_s
        if self._times and timestamp <= self._times[-1]:
            raise StaleStampError.of(self.name, timestamp, self._times[-1])
        self._values.append(self._value_to_store(timestamp, np.array(values, float)))
        self._times.append(float(timestamp))
        if len(self._times) > 2 * KEPT_SAMPLES:
            del self._times[:KEPT_SAMPLES], self._values[:KEPT_SAMPLES]

    def reading(self, timestamp: float) -> Array | None:
        """Return what a frame of this time carries in `Frame.readings`, or None if no samples are near it."""
        if not self._covers(timestamp, timestamp):
            return None
        later = self._next_sample(timestamp)
        return self._interpolate(timestamp) if self._times[later] - self._times[later - 1] <= MAX_GAP_S else None

    def _value_to_store(self, timestamp: float, sample: Array) -> Array:
        return sample

    def _covers(self, start: float, end: float) -> bool:
        times = self._times
        return len(times) >= 2 and start >= times[0] - _MAX_EXTRAPOLATION_S and end <= times[-1] + _MAX_EXTRAPOLATION_S

    def _next_sample(self, time: float) -> int:
        """Return the index of the later of the two samples that a value at this time is interpolated from."""
        return min(max(bisect_right(self._times, time), 1), len(self._times) - 1)

    def _interpolate(self, time: float) -> Array:
        later = self._next_sample(time)
        t0, t1 = self._times[later - 1 : later + 1]
        before, after = self._values[later - 1 : later + 1]
        return before + (time - t0) / (t1 - t0) * (after - before)


class IntegratingSensor(Sensor, ABC):
    """A sensor whose samples add up to a motion in three axes, which the odometer reads over any interval.

    It stores running totals of the three increments, and a fourth total that counts the breaks in the data.
    """

    _last_sample: Array | None = None
    _reported: tuple[float, Array] | None = None  # the time up to which `advance` has read, and the totals then

    def reading(self, timestamp: float) -> None:
        """Return nothing, because frames carry this sensor as part of their dead reckoning."""

    def over(self, start: float, end: float) -> Array | None:
        """Return the change in the three totals, or None if the samples do not cover the interval without a break."""
        if not self._covers(start, end):
            return None
        change = self._interpolate(end) - self._interpolate(start)
        return None if change[3] > 1e-9 else change[:3]

    def advance(self, start: float, end: float) -> Array | None:
        """Return the same as `over`, for one interval after another.

        Live, an interval's end is extrapolated. The next one makes up for that, so that such errors do not add up.
        """
        change, reported = self.over(start, end), self._reported
        if change is None:
            return None
        self._reported = end, self._interpolate(end)[:3]
        return self._reported[1] - reported[1] if reported and reported[0] == start else change

    def _value_to_store(self, timestamp: float, sample: Array) -> Array:
        totals = np.zeros(4)
        if self._last_sample is not None:
            increment = self._increment(self._last_sample, sample, timestamp - self._times[-1])
            totals = self._values[-1] + ([0, 0, 0, 1] if increment is None else [*increment, 0])
        self._last_sample = sample
        return totals

    @abstractmethod
    def _increment(self, before: Array, after: Array, elapsed_s: float) -> Array | None:
        """Return the motion between two successive samples, or None if there is a break between them."""
