"""Give each free variable its block in the normal equations. The poses come first, and the rig comes last."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ptam_robot.graph.bundle.problem import Layout, Terms
from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.variables import POSE, RIG, SHAKE, Key, Variable
from ptam_robot.kernels.arrays import Array

# A prior of this deviation holds one unknown of a block whose others are free.
_HOLDING_SIGMA = 1e-9


class Free(NamedTuple):
    """The variables of one kind that an adjustment may move."""

    ids: Array  # in rising order
    sigmas: Array  # of their priors, as `Variable.sigmas` has them, for each or for all


class Blocks:
    """What stays the same from one step of an adjustment to the next."""

    def __init__(
        self, keyframes: Array, free_poses: Array, free: Mapping[Variable, Free], factors: Sequence[Factors]
    ) -> None:
        self.keyframes = keyframes
        self.free = {variable: own for variable, own in free.items() if len(own.ids) and own.sigmas.any()}
        self.free_keys = [Key(variable, own.ids) for variable, own in self.free.items()]
        self._first, count = {POSE: 0}, len(keyframes)
        for variable, own in self.free.items():
            if variable not in RIG:
                self._first[variable], count = count, count + len(own.ids)
        self._first |= {variable: count + n for n, variable in enumerate(RIG)}
        self._with_priors = np.concatenate([keyframes[:0], *map(self._find, self.free_keys)])
        self._sigmas = np.zeros((count + len(RIG), 6))
        for key in self.free_keys:
            self._sigmas[self._find(key)] = self.free[key.variable].sigmas
        is_free = np.append(free_poses, self._sigmas[len(keyframes) :].any(axis=1))
        self.layout = Layout(is_free, self._find(Key(SHAKE, keyframes)))
        self._columns = [[self._find(key) for key in table.keys] for table in factors] + [[self._with_priors]]

    @property
    def rig_sigmas(self) -> Array:
        """The deviation of the prior on each unknown of the calibration, and zero for one that is held."""
        return self._sigmas[-len(RIG) :].ravel()

    def priors(self, offsets: Sequence[Array]) -> Linearised:
        """Return the priors, given how far the variables of each of the `free_keys` are from their centres."""
        sigmas = self._sigmas[self._with_priors]
        weights = 1 / np.maximum(sigmas, _HOLDING_SIGMA)
        residuals = weights * np.concatenate([np.zeros((0, 6)), *offsets]) * (sigmas > 0)
        return Linearised(residuals, (weights[:, None] * np.eye(6),))

    def terms(self, tables: Sequence[Linearised], roots: Sequence[Array]) -> Terms:
        """Stack each table of factors and then the priors, with every factor multiplied by its entry in `roots`."""
        count, rows = sum(map(len, roots)), max(table.residuals.shape[1] for table in tables)
        width = max(map(len, self._columns))
        blocks, residuals, J = np.full((count, width), -1), np.zeros((count, rows)), np.zeros((count, rows, 6 * width))
        end = 0
        for (own, jacobians), columns in zip(tables, self._columns, strict=True):
            start, end, rows = end, end + len(own), own.shape[1]
            residuals[start:end, :rows] = own
            for n, (column, jacobian) in enumerate(zip(columns, jacobians, strict=True)):
                blocks[start:end, n], J[start:end, :rows, 6 * n : 6 * n + 6] = column, jacobian
        root = np.concatenate(roots)[:, None]
        return Terms(blocks, root * residuals, root[:, None] * J)

    def changes(self, steps: Array) -> dict[Variable, tuple[Array, Array]]:
        """Return the solver's steps of all but the poses, as `Values.moved` takes them."""
        steps = steps * (self._sigmas > 0)
        return {key.variable: (key.ids, steps[self._find(key)]) for key in self.free_keys}

    def _find(self, key: Key) -> Array:
        """Return the block of each variable, or -1 for one that is held. Every pose has a block."""
        variable, index = key
        if variable is POSE:
            return self.keyframes.searchsorted(index)
        if variable not in self.free:
            return np.full(len(index), -1)
        free = self.free[variable].ids
        at = np.minimum(free.searchsorted(index), len(free) - 1)
        return np.where(free[at] == index, self._first[variable] + at, -1)
