"""The bearing-only planar EKF as Munguía and Grau 2010 print it, without the product's departures."""

import numpy as np

from filter_frontend.landmarks.initializers.side_filter import VARIANCE_INFLATION_RATIO, SideFilters
from ptam_robot.kernels.arrays import Array
from scripts.planar_study.world import BEARING_SIGMA, Conditions, wrapped

METHODS = ("undelayed", "delayed", "concurrent", "concurrent, sixfold noise", "concurrent, growing noise")
_ALPHA_MIN, _RHO, _RHO_SIGMA, _C = np.radians(10), 0.05, 0.025, 1e11


def bearing(pose: Array, y: Array) -> tuple[Array, Array]:
    """Eq. 7 for (N, 4) landmarks, less the heading that it omits; and the (N, 7) Jacobian by pose and landmark."""
    ox, oy, rho, cos, sin = y[:, 0] - pose[0], y[:, 1] - pose[1], y[:, 3], np.cos(y[:, 2]), np.sin(y[:, 2])
    hx, hy = rho * ox + cos, rho * oy + sin
    gx, gy = np.array([-hy, hx]) / (hx * hx + hy * hy)
    J = np.array([-rho * gx, -rho * gy, -np.ones(len(y)), rho * gx, rho * gy, gy * cos - gx * sin, gx * ox + gy * oy])
    return np.arctan2(hy, hx) - pose[2], J.T


def triangle(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """From (N, 3) rays as x, y, angle: the parallax (eq. 13), ρ from the second (eq. 17), and its (N, 6) Jacobian."""
    (dx, dy), cos, sin = (second - first)[:, :2].T, np.cos(first[:, 2]), np.sin(first[:, 2])
    turn, across = wrapped(second[:, 2] - first[:, 2]), dx * sin - dy * cos + 1e-12  # across = b sin β
    rho, by_turn = np.sin(turn) / across, np.cos(turn) / across
    k = rho / across
    J = np.array([k * sin, -k * cos, -by_turn - k * (dx * cos + dy * sin), -k * sin, k * cos, by_turn])
    return turn * np.sign(across), rho, J.T


class PlanarEkf:
    def __init__(self, method: str, conditions: Conditions, known: Array, count: int) -> None:
        self._method, self._conditions = method, conditions
        y = np.column_stack([0 * known, np.arctan2(known[:, 1], known[:, 0]), 1 / np.linalg.norm(known, axis=1)])
        self.x = np.concatenate([[0, 0, 0, 3, 0, 0], y.ravel()])
        self.P = 1e-12 * np.eye(len(self.x))
        self._ids = np.arange(len(known))
        self._direction = np.zeros(count, bool)
        self._first = np.full((count, 6), np.nan)  # eq. 12: a candidate's first ray, and its variances
        self._sides = SideFilters.initial(np.arange(count), 0, 1)

    def step(self, ids: Array, z: Array) -> None:
        self._predict()
        kept = np.isin(self._ids, ids)
        if not kept.all():  # one that comes back into view starts anew
            gone = self._ids[~kept]
            self._first[gone] = np.nan
            _, self._sides.x[gone], self._sides.P[gone] = SideFilters.initial(gone, 0, 1)
            indices = np.flatnonzero(np.append(np.ones(6, bool), kept.repeat(4)))
            self.x, self.P, self._ids = self.x[indices], self.P[np.ix_(indices, indices)], self._ids[kept]
        rows = np.searchsorted(ids, self._ids)
        self._update(z[rows])
        if self._direction[self._ids].any():
            self._estimate_depths(z[rows])
        if len(rows) < len(ids):
            self._initialise(np.delete(ids, rows), np.delete(z, rows))

    def _predict(self) -> None:
        linear, angular, dt = self._conditions
        self.x[:3] += dt * self.x[3:6]
        self.P[[3, 4, 5], [3, 4, 5]] += (dt * np.array([linear, linear, angular])) ** 2
        self.P[:3] += dt * self.P[3:6]
        self.P[:, :3] += dt * self.P[:, 3:6]

    def _update(self, z: Array) -> None:
        y, count = self.x[6:].reshape(-1, 4), len(z)
        predicted, J = bearing(self.x[:3], y)
        H = np.zeros((count, len(self.x)))
        H[:, :3], H[np.arange(count)[:, None], 6 + np.arange(4 * count).reshape(-1, 4)] = J[:, :3], J[:, 3:]
        # Section 4.4 inflates the sensor's error 2 to 6 times. The methods share the lower end, so that NEES compares.
        inflation = 6 if self._method == "concurrent, sixfold noise" else 2
        noise, direction = np.full(count, (inflation * BEARING_SIGMA) ** 2), self._direction[self._ids]
        if self._method == "concurrent, growing noise":
            noise += direction * (10 * _RHO * J[:, 6]) ** 2
        else:
            noise[direction] = _C * BEARING_SIGMA**2
        HP = H @ self.P
        root = np.linalg.inv(np.linalg.cholesky(HP @ H.T + np.diag(noise)))
        W = root @ HP
        self.x += root @ wrapped(z - predicted) @ W
        self.P -= W.T @ W

    def _estimate_depths(self, z: Array) -> None:
        """4.2 and 4.3."""
        rows = np.flatnonzero(self._direction[self._ids])
        ids, own = self._ids[rows], 6 + 4 * rows[:, None] + np.arange(3)
        now = np.tile(self.x[:3], (len(rows), 1)) + np.outer(z[rows], [0, 0, 1])
        alpha, rho, J = triangle(now, self.x[own])  # from the landmark's origin, where its ρ is held
        indices = np.hstack([np.broadcast_to(np.arange(3), own.shape), own])
        P = self.P[indices[:, :, None], indices[:, None, :]]
        P[:, 2, 2] += BEARING_SIGMA**2
        variances = [P[:, 2, 2] + P[:, 5, 5] - 2 * P[:, 2, 5], np.einsum("ni,nij,nj->n", J, P, J)]
        self._sides.step(ids, np.column_stack([alpha, rho]), np.column_stack(variances).clip(1e-12, 1e12))
        ready = self._sides.x[ids, 0] > _ALPHA_MIN
        depths, ids = own[ready, 2] + 1, ids[ready]
        self.x[depths], self.P[depths, depths] = (
            self._sides.x[ids, 2],
            VARIANCE_INFLATION_RATIO * self._sides.P[ids, 2, 2],
        )
        self._direction[ids] = False

    def _initialise(self, ids: Array, z: Array) -> None:
        now = np.tile(self.x[:3], (len(ids), 1)) + np.outer(z, [0, 0, 1])
        if self._method != "delayed":
            self._direction[ids] = direction = self._method != "undelayed"
            for landmark, ray in zip(ids, now, strict=True):
                self._add(landmark, ray, 0 if direction else _RHO, np.zeros(3), 0 if direction else _RHO_SIGMA**2)
            return
        unseen = np.isnan(self._first[ids, 0])
        self._first[ids[unseen], :3] = now[unseen]
        self._first[ids[unseen], 3:] = self.P.diagonal()[:3] + np.array([0, 0, BEARING_SIGMA**2])
        alpha, rho, J = triangle(self._first[ids, :3], now)
        for i in np.flatnonzero(alpha > _ALPHA_MIN):
            self._add(ids[i], now[i], rho[i], J[i, 3:], J[i, :3] ** 2 @ self._first[ids[i], 3:])

    def _add(self, landmark: int, ray: Array, rho: float, by_ray: Array, variance: float) -> None:
        """Eq. 11 and 19."""
        J = np.vstack([np.eye(3), by_ray])
        cross = J @ self.P[:3]
        own = cross[:, :3] @ J.T + BEARING_SIGMA**2 * np.outer(J[:, 2], J[:, 2]) + np.diag([0, 0, 0, variance])
        self.x, self._ids = np.concatenate([self.x, ray, [rho]]), np.append(self._ids, landmark)
        self.P = np.block([[self.P, cross.T], [cross, own]])
