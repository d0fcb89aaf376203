"""What a sensor that delivers timestamped samples must offer, and the buffer that all such sensors share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ptam_robot.kernels.arrays import Array, Matrix, Vector
from ptam_robot.kernels.compiled import inner, short_kernel
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError

# Between two samples that are further apart than this, a robot may have done anything.
MAX_GAP_S = 0.6
# Live, an image may be newer than the newest sample, so the samples are extended this far past their ends.
_MAX_EXTRAPOLATION_S = 0.15
# A sensor that measures motion is compared with the camera under offsets of its clock up to this.
MAX_CLOCK_ERROR_S = 5.0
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

    lead_s: ClassVar[float] = 0.0  # how far past a frame its samples may be of use, as its clock may be ahead

    def __init__(self, rig: Rig) -> None:
        self.offset_s = self.time_offset_s(rig)
        self._table, self._count = np.empty((0, 0)), 0  # The first rows are in use, each a time and what is stored.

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
        return self._count == 0

    @property
    def samples(self) -> Array:
        """The rows that are still kept."""
        return self._table[: self._count]

    def check(self, timestamp: float, values: Sequence[float]) -> None:
        """Refuse a sample that is not all finite numbers."""
        if not all(map(math.isfinite, (timestamp, *values))):
            raise InputError(f"the {self.name} sample at {timestamp} is {list(values)}; give finite numbers")

    def add(self, timestamp: float, values: Sequence[float]) -> None:
        """Take a sample that is stamped on the sensor's own clock. A bad one is refused and changes nothing."""
        self.check(timestamp, values)
        timestamp = timestamp - self.offset_s
        if self._count and timestamp <= self.samples[-1, 0]:
            raise StaleStampError.of(self.name, timestamp, self.samples[-1, 0])
        row = timestamp, *self._value_to_store(timestamp, np.array(values, float))
        if self._count == len(self._table):
            # Frames may keep views of the old table, so its rows stay where they are.
            kept = self._table[-KEPT_SAMPLES:].reshape(-1, len(row))
            self._table, self._count = np.concatenate([kept, np.empty((KEPT_SAMPLES, len(row)))]), len(kept)
        self._table[self._count] = row
        self._count += 1

    def reading(self, timestamp: float) -> Array | None:
        """Return what a frame of this time carries in `Frame.readings`, or None if no samples are near it."""
        if not self._covers(timestamp, timestamp):
            return None
        later = _next_sample(self.samples, float(timestamp))
        return self._interpolate(timestamp) if self._table[later, 0] - self._table[later - 1, 0] <= MAX_GAP_S else None

    def _value_to_store(self, timestamp: float, sample: Array) -> Array:
        return sample

    def _covers(self, start: float, end: float) -> bool:
        if self._count < 2:
            return False
        first, last = self._table[0, 0], self._table[self._count - 1, 0]
        return bool(start >= first - _MAX_EXTRAPOLATION_S and end <= last + _MAX_EXTRAPOLATION_S)

    def _interpolate(self, time: float) -> Array:
        return _interpolated(self.samples, float(time))


class IntegratingSensor(Sensor, ABC):
    """A sensor whose samples add up to a motion in three axes, which the odometer reads over any interval.

    It stores running totals of the three increments, and a fourth total that counts the breaks in the data.
    """

    lead_s = MAX_CLOCK_ERROR_S
    _last_sample: Array | None = None
    _reported: tuple[float, Array] | None = None  # the time up to which `advance` has read, and the totals then

    def reading(self, timestamp: float) -> None:
        """Return nothing, because frames carry this sensor as part of their dead reckoning."""

    def over_each(self, starts: Array, ends: Array) -> Array:
        """Return a row for each total with its change over each of these intervals.

        It is NaN where the samples do not cover the interval without a break.
        """
        return _changes(self.samples, starts, ends)

    def advance(self, start: float, end: float, offset_s: float) -> Array | None:
        """Return the change in the totals over one interval after another, or None if it has a break or no samples.

        Live, an interval's end is extrapolated. The next one makes up for that, so that such errors do not add up.
        """
        start, end, reported = start + offset_s, end + offset_s, self._reported
        if not self._covers(start, end):
            return None
        first, last = self._interpolate(start), self._interpolate(end)
        if last[3] - first[3] > 1e-9:
            return None
        self._reported = end, last[:3]
        return last[:3] - (reported[1] if reported and reported[0] == start else first[:3])

    def _value_to_store(self, timestamp: float, sample: Array) -> Array:
        totals = np.zeros(4)
        if self._last_sample is not None:
            increment = self._increment(self._last_sample, sample, timestamp - self.samples[-1, 0])
            totals = self.samples[-1, 1:] + ([0, 0, 0, 1] if increment is None else [*increment, 0])
        self._last_sample = sample
        return totals

    @abstractmethod
    def _increment(self, before: Array, after: Array, elapsed_s: float) -> Array | None:
        """Return the motion between two successive samples, or None if there is a break between them."""


@short_kernel
def _next_sample(samples: Matrix, time: float) -> int:
    """Return the index of the later of the two samples that a value at this time is interpolated from."""
    low, high = 1, len(samples) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if samples[middle, 0] <= time else (low, middle)
    return low


@short_kernel
def _interpolated(samples: Matrix, time: float) -> Vector:
    values, later = np.empty(samples.shape[1] - 1), _next_sample(samples, time)
    for n in range(len(values)):
        values[n] = _value_at(samples, later, time, n + 1)
    return values


@inner
def _value_at(samples: Matrix, later: int, time: float, column: int) -> float:
    share = (time - samples[later - 1, 0]) / (samples[later, 0] - samples[later - 1, 0])
    return samples[later - 1, column] + share * (samples[later, column] - samples[later - 1, column])


@short_kernel
def _changes(totals: Matrix, starts: Vector, ends: Vector) -> Matrix:
    changes = np.full((3, len(starts)), np.nan)
    for n in range(len(starts) if len(totals) > 1 else 0):
        start, end = starts[n], ends[n]
        # The newest sample may be a little older than the frame, and then its rate stands in.
        if totals[0, 0] <= start and end <= totals[-1, 0] + _MAX_EXTRAPOLATION_S:
            first, last = _next_sample(totals, start), _next_sample(totals, end)
            if _value_at(totals, last, end, 4) - _value_at(totals, first, start, 4) < 1e-9:
                for axis in range(3):
                    changes[axis, n] = _value_at(totals, last, end, axis + 1) - _value_at(
                        totals, first, start, axis + 1
                    )
    return changes
