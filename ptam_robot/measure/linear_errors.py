"""The slowly changing errors of the wheels and the gyro, estimated from the turns that the camera measures."""

import numpy as np

from ptam_robot.kernels.arrays import Array

# An innovation beyond four standard deviations is a wheel that slipped, and says nothing about a lasting error.
_MAX_INNOVATION_CHI2 = 16


class LinearErrors:
    """A linear Kalman filter on the errors x, which drift as a random walk and are measured as z = H x + noise."""

    def __init__(self, sigmas: tuple[float, ...], drift_per_root_s: float) -> None:
        """Start at zero with these `sigmas`. The drift is a share of them for each square root of a second."""
        self.x = np.zeros(len(sigmas))
        self._P = np.diag(np.square(sigmas))
        self._drift = drift_per_root_s**2 * self._P

    @property
    def sigmas(self) -> Array:
        return np.sqrt(self._P.diagonal())

    def update(self, H: Array, measured: Array, sigmas: Array, elapsed_s: float) -> None:
        """Let the errors drift for `elapsed_s`, then take a measurement whose noise has the deviations `sigmas`."""
        self._P = self._P + elapsed_s * self._drift
        S = H @ self._P @ H.T + np.diag(sigmas**2)
        innovation = measured - H @ self.x
        if len(H) and innovation @ np.linalg.solve(S, innovation) < _MAX_INNOVATION_CHI2:
            gain = np.linalg.solve(S, H @ self._P).T
            self.x = self.x + gain @ innovation
            self._P = self._P - gain @ H @ self._P
