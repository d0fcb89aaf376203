"""The one place where the unit of a column of timestamps is inferred."""

import logging

import numpy as np

from ptam_robot.kernels.arrays import Array

_UNITS_PER_SECOND = (1.0, 1e3, 1e6, 1e9)
# Timestamps that count from 1970 are expected between the years 1989 and 2103, a range that only one unit can fit.
_MIN_DATE_S = 6e8
_MAX_DATE_S = 4.2e9
# A date is believed only with a median step below these. Otherwise nanoseconds from zero could pass for a date.
_MAX_DATED_STEP_S = 30
_MAX_SPARSE_DATED_STEP_S = 1e3
# The step of a camera or a sensor lies between a thousandth of this and this, which tells neighbouring units apart.
_MAX_STEP_S = 4.0
# A sparse series may have longer steps, but only if it has fractions, since whole numbers suggest a smaller unit.
_MAX_SPARSE_STEP_S = 30
# No sensor samples more quickly than this, whatever a header says.
_MIN_STATED_STEP_S = 1e-4

# Wheels and gyros are taken to sample at between 0.5 Hz and 5 kHz.
_MIN_SENSOR_STEP_S = 2e-4
_MAX_SENSOR_STEP_S = 2
# A sensor overlaps the images if it has this many samples, enough for one interval, within this margin of their span.
_MIN_OVERLAP_SAMPLES = 2
_OVERLAP_MARGIN_S = 1
# Read in too small a unit, any clock shrinks to an instant near zero, where a recording may well begin. So a conversion
# is rejected if the images then last more than this many times as long as the samples.
_MAX_DURATION_RATIO = 4


def in_seconds(times: Array, sparse: bool = False) -> Array:
    """Convert timestamps in seconds, milliseconds, microseconds or nanoseconds to seconds.

    If they count from 1970, the unit is the one that gives a recent date. Otherwise it is the largest that makes their
    median step short enough. A `sparse` series, such as one of keyframes, may have steps of many seconds.
    """
    if len(times) == 0:
        return times
    steps = np.diff(np.unique(times))
    step = np.median(steps) if len(steps) else 0.0
    middle = np.median(times)
    max_dated_step_s = _MAX_SPARSE_DATED_STEP_S if sparse else _MAX_DATED_STEP_S
    for per_second in _UNITS_PER_SECOND:
        if _MIN_DATE_S < middle / per_second < _MAX_DATE_S and step / per_second < max_dated_step_s:
            return _to_seconds(times, per_second)
    max_step_s = _MAX_SPARSE_STEP_S if sparse and (times != times.round()).any() else _MAX_STEP_S
    fitting = (per_second for per_second in _UNITS_PER_SECOND if step / per_second <= max_step_s)
    return _to_seconds(times, next(fitting, _UNITS_PER_SECOND[-1]))


def in_stated_unit(times: Array, unit_s: float | None, file: object) -> Array | None:
    """Convert timestamps to seconds by the unit that their header states, or return None if it states none.

    People convert a column and keep its header. So a unit that gives an absurd rate is ignored, with a warning.
    """
    if unit_s is None:
        return None
    seconds = _to_seconds(times, round(1 / unit_s))
    steps = np.diff(np.unique(times * unit_s))
    if len(steps) == 0 or _MIN_STATED_STEP_S <= np.median(steps) <= _MAX_SPARSE_DATED_STEP_S:
        return seconds
    logging.getLogger("ptam_robot").warning(
        "%s: in the unit that its header states, its rows would be %.3g s apart, so the unit is inferred instead",
        file,
        np.median(steps),
    )
    return None


def to_image_clock(times: Array, start: float, end: float) -> Array | None:
    """Convert a sensor's timestamps to seconds on the clock of images that run from `start` to `end`.

    The unit must put some samples within that span, at a plausible rate. Return None if no unit does.
    """
    for seconds in (in_seconds(times), *(_to_seconds(times, per_second) for per_second in _UNITS_PER_SECOND)):
        during = seconds[(seconds >= start - _OVERLAP_MARGIN_S) & (seconds <= end + _OVERLAP_MARGIN_S)]
        shrunk = seconds[-1] != times[-1] and np.ptp(seconds) < (end - start) / _MAX_DURATION_RATIO
        if (
            len(during) >= _MIN_OVERLAP_SAMPLES
            and not shrunk
            and _MIN_SENSOR_STEP_S <= np.median(np.diff(seconds)) <= _MAX_SENSOR_STEP_S
        ):
            return seconds
    return None


def _to_seconds(times: Array, per_second: float) -> Array:
    """Convert to seconds, rounded to the microsecond so that every unit gives the very same numbers."""
    return times if per_second == 1 else np.round(times / (per_second / 1e6)) / 1e6
