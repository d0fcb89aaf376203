"""The sensors' slow errors, learnt from the turns that the camera measures."""

import numpy as np

from ptam_robot.kernels.arrays import Array


class LinearErrors:
    """A small Kalman filter on x, from measurements `H x`."""

    def __init__(self, sigmas: tuple[float, ...], drift_per_root_s: float) -> None:
        self.x, self._P = np.zeros(len(sigmas)), np.diag(np.square(sigmas))
        self._drift = drift_per_root_s**2 * self._P

    @property
    def sigmas(self) -> Array:
        return np.sqrt(self._P.diagonal())

    def learn(self, H: Array, measured: Array, sigma: float, elapsed_s: float) -> None:
        self._P = self._P + elapsed_s * self._drift
        S, innovation = H @ self._P @ H.T + sigma**2 * np.eye(len(H)), measured - H @ self.x
        if innovation @ np.linalg.solve(S, innovation) < 16:  # beyond that a wheel slipped
            gain = np.linalg.solve(S, H @ self._P).T
            self.x, self._P = self.x + gain @ innovation, self._P - gain @ H @ self._P
