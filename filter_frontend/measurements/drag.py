"""Notice that landmarks drag the filter away from a travel which the floor's image has measured or confirmed.

In a plain view, a person who walks ahead may carry most of the landmarks. Those agree with each other, so the tests
for outliers side with them. But the floor does not slip, so its travel can decide which matches are the outliers.
"""

import math

import numpy as np

from filter_frontend.measurements.constraints import FrameConstraints
from filter_frontend.measurements.motion_updates import DeadReckoningUpdate, LinearisedMotion
from filter_frontend.state.vector import State
from ptam_robot.measure.sources.base import FramePair

# The state is dragged if it is this many deviations from the travel, in one step or summed over about this long.
# Errors of timing cancel in the sum, while a steady pull adds up.
_DRAGGED_SIGMAS = 2.0
_MEMORY_S = 0.5
# With this share of its deviation, the travel leaves the pose too little freedom to follow something that moves.
_HELD_SIGMA_SHARE = 0.2


class _Travel(DeadReckoningUpdate):
    """The translation of the odometry alone, with a share of its deviation."""

    def __init__(self, sigma_share: float) -> None:
        self._sigma_share = sigma_share

    def linearise(self, pair: FramePair, blind: bool) -> LinearisedMotion | None:
        if (measured := super().linearise(pair, blind)) is None:
            return None
        return LinearisedMotion(measured.innovation[:3], measured.jacobian[:3], self._sigma_share * measured.sigma[:3])


def _travel_of(constraints: FrameConstraints, sigma_share: float) -> FrameConstraints:
    return constraints._replace(constraints=[_Travel(sigma_share)])


class DragCheck:
    """Remembers how far one filter's recent steps have differed from the travel."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._summed = np.zeros(3)  # It is scaled so that independent errors give it a deviation of one.

    def is_dragged(self, constraints: FrameConstraints) -> bool:
        """Judge the step that the update with the image has left in the state. Call this once for each step."""
        kept = math.exp(-(constraints.after.timestamp - constraints.before.timestamp) / _MEMORY_S)
        self._summed = kept * self._summed
        if not constraints.motion.floor_seen:
            return False
        misfit = _travel_of(constraints, 1.0).misfits(self._state)
        if len(misfit) == 0:
            return False
        summed = self._summed + math.sqrt(1 - kept**2) * misfit
        if np.abs([misfit, summed]).max() > _DRAGGED_SIGMAS:
            return True  # The step is made again, so it adds nothing to the sum.
        self._summed = summed
        return False

    def hold_travel(self, constraints: FrameConstraints) -> None:
        """Update the state with the travel so firmly that matches which contradict it become outliers."""
        _travel_of(constraints, _HELD_SIGMA_SHARE).apply(self._state)
