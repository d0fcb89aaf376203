"""What the two ways to start share: their result, and a small robust fit."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.cholesky import solve_dense
from ptam_robot.geometry.poses import compose, exp, transform_point
from ptam_robot.geometry.robust import sigma_of_squares, tukey_weight
from ptam_robot.geometry.two_view import nearest_depth, transfer, triangulate
from ptam_robot.kernels.arrays import Array, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel

TRACK_SIGMA_PX = 0.5
INLIER_PX = 2.0
CAUCHY, ADAPTIVE_CAUCHY, ADAPTIVE_TUKEY = range(3)  # the adaptive ones widen with the errors' own spread


class FirstMotion(NamedTuple):
    """The motion between the first two keyframes, and what it makes of each track."""

    T_second_first: Array
    inverse_depth: Array
    inlier: Array
    on_floor: Array  # all false when the scale is unknown
    turning: bool = False  # if so, the depths are guesses


class Tracks(NamedTuple):
    first: Matrix
    second: Matrix
    rho: Vector  # an inverse depth to hold each track to
    hold: Vector  # how firmly: at 0 it takes its own best depth, and at 1 that one
    focal_px: float


class Family(NamedTuple):
    """The motions `outer @ exp(offset + basis @ x) @ inner`, with a pull to zero of information `prior` on each x."""

    outer: Matrix
    offset: Vector
    basis: Matrix
    inner: Matrix
    prior: Vector

    def at(self, x: Array) -> Array:
        return self.outer @ exp(self.offset + self.basis @ x) @ self.inner


def depth_errors(first: Array, second: Array, T_second_first: Array) -> Array:
    """The (N, 2) errors left when each track takes its best depth in front of the camera (r_d in Jia eq. 8)."""
    rho = np.maximum(triangulate(first, second, T_second_first), 0)
    return transfer(first, rho, T_second_first) - second


def first_motion(first: Array, second: Array, T_second_first: Array, focal_px: float, on_floor: Array) -> FirstMotion:
    inlier = focal_px * np.linalg.norm(depth_errors(first, second, T_second_first), axis=1) < INLIER_PX
    rho = np.maximum(triangulate(first, second, T_second_first), 0)
    return FirstMotion(T_second_first, rho, inlier, on_floor & inlier)


@inner
def _errors(tracks: Tracks, T: Matrix, errors: Matrix) -> None:
    first, second, per_sigma = tracks.first, tracks.second, tracks.focal_px / TRACK_SIGMA_PX
    for i in range(len(first)):
        rho = max(nearest_depth(T, first[i, 0], first[i, 1], second[i, 0], second[i, 1]), 0.0)
        x, y, z = transform_point(T, first[i, 0], first[i, 1], rho + tracks.hold[i] * (tracks.rho[i] - rho))
        near = 1 / max(z, 1e-6)
        errors[0, i], errors[1, i] = (x * near - second[i, 0]) * per_sigma, (y * near - second[i, 1]) * per_sigma


@inner
def _normal_equations(errors: Matrices, weights: Vector, robust: int, H: Matrix, gradient: Vector) -> None:
    """`errors` has those of x, and then those after a small step along each of its axes."""
    for i in range(len(weights)):
        weights[i] = errors[0, 0, i] ** 2 + errors[0, 1, i] ** 2
    sigma = 1.0 if robust == CAUCHY else max(sigma_of_squares(weights), 1.0)
    for i in range(len(weights)):
        weights[i] = (
            tukey_weight(weights[i], sigma) if robust == ADAPTIVE_TUKEY else 1 / (1 + weights[i] / (2 * sigma) ** 2)
        )
    for a in range(len(gradient)):
        for r in range(2):
            for i in range(len(weights)):
                errors[a + 1, r, i] = (errors[a + 1, r, i] - errors[0, r, i]) * 1e6
        for b in range(a + 2):
            total = 0.0
            for i in range(len(weights)):
                total += weights[i] * (errors[a + 1, 0, i] * errors[b, 0, i] + errors[a + 1, 1, i] * errors[b, 1, i])
            if b == 0:
                gradient[a] = -total
            else:
                H[a, b - 1] = total


@kernel
def fit_motion(tracks: Tracks, family: Family, start: Vector, robust: int, steps: int) -> Vector:
    """The x that minimises the reweighted errors, by Gauss-Newton."""
    x, n, count = start.copy(), len(start), len(tracks.first)
    errors, weights, H, gradient = np.empty((n + 1, 2, count)), np.empty(count), np.zeros((n, n)), np.empty(n)
    for _ in range(steps):
        for k in range(n + 1):
            twist = family.offset.copy()
            for i in range(6):
                for j in range(n):
                    twist[i] += family.basis[i, j] * (x[j] + 1e-6 * (j == k - 1))
            _errors(tracks, compose(family.outer, compose(exp(twist), family.inner)), errors[k])
        _normal_equations(errors, weights, robust, H, gradient)
        for j in range(n):
            H[j, j] = H[j, j] * (1 + 1e-12) + family.prior[j] + 1e-6
            gradient[j] -= family.prior[j] * x[j]
        step, gain = solve_dense(H, gradient), 0.0
        for j in range(n):
            gain += step[j] * gradient[j]
        if not math.isfinite(gain):
            break
        for j in range(n):
            x[j] += step[j]
        if gain < 0.1:
            break
    return x
