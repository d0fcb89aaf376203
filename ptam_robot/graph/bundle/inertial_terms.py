"""The IMU's part of the adjustment: its steps between keyframes, the walk of its biases, and their priors."""

from dataclasses import dataclass, replace

import numpy as np

from ptam_robot.graph.bundle.problem import Terms
from ptam_robot.graph.inertial.steps import BIAS_SIGMAS, SHARED_SIGMAS, InertialSteps
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import joined

# A jolt spoils a step by any amount, so the cost is Cauchy's, and halves the weight of residuals of this length.
_CAUCHY_SIGMAS = 4.0


def steps_touching(draft: Draft, free: Array) -> InertialSteps | None:
    """Return the steps of the map's chain that begin or end at one of these keyframes, or None if there are none."""
    if (chain := draft.inertial) is None:
        return None
    inside = np.isin(chain.keyframes, free)
    steps = np.flatnonzero(inside[:-1] | inside[1:])
    return InertialSteps.of(draft, chain, steps) if len(steps) else None


@dataclass(frozen=True, eq=False)
class InertialProblem:
    """Its blocks are the velocities of the steps' ends, then their biases, and then the shared block.

    An end outside the adjusted keyframes has its biases held. Its velocity is free, since holding that would impose
    its error on the new keyframes.
    """

    steps: InertialSteps
    keyframes: Array  # the problem's keyframe at each end
    adjusted: Array  # whether each end is among the keyframes to adjust
    whole: bool  # whether the whole chain is, which frees the shared block
    weights: Array

    @property
    def free(self) -> Array:
        """Which of its blocks may move."""
        return np.concatenate([np.ones(len(self.adjusted), bool), self.adjusted, [self.whole]])

    def cost(self, T_keyframe_world: Array) -> float:
        """Return twice the cost."""
        robust = _CAUCHY_SIGMAS**2 * np.log(_cauchy_ratios(self._residuals(T_keyframe_world))).sum()
        return float(robust + (self._priors(0).residuals ** 2).sum())

    def terms(self, T_keyframe_world: Array, first_block: int) -> Terms:
        """Return the linearised terms, given where its blocks begin among the adjustment's."""
        a, ends = self.steps.a, len(self.keyframes)
        own = first_block + np.column_stack([a, a + 1, ends + a, np.full(len(a), 2 * ends)])
        blocks = np.column_stack([self.keyframes[a], self.keyframes[a + 1], own])
        J = self.weights @ self.steps.jacobians(T_keyframe_world[self.keyframes])
        residuals = self._residuals(T_keyframe_world)
        root = _cauchy_ratios(residuals)[:, None] ** -0.5
        return joined([Terms(blocks, root * residuals, root[:, None] * J), widened(self._priors(first_block))])

    def stepped(self, change: Array) -> "InertialProblem":
        """Return the problem after this change of its blocks."""
        ends = len(self.keyframes)
        return replace(self, steps=self.steps.moved(change[:ends, :3], change[ends:-1], change[-1]))

    def _residuals(self, T_keyframe_world: Array) -> Array:
        return np.einsum("nij,nj->ni", self.weights, self.steps.residuals(T_keyframe_world[self.keyframes]))

    def _priors(self, first_block: int) -> Terms:
        """Return each step's walk of the biases, the prior on the chain's first biases, and that on what is shared."""
        steps, a, ends = self.steps, self.steps.a, len(self.keyframes)
        weights = np.vstack([1 / steps.walk_sigmas, (steps.rows[0] == 0) / BIAS_SIGMAS, 1 / SHARED_SIGMAS])
        values = np.vstack([steps.bias[a + 1] - steps.bias[a], steps.bias[0], steps.shared])
        blocks, J = np.full((len(weights), 3), -1), np.zeros((len(weights), 6, 18))
        blocks[:, 0], blocks[:-2, 1] = first_block + ends + np.append(a + 1, [0, ends]), first_block + ends + a
        J[:, :, :6] = weights[:, None] * np.eye(6)
        J[:-2, :, 6:12] = -J[:-2, :, :6]
        return Terms(blocks, weights * values, J)


def _cauchy_ratios(residuals: Array) -> Array:
    """Return the factor by which each step's variance grows."""
    return 1 + (residuals**2).sum(axis=1) / _CAUCHY_SIGMAS**2


def widened(terms: Terms) -> Terms:
    """Return terms of six residuals and three blocks in the IMU's shape, which has nine and six."""
    count = len(terms.blocks)
    wide = Terms(np.full((count, 6), -1), np.zeros((count, 9)), np.zeros((count, 9, 36)))
    wide.blocks[:, :3], wide.residuals[:, :6], wide.jacobians[:, :6, :18] = terms
    return wide
