"""Adjust poses and points together with the calibration, the shutter and the floor, by Levenberg-Marquardt.

The blocks of unknowns are, in order, the keyframes' poses, their shakes, the floor's planes, the IMU's blocks, the
lens and the mount.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ptam_robot.geometry.lenses import convert_each
from ptam_robot.geometry.poses import exp
from ptam_robot.geometry.shutter import LENS_LENGTH, ROLLING, ROWS, SHAKE, with_calibration, with_more_shake
from ptam_robot.graph.bundle import schur
from ptam_robot.graph.bundle.inertial_terms import InertialProblem, widened
from ptam_robot.graph.bundle.lens_jacobians import lens_jacobians, nearby_lenses
from ptam_robot.graph.bundle.problem import (
    Interrupt,
    Layout,
    Problem,
    Terms,
    cost,
    huber_cost,
    huber_weighted,
    never_interrupt,
)
from ptam_robot.graph.bundle.robot_terms import motion_terms, rest_residuals, rest_terms
from ptam_robot.graph.bundle.sparse_blocks import Sparsity
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import FOCAL, UNKNOWNS, Calibration, radial_unit
from ptam_robot.map.tables import joined

# The adjustment has converged once a step lowers the cost by no more than this share of it.
_CONVERGED_SHARE = 1e-4
# So it has once the gains shrink this fast and are below this chi², for then less than a deviation is left to go.
# That does not hold with the calibration free, which may begin to creep along a valley only after the first steps.
_FAST_GAIN_RATIO = 0.2
_SMALL_GAIN_CHI2 = 1.0
# The map is usually near its optimum, so the first step is almost a pure Gauss-Newton step.
_INITIAL_DAMPING = 1e-7
# The damping never falls below this, so that a few rejected steps can raise it to where it has an effect.
_MIN_DAMPING = 1e-9
# The damping falls after an accepted step. It rises faster after a rejected one, because iterations are few.
_DAMPING_FALL_RATIO = 10
_DAMPING_RISE_RATIO = 100
# A prior of this weight, an inverse standard deviation, holds one unknown of a block whose others are free.
_HOLDING_WEIGHT = 1e9
# A plane has three degrees of freedom. These are the others of its twist, which only slide it along itself.
_WITHIN_PLANE = np.array([1, 1, 0, 0, 0, 1.0])


@dataclass(frozen=True, eq=False)
class JointProblem:
    """A problem with all its further unknowns. The arrays have a row for each of the problem's keyframes."""

    problem: Problem
    calibration: Calibration | None = None
    priors: Array = field(default_factory=lambda: np.zeros(UNKNOWNS))
    """The deviation of the prior on each unknown of the calibration. Zero holds that unknown."""
    lenses: Array = field(default_factory=lambda: np.zeros((0, LENS_LENGTH)))
    plane: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    T_plane_world: Array = field(default_factory=lambda: np.zeros((0, 4, 4)))
    free_planes: bool = False
    weight: Array = field(default_factory=lambda: np.zeros((UNKNOWNS, UNKNOWNS)))
    """The square root of the information on the calibration, at the step that led here."""
    measured_focal: tuple[float, float] | None = None
    """A further measurement of the unknown `FOCAL`, with its deviation."""
    inertial: InertialProblem | None = None

    @cached_property
    def layout(self) -> Layout:
        free = self.problem.free
        shakes = np.zeros(len(free), bool)
        if self.calibration and self.calibration.shake_sigma:
            # A fixed keyframe's shake is held too, unless it is fixed only to hold the world's frame.
            shakes = (free | self.free_planes) & (self.lenses[:, ROWS] > 0)
        planes = np.isin(np.arange(len(self.T_plane_world)), self.plane) & self.free_planes
        inertial = self.inertial.free if self.inertial else free[:0]
        blocks = np.concatenate([free, shakes, planes, inertial, self.priors.reshape(2, 6).any(axis=1)])
        return Layout(blocks, np.where(shakes, len(free) + np.arange(len(free)), -1))

    @cached_property
    def cost(self) -> float:
        total = cost(self.problem) + float((self._prior_terms.residuals**2).sum())
        if self.calibration and self.calibration.floor and len(resting := self._resting):
            poses, planes = self.problem.T_keyframe_world[resting], self.T_plane_world[self.plane[resting]]
            total += huber_cost(np.linalg.norm(rest_residuals(poses, planes, self.calibration.floor), axis=1))
        return total + self.inertial.cost(self.problem.T_keyframe_world) if self.inertial else total

    @cached_property
    def terms(self) -> Terms:
        free = self.layout.free
        mount = len(free) - 1 if free[-1] else -1
        height_share = self.calibration.height_share if self.calibration else 0.0
        terms = [huber_weighted(motion_terms(self.problem, mount, height_share)), self._prior_terms]
        if self.calibration and self.calibration.floor and len(resting := self._resting):
            plane = self.plane[resting]
            blocks = np.column_stack([resting, 2 * len(self.problem.free) + plane, np.full(len(plane), mount)])
            poses, planes = self.problem.T_keyframe_world[resting], self.T_plane_world[plane]
            terms.append(huber_weighted(rest_terms(poses, planes, self.calibration.floor, blocks, height_share)))
        if self.inertial is None:
            return joined(terms)
        return joined([widened(joined(terms)), self.inertial.terms(self.problem.T_keyframe_world, self._planes.stop)])

    def with_weight(self, weight: Array) -> "JointProblem":
        """Return the same problem with the weight from a step that was not taken."""
        return self if self.weight.any() or not weight.any() else replace(self, weight=weight)

    def stepped(self, sparsity: Sparsity, damping: float) -> "JointProblem | None":
        """Return the problem after one damped step, or None if the step has failed."""
        problem, layout, count = self.problem, self.layout, len(self.problem.free)
        poses, xy_rho, steps, weight = schur.step(problem, layout, self._by_lens, self.terms, sparsity, damping)
        change = steps[-2:].ravel() * (self.priors > 0)
        if not (np.isfinite(steps).all() and np.abs(change).max() < 1):
            return None
        problem = problem._replace(T_keyframe_world=poses, xy_rho=xy_rho)
        calibration, lenses, planes = self.calibration, self.lenses, self.T_plane_world
        if calibration and change.any():
            before, calibration = calibration, calibration.moved(change)
            problem = problem._replace(constraints=problem.constraints.recalibrated(before, calibration))
        if calibration and len(self._by_lens):
            lenses = with_more_shake(with_calibration(lenses, calibration.lens), steps[count : 2 * count])
            lenses[self.lenses[:, ROWS] == 0] = 0
            changed = (lenses != self.lenses).any(axis=1)[problem.keyframe] & ~(problem.right | problem.depth)
            ray, ray_weight = convert_each(
                self.lenses, lenses, np.where(changed, problem.keyframe, -1), problem.ray, problem.weight
            )
            problem = problem._replace(ray=ray, weight=ray_weight)
        if self.free_planes and len(planes):
            planes = np.array([exp(twist) for twist in steps[self._planes]]) @ planes
        if damping > _INITIAL_DAMPING and self.weight.any():
            weight = self.weight  # Damping would count as information.
        inertial = self.inertial and self.inertial.stepped(steps[self._planes.stop : -2])
        joint = replace(self, problem=problem, calibration=calibration, lenses=lenses, T_plane_world=planes)
        return replace(joint, weight=weight, inertial=inertial)

    @property
    def _planes(self) -> slice:
        """The planes' blocks, which the IMU's follow."""
        return slice(2 * len(self.problem.free), 2 * len(self.problem.free) + len(self.T_plane_world))

    @cached_property
    def _by_lens(self) -> Array:
        if self.calibration is None or not (self.layout.free[-2] or (self.layout.shake >= 0).any()):
            return np.zeros((0, 2, 12))
        nearby = nearby_lenses(self.calibration.lens, radial_unit(self.calibration.rig.camera))
        return lens_jacobians(self.problem, self.lenses, nearby)

    @cached_property
    def _resting(self) -> Array:
        return np.flatnonzero(self.plane >= 0)

    @cached_property
    def _prior_terms(self) -> Terms:
        """Return the Gaussian priors of the free blocks that are no poses."""
        free, count = self.layout.free, len(self.problem.free)
        weights, values = np.zeros((2, len(free), 6))
        if self.calibration:
            weights[self._planes] = _HOLDING_WEIGHT * _WITHIN_PLANE
            weights[-2:] = 1 / np.maximum(self.priors, 1 / _HOLDING_WEIGHT).reshape(2, 6)
            values[-2:] = (self.calibration.offsets * (self.priors > 0)).reshape(2, 6)
            if self.measured_focal and self.priors[FOCAL]:  # Two Gaussians multiply to one.
                mean, sigma = self.measured_focal
                weights[-2, FOCAL] = math.hypot(weights[-2, FOCAL], 1 / sigma)
                values[-2, FOCAL] -= mean / (sigma * weights[-2, FOCAL]) ** 2
            if self.calibration.shake_sigma:
                weights[count : 2 * count] = 1 / self.calibration.shake_sigma
                values[count : 2 * count] = self.lenses[:, SHAKE:ROLLING]
        own = count + np.flatnonzero(free[count:])
        own = own[(own < self._planes.stop) | (own >= len(free) - 2)]
        blocks, J = np.full((len(own), 3), -1), np.zeros((len(own), 6, 18))
        blocks[:, 0], J[:, np.arange(6), np.arange(6)] = own, weights[own]
        return Terms(blocks, (weights * values)[own], J)


def minimise(joint: JointProblem, iterations: int, interrupted: Interrupt = never_interrupt) -> JointProblem:
    """Return the problem with its unknowns adjusted. `interrupted` is asked after each step until convergence."""
    damping, last_gain = _INITIAL_DAMPING, 0.0
    sparsity = schur.sparsity_for(joint.problem, joint.layout, joint.terms)
    for _ in range(iterations):
        trial = joint.stepped(sparsity, damping)
        if trial and trial.cost > joint.cost:
            joint = joint.with_weight(trial.weight)
        gain = joint.cost - trial.cost if trial else -math.inf
        if trial and gain >= 0:
            joint, damping = trial, max(damping / _DAMPING_FALL_RATIO, _MIN_DAMPING)
        else:
            damping *= _DAMPING_RISE_RATIO
        settling = not joint.priors.any() and 0 <= gain < min(_SMALL_GAIN_CHI2, _FAST_GAIN_RATIO * last_gain)
        if settling or abs(gain) <= _CONVERGED_SHARE * joint.cost or interrupted():
            break
        last_gain = gain
    return joint


def adjust(problem: Problem, iterations: int, interrupted: Interrupt = never_interrupt) -> Problem:
    """Return the problem with adjusted poses and points, for a rig that is taken as exact."""
    return minimise(JointProblem(problem), iterations, interrupted).problem
