"""When the whole map is adjusted, and how that adjustment gives way to a waiting keyframe."""

import numpy as np

from ptam_robot.geometry.poses import log
from ptam_robot.graph.bundle.adjustment import Solver, adjust_keyframes
from ptam_robot.graph.bundle.joint import Graph
from ptam_robot.graph.bundle.problem import Interrupt, never_interrupt
from ptam_robot.map.draft import Draft
from ptam_robot.mapping.refinement.priors import CalibrationPriors

# Adjusting everything each time that the map has grown by this factor keeps the mean cost of a keyframe flat.
_GROWTH_RATIO = 1.5
# It is turns that show the lens. So while that is free, the same goes for the camera's total turn, with a margin.
_TURN_GROWTH_RATIO = 1.4
_TURN_MARGIN_RAD = np.radians(5)


class GlobalAdjustment:
    """Keeps count of the steps taken, so that an adjustment that was cut short goes on after a later keyframe."""

    def __init__(self, draft: Draft, solver: Solver, priors: CalibrationPriors) -> None:
        self._draft = draft
        self._solver = solver
        self._priors = priors
        self._due_at_keyframes = _GROWTH_RATIO * len(draft.keyframes)
        self._turn_rad = 0.0
        self._due_at_turn_rad = _TURN_MARGIN_RAD if priors.frees_lens else np.inf
        self._steps_taken = 0
        self._finished: Graph | None = None

    @property
    def due(self) -> bool:
        return len(self._draft.keyframes) >= self._due_at_keyframes or self._turn_rad >= self._due_at_turn_rad

    def add_step(self, before: int, after: int) -> None:
        """Count the turn between two successive keyframes."""
        self._turn_rad += float(np.linalg.norm(log(self._draft.relative_pose(before, after))[3:]))

    def request(self) -> None:
        """Make a whole adjustment due, from its first step."""
        self._due_at_keyframes = 0
        self._steps_taken = 0

    def take_finished(self) -> Graph | None:
        """Return the graph of the last run, unless that was cut short. It is large, so it is kept no longer."""
        finished, self._finished = self._finished, None
        return finished

    def run(self, iterations: int, interrupted: Interrupt = never_interrupt, final: bool = False) -> bool:
        """Take the steps that remain of `iterations`, or as many of them as come before an interruption.

        Return whether the calibration's priors have changed, which calls for another adjustment.
        """
        count = len(self._draft.keyframes)
        cut_short = False

        def after_step() -> bool:
            nonlocal cut_short
            self._steps_taken += 1
            cut_short = interrupted() and self._steps_taken < iterations
            return cut_short

        remaining = max(iterations - self._steps_taken, 1)
        sigmas = self._priors.for_map(self._draft, final)
        adjusted = adjust_keyframes(
            self._draft, np.arange(count), self._solver, remaining, after_step, sigmas, not final
        )
        self._finished = None if cut_short else adjusted
        if not cut_short:
            self._due_at_keyframes = _GROWTH_RATIO * count
            if self._priors.frees_lens:
                self._due_at_turn_rad = _TURN_GROWTH_RATIO * self._turn_rad + _TURN_MARGIN_RAD
            self._steps_taken = 0
        return not cut_short and adjusted is not None and self._priors.learn(adjusted)
