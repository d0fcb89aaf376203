"""Estimate how the camera shook while one frame was read out, from that frame's matches."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.robust import image_sigma, tukey_weights
from ptam_robot.geometry.shutter import ROLLING, ROWS, SHAKE
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Matches, Snapshot

# Twelve unknowns need at least this many matches.
_MIN_MATCHES = 20
# The first fit is plain least squares, since the shake makes all residuals large. The others are reweighted.
_ITERATIONS = 4
_MIN_SPREAD_SIGMAS = 0.7


class ShakeFit(NamedTuple):
    """The result of fitting a shake together with the pose."""

    change: Array  # to be added to the shake in the frame's lens
    spread_ratio: float  # of the residuals with it and without it


def shake_jacobians(lens: Array, rays: Array) -> Array:
    """Return the (N, 2, 6) derivatives by the shake of where these rays are seen."""
    s = np.nan_to_num(2 * project_rays(lens, rays)[0][:, 1] / lens[ROWS] - 1)
    by_turn = _rotational_flow(rays)[:, :, :2]
    return np.concatenate([by_turn * p[:, None, None] for p in (s, 1.5 * s**2 - 0.5, (2.5 * s**2 - 1.5) * s)], axis=2)


def fit_shake(world: Snapshot | Draft, matches: Matches, T_camera_world: Array, lens: Array, sigma: float) -> ShakeFit:
    """Fit a frame's shake, under a prior of deviation `sigma`, with its pose free. The pose must be nearly right."""
    points, ids = world.points, matches.point
    T = T_camera_world @ invert(world.T_keyframe_world[points.anchor[ids]])
    rho = points.xy_rho[ids, 2]
    seen = np.einsum("nij,nj->ni", T[:, :3, :3], homogeneous(points.xy_rho[ids, :2])) + rho[:, None] * T[:, :3, 3]
    usable = (seen[:, 2] > 1e-6) & (points.views[ids] > 0)
    if usable.sum() < _MIN_MATCHES:
        return ShakeFit(np.zeros(6), 1.0)
    seen, weight = seen[usable], matches.weight[usable]
    rays = np.ascontiguousarray(seen[:, :2] / seen[:, 2:])
    by_point = np.concatenate([np.tile(np.eye(2), (len(rays), 1, 1)), -rays[:, :, None]], axis=2) / seen[:, 2:, None]
    # A point's doubtful depth lowers its weight along its epipolar line, as it does in the pose solver.
    shift = weight @ by_point @ (T[usable, :3, 3:] * points.sigma[ids[usable], None, None])
    length2 = (shift**2).sum(axis=1, keepdims=True) + 1e-12
    weight = weight - (1 - 1 / np.sqrt(1 + length2)) / length2 * shift @ shift.transpose(0, 2, 1) @ weight
    J = weight @ np.concatenate(
        [by_point * rho[usable, None, None], _rotational_flow(rays), shake_jacobians(lens, rays)], axis=2
    )
    errors = (weight @ (matches.ray[usable] - rays)[:, :, None])[:, :, 0]
    prior = np.repeat([1e-6, sigma**-2], 6)
    step, spread = _robust_fit(J, errors, prior, np.append(np.zeros(6), -lens[SHAKE:ROLLING]))
    return ShakeFit(step[6:], spread / _robust_fit(J[:, :, :6], errors, prior[:6], np.zeros(6))[1])


def _robust_fit(J: Array, errors: Array, prior: Array, mean: Array) -> tuple[Array, float]:
    """Return the x for which J x fits the errors best, and the spread of what remains."""
    weights, x, spread = np.ones(len(J)), mean, 1.0
    rows = J.reshape(-1, len(prior))
    for _ in range(_ITERATIONS):
        weighted = rows.T * weights.repeat(2)
        x = np.linalg.solve(weighted @ rows + np.diag(prior), weighted @ errors.ravel() + prior * mean)
        lengths = np.linalg.norm(errors - J @ x, axis=1)
        spread = image_sigma(lengths, _MIN_SPREAD_SIGMAS)
        weights = tukey_weights(lengths, spread)
    return x, spread


def _rotational_flow(rays: Array) -> Array:
    x, y = rays.T
    return np.array([[x * y, -1 - x * x, y], [1 + y * y, -x * y, -x]]).transpose(2, 0, 1)
