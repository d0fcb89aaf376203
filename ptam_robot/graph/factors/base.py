"""What a type of factor is: keys, a measurement, a noise model and one error function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from typing_extensions import Self

from ptam_robot.graph.losses import HUBER, Loss
from ptam_robot.graph.variables import POSE, Key, Values, Variable
from ptam_robot.kernels.arrays import Array


class Linearised(NamedTuple):
    """Residuals in standard deviations, and their derivatives by the variables of each key."""

    residuals: Array  # (N, R)
    jacobians: tuple[Array, ...]  # (N, R, 6) each


@dataclass(frozen=True, eq=False)
class Factors(ABC):
    """A table of factors of one type. Each field of a subclass is an array with a row for each factor."""

    loss: ClassVar[Loss] = HUBER

    @property
    @abstractmethod
    def keys(self) -> tuple[Key, ...]:
        """The variables that each factor depends on."""

    @abstractmethod
    def linearise(self, values: Values) -> Linearised:
        """Return the residuals at these estimates, with a Jacobian for each key."""

    @classmethod
    def single(cls, *row: object) -> Self:
        """Return a table of one factor."""
        return cls(*(np.array([value]) for value in row))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def rows(self, chosen: Array) -> Self:
        """Return the factors that a mask or indices choose."""
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def joined(self, other: Self) -> Self:
        """Return these factors and then the others."""
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def rescaled(self, growth: Array) -> Self:
        """Return the factors for a map that has grown by a factor at each keyframe. Most measure regardless of it."""
        return self

    def keyframes(self) -> Array:
        """Return, for each factor, a row of the keyframes whose poses it depends on."""
        poses = [index for variable, index in self.keys if variable is POSE]
        return np.array(poses, np.int64).reshape(len(poses), len(self)).T

    def shared(self, variable: Variable) -> Key:
        """Return the key of a variable that exists only once."""
        return Key(variable, np.zeros(len(self), np.int64))
