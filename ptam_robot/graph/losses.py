"""The robust costs of factors, each of which is a switch that the data can open (Black and Rangarajan 1996).

A factor with a large residual may be a fault of its source. A loss says how fast it then loses its weight.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ptam_robot.kernels.arrays import Array

# The cost of a residual grows only linearly beyond this, which limits the pull of an outlier.
HUBER_SIGMAS = 1.5


class Loss(Protocol):
    """Both methods take the lengths of residuals, in standard deviations."""

    def costs(self, errors: Array) -> Array:
        """Return twice the cost of each, which for a small one is its χ²."""

    def weights(self, errors: Array) -> Array:
        """Return the factors on their information that make a least-squares step follow that cost."""


class Huber(NamedTuple):
    """It stays convex, so it converges from a poor guess. An outlier keeps a bounded pull."""

    sigmas: float

    def costs(self, errors: Array) -> Array:
        inside = np.minimum(errors, self.sigmas)
        return inside * (2 * errors - inside)

    def weights(self, errors: Array) -> Array:
        return 1 / np.maximum(errors / self.sigmas, 1.0)


class Cauchy(NamedTuple):
    """It halves the weight of a residual of this length, and lets one that is far longer go altogether."""

    sigmas: float

    def costs(self, errors: Array) -> Array:
        return self.sigmas**2 * np.log1p((errors / self.sigmas) ** 2)

    def weights(self, errors: Array) -> Array:
        return 1 / (1 + (errors / self.sigmas) ** 2)


HUBER = Huber(HUBER_SIGMAS)
GAUSSIAN = Huber(np.inf)
