"""Each point's probability of not standing still, as one tracker has seen it."""

import math

import numpy as np

from ptam_robot.kernels.arrays import Array

# Points that contradict the sensors, while the rest of the view agrees with those, move with this probability. They
# may also be on a pattern that repeats, so it takes a second time to leave them out.
_MOVING_PROBABILITY = 0.4
# People stop and walk on, so the probability fades over this time, and is dropped below the second figure.
_MEMORY_S = 1.0
_MIN_PROBABILITY = 0.05


class MovingPoints:
    """It keeps only the points that have ever been in doubt."""

    def __init__(self) -> None:
        self._ids = np.zeros(0, np.int64)
        self._probability = np.zeros(0)

    def advance(self, elapsed_s: float) -> Array:
        """Begin a frame, and return the ids of the points that more likely move than not."""
        if len(self._ids) == 0:
            return self._ids
        probability = self._probability * math.exp(-elapsed_s / _MEMORY_S)
        kept = probability > _MIN_PROBABILITY
        self._ids, self._probability = self._ids[kept], probability[kept]
        return self._ids[self._probability > 0.5]

    def contradicted(self, ids: Array) -> None:
        """Take points that were left out of a fix which then agreed with the sensors."""
        known, self._ids = self._ids, np.union1d(self._ids, ids)
        still = np.ones(len(self._ids))
        still[self._ids.searchsorted(known)] = 1 - self._probability
        still[self._ids.searchsorted(ids)] *= 1 - _MOVING_PROBABILITY
        self._probability = 1 - still
