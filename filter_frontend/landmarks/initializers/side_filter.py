"""The linear filter that estimates parallax and depth beside the main one (Munguía and Grau 2010, 4.2)."""

from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array

INFLATION = 100.0  # q of eq. 30: successive depths share their errors, which this filter ignores
_TRANSITION = np.array([[1, 1, 0], [0, 1, 0], [0, 0, 1.0]])
_MEASURED = np.array([[1, 0, 0], [0, 0, 1.0]])


class SideFilters(NamedTuple):
    id: Array
    x: Array  # parallax, its change in a step, inverse range
    P: Array

    @staticmethod
    def begun(ids: Array, rho: float, rho_sigma: float) -> "SideFilters":
        """Eq. 24."""
        x, P = np.tile([0, 0, rho], (len(ids), 1)), np.tile(np.diag([0.01, 0.01, rho_sigma**2]), (len(ids), 1, 1))
        return SideFilters(ids, x.astype(float), P)

    def step(self, chosen: Array, z: Array, variances: Array) -> None:
        """Eq. 25 to 27 for the `chosen` rows, from (N, 2) parallaxes and inverse ranges."""
        # The paper gives two process noises for three states; a landmark's depth does not change.
        x, P = self.x[chosen] @ _TRANSITION.T, _TRANSITION @ self.P[chosen] @ _TRANSITION.T + np.diag([8e-7, 1e-8, 0])
        cross = P @ _MEASURED.T
        gain = cross @ np.linalg.inv(_MEASURED @ cross + variances[:, :, None] * np.eye(2))
        self.x[chosen] = x + (gain @ (z - x @ _MEASURED.T)[:, :, None])[:, :, 0]
        self.P[chosen] = P - gain @ cross.transpose(0, 2, 1)
