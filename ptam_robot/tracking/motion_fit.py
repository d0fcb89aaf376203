"""What the two ways to start share: their result, and a small robust fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.two_view import transfer, triangulate

TRACK_SIGMA_PX = 0.5
INLIER_PX = 2.0


class FirstMotion(NamedTuple):
    """The motion between the first two keyframes, and what it makes of each track."""

    T_second_first: Array
    inverse_depth: Array
    inlier: Array
    on_floor: Array  # all false when the scale is unknown
    turning: bool = False  # if so, the depths are guesses


def depth_errors(first: Array, second: Array, T_second_first: Array) -> Array:
    """The (N, 2) errors left when each track takes its best depth in front of the camera (r_d in Jia eq. 8)."""
    rho = np.maximum(triangulate(first, second, T_second_first), 0)
    return transfer(first, rho, T_second_first) - second


def first_motion(first: Array, second: Array, T_second_first: Array, focal_px: float, on_floor: Array) -> FirstMotion:
    inlier = focal_px * np.linalg.norm(depth_errors(first, second, T_second_first), axis=1) < INLIER_PX
    rho = np.maximum(triangulate(first, second, T_second_first), 0)
    return FirstMotion(T_second_first, rho, inlier, on_floor & inlier)


def cauchy_weights(errors: Array) -> Array:
    return 1 / (1 + (errors / 2) ** 2)


def gauss_newton(
    residuals: Callable[[Array], Array], x: Array, weights: Callable[[Array], Array], prior: Array, steps: int = 5
) -> Array:
    """Minimise the reweighted (N, 2) `residuals`, with a pull to zero of information `prior` on each of `x`."""
    for _ in range(steps):
        r = residuals(x)
        root = np.sqrt(weights(np.linalg.norm(r, axis=1)))[:, None]
        J = np.column_stack([(root * (residuals(x + d) - r)).ravel() / 1e-6 for d in 1e-6 * np.eye(len(x))])
        H = J.T @ J + np.diag(prior + 1e-6)
        step = np.linalg.lstsq(H, -J.T @ (root * r).ravel() - prior * x, rcond=None)[0]
        x = x + step
        if step @ H @ step < 0.1:
            break
    return x
