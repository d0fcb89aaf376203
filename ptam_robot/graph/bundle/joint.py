"""Minimise the cost of the images and of all other factors together, by Levenberg-Marquardt."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry import shutter
from ptam_robot.geometry.lenses import convert_each
from ptam_robot.graph.bundle import schur
from ptam_robot.graph.bundle.blocks import Blocks, Free
from ptam_robot.graph.bundle.lens_jacobians import LENS_COLUMNS, lens_jacobians, nearby_lenses
from ptam_robot.graph.bundle.problem import Interrupt, Problem, Terms, image_cost, never_interrupt
from ptam_robot.graph.bundle.sparse_blocks import Sparsity, selected_inverse
from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.variables import LENS, RIG, SHAKE, Values, Variable
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import radial_unit

# The adjustment has converged once a step lowers the cost by no more than this share of it.
_CONVERGED_SHARE = 1e-4
# So it has once the gains shrink this fast and are below this chi², for then less than a deviation is left to go.
# That does not hold with the calibration free, which may begin to creep along a valley only after the first steps.
_FAST_GAIN_RATIO = 0.2
_SMALL_GAIN_CHI2 = 1.0
# A step that raises the cost by more than this share has overshot.
_OVERSHOOT_SHARE = 0.01
# The map is usually near its optimum, so the first step is almost a pure Gauss-Newton step.
_INITIAL_DAMPING = 1e-7
# The damping never falls below this, so that a few rejected steps can raise it to where it has an effect.
_MIN_DAMPING = 1e-9
# Damping counts as information, so the marginals take only enough to keep the factorisation from failing.
_MARGINAL_DAMPING = 1e-12
# The damping falls after an accepted step. It rises faster after a rejected one, because iterations are few.
_DAMPING_FALL_RATIO = 10
_DAMPING_RISE_RATIO = 100


class RigMarginal(NamedTuple):
    """What one linearisation says of the calibration's offsets, with all else marginalised."""

    mean: Array
    weight: Array  # the square root of the information


class _Evaluated(NamedTuple):
    table: Factors
    linearised: Linearised
    errors: Array  # the lengths of the residuals

    @staticmethod
    def of(table: Factors, values: Values) -> "_Evaluated":
        linearised = table.linearise(values)
        return _Evaluated(table, linearised, np.sqrt((linearised.residuals**2).sum(axis=1)))


@dataclass(frozen=True, eq=False)
class Graph:
    """The part of a map's graph that one adjustment solves, at one estimate."""

    problem: Problem  # the images' part
    factors: Sequence[Factors]
    values: Values
    blocks: Blocks
    lenses: Array  # of the problem's keyframes
    rig_marginal: RigMarginal | None = None  # at the last step that had no damping to speak of

    @staticmethod
    def of(
        problem: Problem,
        keyframes: Array,
        factors: Sequence[Factors],
        values: Values,
        free: Mapping[Variable, Free],
        lenses: Array,
    ) -> "Graph":
        """Put a graph together. `keyframes` has the map's number for each of the problem's, in rising order."""
        return Graph(problem, factors, values, Blocks(keyframes, problem.free, free, factors), lenses)

    @cached_property
    def cost(self) -> float:
        """Twice the robust cost, which is a χ² as long as there are no outliers."""
        robust = sum(table.loss.costs(errors).sum() for table, _, errors in self._evaluated)
        return image_cost(self.problem) + float(robust + (self._priors.residuals**2).sum())

    @cached_property
    def terms(self) -> Terms:
        """All but the images, with the weights that make a least-squares step follow the robust cost."""
        return self._stacked(self.blocks, self._evaluated)

    def stepped(self, sparsity: Sparsity, damping: float) -> "Graph | None":
        """Return the graph after one damped step, or None if the step has failed."""
        layout = self.blocks.layout
        poses, xy_rho, steps, root = schur.step(self.problem, layout, self._by_lens, self.terms, sparsity, damping)
        if not (np.isfinite(steps).all() and np.abs(steps[-len(RIG) :]).max() < 1):
            return None
        changes = self.blocks.changes(steps)
        shakes = np.zeros((len(poses), 6))
        if SHAKE in changes:
            shakes[layout.shake >= 0] = changes.pop(SHAKE)[1]
        graph = replace(self, values=self.values.moved(changes)).with_problem(
            self.problem._replace(T_keyframe_world=poses, xy_rho=xy_rho)
        )
        if self.blocks.rig_sigmas.any() and damping <= _INITIAL_DAMPING:  # More damping would count as information.
            weight = schur.calibration_root(sparsity, root)
            graph = replace(graph, rig_marginal=RigMarginal(graph.values.calibrated.offsets, weight))
        return graph._through_new_lenses(shakes) if len(self._by_lens) else graph

    def pose_marginals(self, more: Factors) -> Array:
        """Return the covariance of each keyframe's twist in the world's axes, with `more` factors in the graph.

        It is zero for a fixed keyframe.
        """
        problem, keyframes = self.problem, self.blocks.keyframes
        blocks = Blocks(keyframes, problem.free, self.blocks.free, [*self.factors, more])
        layout, terms = blocks.layout, self._stacked(blocks, [*self._evaluated, _Evaluated.of(more, self.values)])
        sparsity = schur.sparsity_for(problem, layout, terms)
        root = schur.step(problem, layout, self._by_lens, terms, sparsity, _MARGINAL_DAMPING)[3]
        marginals, rows = np.zeros((len(keyframes), 6, 6)), sparsity.row[: len(keyframes)]
        marginals[rows >= 0] = selected_inverse(sparsity, root)[sparsity.start[rows[rows >= 0]], :, :6]
        return marginals

    def with_problem(self, problem: Problem) -> "Graph":
        """Return the graph with other estimates of the same poses and points."""
        T_keyframe_world = self.values.T_keyframe_world.copy()
        T_keyframe_world[self.blocks.keyframes] = problem.T_keyframe_world
        return replace(self, problem=problem, values=replace(self.values, T_keyframe_world=T_keyframe_world))

    def _through_new_lenses(self, shakes: Array) -> "Graph":
        """Return the graph with the rays that the same pixels have through its calibration, and with more shake."""
        problem = self.problem
        lenses = shutter.with_more_shake(shutter.with_calibration(self.lenses, self.values.calibrated.lens), shakes)
        lenses[self.lenses[:, shutter.ROWS] == 0] = 0
        changed = (lenses != self.lenses).any(axis=1)[problem.keyframe] & ~(problem.right | problem.depth)
        own = np.where(changed, problem.keyframe, -1)
        ray, weight = convert_each(self.lenses, lenses, own, problem.ray, problem.weight)
        return replace(self, problem=problem._replace(ray=ray, weight=weight), lenses=lenses)

    @cached_property
    def _evaluated(self) -> list[_Evaluated]:
        return [_Evaluated.of(table, self.values) for table in self.factors]

    def _stacked(self, blocks: Blocks, evaluated: Sequence[_Evaluated]) -> Terms:
        roots = [np.sqrt(table.loss.weights(errors)) for table, _, errors in evaluated]
        linearised = [linearised for _, linearised, _ in evaluated]
        return blocks.terms([*linearised, self._priors], [*roots, np.ones(len(self._priors.residuals))])

    @cached_property
    def _priors(self) -> Linearised:
        return self.blocks.priors(list(self._offsets()))

    def _offsets(self) -> Iterator[Array]:
        for key in self.blocks.free_keys:
            if key.variable is SHAKE:  # A keyframe's shake is a part of its lens.
                yield self.lenses[self.blocks.layout.shake >= 0, shutter.SHAKE : shutter.ROLLING]
            else:
                yield self.values.vector(key)

    @cached_property
    def _by_lens(self) -> Array:
        if LENS not in self.blocks.free and SHAKE not in self.blocks.free:
            return np.zeros((0, 2, LENS_COLUMNS))
        calibration = self.values.calibrated
        nearby = nearby_lenses(calibration.lens, radial_unit(calibration.rig.camera))
        return lens_jacobians(self.problem, self.lenses, nearby)


def minimise(graph: Graph, iterations: int, interrupted: Interrupt = never_interrupt) -> Graph:
    """Return the graph with its variables adjusted. `interrupted` is asked after each step until convergence."""
    damping, last_gain = _INITIAL_DAMPING, 0.0
    sparsity = schur.sparsity_for(graph.problem, graph.blocks.layout, graph.terms)
    holds_rig = not graph.blocks.rig_sigmas.any()
    for _ in range(iterations):
        trial = graph.stepped(sparsity, damping)
        if trial and not holds_rig and trial.cost > (1 + _OVERSHOOT_SHARE) * graph.cost:
            # A large change of the rig bends the map along a curved valley, which a straight step leaves. The next
            # step comes back to it.
            graph = replace(graph, rig_marginal=trial.rig_marginal)
            trial = trial.stepped(sparsity, damping)
        gain = graph.cost - trial.cost if trial else -math.inf
        if trial and gain >= 0:
            graph, damping = trial, max(damping / _DAMPING_FALL_RATIO, _MIN_DAMPING)
        else:
            damping *= _DAMPING_RISE_RATIO
            if trial and trial.rig_marginal and not graph.rig_marginal:
                graph = replace(graph, rig_marginal=trial.rig_marginal)
        settling = holds_rig and 0 <= gain < min(_SMALL_GAIN_CHI2, _FAST_GAIN_RATIO * last_gain)
        if settling or abs(gain) <= _CONVERGED_SHARE * graph.cost or interrupted():
            break
        last_gain = gain
    return graph
