"""Wheel and gyro samples at their own rates, read out over any interval."""

import math
from bisect import bisect_right

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

_LONGEST_GAP_S = 0.6
_EXTRAPOLATION_S = 0.15  # live, an image may be newer than the newest sample
_KEPT = 20_000


class _Stream:
    """Running totals of increments, and of the breaks across which they mean nothing."""

    name = ""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._totals: list[Array] = []
        self._last: Array | None = None

    @property
    def empty(self) -> bool:
        return not self._times

    def add(self, timestamp: float, values: tuple[float, float, float]) -> None:
        sample = np.array(values, float)
        if not (np.isfinite(sample).all() and math.isfinite(timestamp)):
            raise InputError(f"the {self.name} sample at {timestamp} is {list(values)}; give finite numbers")
        if self._times and timestamp <= self._times[-1]:
            raise InputError(
                f"{self.name} timestamp {timestamp} does not follow {self._times[-1]}; give seconds that rise"
            )
        total = np.zeros(4)
        if self._last is not None:
            elapsed = timestamp - self._times[-1]
            step = self._step(self._last, sample, elapsed)
            total = self._totals[-1] + ([0, 0, 0, 1] if step is None else [*step, 0])
        self._times.append(float(timestamp))
        self._totals.append(total)
        self._last = sample
        if len(self._times) > 2 * _KEPT:
            del self._times[:_KEPT], self._totals[:_KEPT]

    def over(self, start: float, end: float) -> Array | None:
        """The three totals' change, or None where the samples do not cover the interval."""
        times = self._times
        if len(times) < 2 or start < times[0] - _EXTRAPOLATION_S or end > times[-1] + _EXTRAPOLATION_S:
            return None
        change = self._at(end) - self._at(start)
        return None if change[3] > 1e-9 else change[:3]

    def _at(self, time: float) -> Array:
        after = min(max(bisect_right(self._times, time), 1), len(self._times) - 1)
        (t0, t1), (before, later) = self._times[after - 1 : after + 1], self._totals[after - 1 : after + 1]
        return before + (time - t0) / (t1 - t0) * (later - before)

    def _step(self, before: Array, after: Array, elapsed_s: float) -> Array | None:
        raise NotImplementedError


class WheelStream(_Stream):
    """Totals of travel ahead, travel to the left, and turn."""

    name = "odometry"
    _rate: Array | None = None

    def _step(self, before: Array, after: Array, elapsed_s: float) -> Array | None:
        (dx, dy), turn = (after - before)[:2], (after[2] - before[2] + math.pi) % math.tau - math.pi
        c, s = math.cos(before[2] + turn / 2), math.sin(before[2] + turn / 2)
        step = np.array([c * dx + s * dy, c * dy - s * dx, turn])
        if elapsed_s > _LONGEST_GAP_S:
            self._rate = None
            return None if step.any() else step  # some robots fall silent while they stand
        rate, span = self._rate, max(elapsed_s, 0.05)
        if (
            rate is not None
            and (np.abs(step) > np.array([0.08, 0.08, 0.2]) + 2 * np.abs(rate) * span + 5 * span**2).any()
        ):
            self._rate = None
            return None  # a reset or a correction: no robot speeds up like this
        self._rate = step / span
        return step


class GyroStream(_Stream):
    """Totals of the turn about each axis."""

    name = "gyro"

    def _step(self, before: Array, after: Array, elapsed_s: float) -> Array | None:
        return (before + after) / 2 * elapsed_s if elapsed_s <= _LONGEST_GAP_S / 2 else None
