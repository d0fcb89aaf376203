"""The discrete variables of a sensor that measures motion: its signs, its clock's offset, and its switch.

Gauss-Newton cannot find these, so a histogram filter holds the probability of every combination. Its measurement is the
robot's motion over a short window, as the camera has seen it. A sensor whose switch is open errs by an unknown amount
that changes slowly, as a wheel does that spins or is dead. So a steady error is a fault, and only motion that starts
and stops with the camera's is evidence of a sign or of a clock.
"""

from itertools import product

import numpy as np

from ptam_robot.kernels.arrays import Array, Flags, Matrices
from ptam_robot.kernels.compiled import inner, short_kernel
from ptam_robot.sensors.base import MAX_CLOCK_ERROR_S

_OFFSET_STEP_S = 0.02
OFFSETS_S = _OFFSET_STEP_S * np.arange(
    -round(MAX_CLOCK_ERROR_S / _OFFSET_STEP_S), round(MAX_CLOCK_ERROR_S / _OFFSET_STEP_S) + 1
)
# Each combination of signs is a row, in which 1 marks an axis that is reversed.
_REVERSED = np.array(list(product((0, 1), repeat=3)))
_CLOSED, _OPEN = range(2)

# At first, a rig is wrong about a sign or about the clock with these probabilities. A wrong clock is mostly a latency.
_WRONG_SIGN_PROBABILITY = 0.005
_WRONG_CLOCK_PROBABILITY = 0.2
_LATENCY_S = 0.3
# From one window to the next a fault begins or ends, and the clock steps, with these probabilities. A step leaves a
# gap in the stamps, so it is far likelier where there is one.
_FAULT_PROBABILITY = 1e-3
_RECOVERY_PROBABILITY = 0.05
_STEP_PROBABILITY = 1e-6
_STEP_IN_GAP_PROBABILITY = 0.02
# A sensor that is at fault predicts less sharply, so even where it fits, it is only this likely against a sound one.
_FAULT_LIKELIHOOD = 0.8
# An offset for which there are no samples yet keeps this share of its probability.
_UNTESTED_LIKELIHOOD = 0.9
# The errors follow Student's t distribution with this many degrees of freedom.
_DEGREES_OF_FREEDOM = 5
# No state becomes impossible, since a cable may be plugged in the other way while the robot is switched on.
_MIN_PROBABILITY = 1e-15
# Offsets within this of the likeliest count as the same one.
_SAME_OFFSET_S = 0.07


class Health:
    """The attributes are the likeliest state."""

    def __init__(self) -> None:
        offsets = np.exp(-np.abs(OFFSETS_S) / _LATENCY_S)
        offsets = _WRONG_CLOCK_PROBABILITY * offsets / offsets.sum() + (1 - _WRONG_CLOCK_PROBABILITY) * (OFFSETS_S == 0)
        signs = _WRONG_SIGN_PROBABILITY ** _REVERSED.sum(axis=1)
        self._probabilities = np.multiply.outer([1, _FAULT_PROBABILITY], np.outer(signs, offsets))
        self._errors = np.zeros((2, 3, len(OFFSETS_S)))  # of the last window, by sign, axis and offset
        self.is_sound = True
        """Whether the switch is closed."""
        self.signs = np.ones(3)
        self.offset_index = len(OFFSETS_S) // 2

    @property
    def offset_s(self) -> float:
        """How much later than the rig says the sensor stamps a moment."""
        return float(OFFSETS_S[self.offset_index])

    @property
    def certainty(self) -> float:
        """The probability that the sensor is sound, with these signs on the axes that are reversed, and this offset."""
        alike = ((self.signs < 0) <= _REVERSED).all(axis=1)
        return float(self._probabilities[_CLOSED, alike][:, np.abs(OFFSETS_S - self.offset_s) < _SAME_OFFSET_S].sum())

    def update(self, seen: Array, sigmas: Array, sensed: Array) -> None:
        """Take the camera's motion over one more window, with a deviation for each axis.

        `sensed` has the sensor's motion along each axis under each of the `OFFSETS_S`, and NaN where it has none.
        """
        tested = ~np.isnan(sensed[0])
        if not tested.any():
            return
        errors = np.where(tested, np.multiply.outer([1, -1], sensed) - seen[:, None], self._errors)
        misfits, drifts = errors / sigmas[:, None], (errors - self._errors) / sigmas[:, None]
        after = _updated(self._probabilities, misfits, drifts, tested, not tested[self.offset_index])
        self._probabilities, self._errors = np.maximum(after / after.sum(), _MIN_PROBABILITY), errors
        self._choose()

    def _choose(self) -> None:
        either = self._probabilities.sum(axis=0)
        signs, offset = np.unravel_index(either.argmax(), either.shape)
        self.signs, self.offset_index = 1.0 - 2 * _REVERSED[signs], int(offset)
        closed, opened = self._probabilities[:, signs, offset]
        self.is_sound = bool(closed > opened)


@inner
def _likelihood(errors: Matrices, signs: int, offset: int) -> float:
    """Return the likelihood of one combination of signs and offset, from the errors by sign, axis and offset."""
    spread = 1.0
    for axis in range(3):
        spread *= 1 + errors[_REVERSED[signs, axis], axis, offset] ** 2 / _DEGREES_OF_FREEDOM
    return 1 / (spread * spread * spread)  # The power is half of one more than the degrees of freedom.


@short_kernel
def _updated(before: Matrices, misfits: Matrices, drifts: Matrices, tested: Flags, in_gap: bool) -> Matrices:
    """Predict and update the probabilities, up to a factor. `in_gap` says that the clock may have stepped."""
    after, predicted, updated = np.empty(before.shape), 0.0, 0.0
    step_probability = _STEP_IN_GAP_PROBABILITY if in_gap else _STEP_PROBABILITY
    for signs in range(len(_REVERSED)):
        mean = 0.0
        for offset in range(len(tested)):
            mean += (before[_CLOSED, signs, offset] + _RECOVERY_PROBABILITY * before[_OPEN, signs, offset]) / len(
                tested
            )
        for offset in range(len(tested)):
            recovered = _RECOVERY_PROBABILITY * before[_OPEN, signs, offset]
            closed, opened = before[_CLOSED, signs, offset] + recovered, before[_OPEN, signs, offset] - recovered
            closed += step_probability * (mean - closed)
            if tested[offset]:
                predicted += closed + opened
                opened = _FAULT_LIKELIHOOD * opened * _likelihood(drifts, signs, offset) + _FAULT_PROBABILITY * closed
                closed *= _likelihood(misfits, signs, offset)
                updated += closed + opened
            after[_CLOSED, signs, offset], after[_OPEN, signs, offset] = closed, opened
    # The offsets that the window has tested share out among them only what probability they had.
    untested = 1.0 if in_gap else _UNTESTED_LIKELIHOOD
    for switch, signs, offset in np.ndindex(after.shape):
        after[switch, signs, offset] *= predicted / updated if tested[offset] else untested
    return after
