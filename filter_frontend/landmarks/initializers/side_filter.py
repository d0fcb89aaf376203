"""Small linear Kalman filters that estimate a landmark's parallax and inverse range beside the main filter.

The method and the equation numbers are those of Munguía and Grau 2010, section 4.2.
"""

from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array

# This is q of eq. 30. The variance that a side filter hands over is multiplied by it, because successive measurements
# of a depth share their errors, which the side filter ignores.
VARIANCE_INFLATION_RATIO = 100.0
# The parallax and its change in a step both begin with the paper's variance (eq. 24).
_INITIAL_VARIANCE_RAD2 = 0.01
# The paper gives these two process noises for three states. The inverse range gets none, since it does not change.
_PARALLAX_NOISE_RAD2 = 8e-7
_PARALLAX_STEP_NOISE_RAD2 = 1e-8
# The parallax grows at a constant rate (eq. 25). It and the inverse range are measured directly (eq. 26).
_TRANSITION = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1.0]])
_MEASUREMENT = np.array([[1, 0, 0], [0, 0, 1.0]])


class SideFilters(NamedTuple):
    """A table of side filters, one a row."""

    id: Array  # (N,): the ids of their landmarks
    x: Array  # (N, 3): the parallax, its change in a step, and the inverse range
    P: Array  # (N, 3, 3): the covariance of x

    @staticmethod
    def initial(ids: Array, rho: float, rho_sigma: float) -> "SideFilters":
        """Return new filters for these landmarks, with no parallax and the given inverse range (eq. 24)."""
        x = np.tile([0, 0, rho], (len(ids), 1))
        P = np.tile(np.diag([_INITIAL_VARIANCE_RAD2, _INITIAL_VARIANCE_RAD2, rho_sigma**2]), (len(ids), 1, 1))
        return SideFilters(ids, x.astype(float), P)

    def step(self, chosen: Array, z: Array, variances: Array) -> None:
        """Predict and update the `chosen` rows in place (eq. 25 to 27).

        `z` holds a measured parallax and inverse range for each of them, and `variances` has the same shape.
        """
        Q = np.diag([_PARALLAX_NOISE_RAD2, _PARALLAX_STEP_NOISE_RAD2, 0])
        x = self.x[chosen] @ _TRANSITION.T
        P = _TRANSITION @ self.P[chosen] @ _TRANSITION.T + Q
        cross = P @ _MEASUREMENT.T
        gain = cross @ np.linalg.inv(_MEASUREMENT @ cross + variances[:, :, None] * np.eye(2))
        self.x[chosen] = x + (gain @ (z - x @ _MEASUREMENT.T)[:, :, None])[:, :, 0]
        self.P[chosen] = P - gain @ cross.transpose(0, 2, 1)
