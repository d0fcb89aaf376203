"""The first motion, in metres, from features on the floor (Jia et al. 2016, 2.2)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import exp, invert
from ptam_robot.geometry.robust import image_sigma, tukey_weights
from ptam_robot.geometry.two_view import transfer, triangulate
from ptam_robot.tracking.motion_fit import (
    TRACK_SIGMA_PX,
    FirstMotion,
    cauchy_weights,
    depth_errors,
    first_motion,
    gauss_newton,
)

_FARTHEST_HEIGHTS = 15  # beyond this, a degree of pitch moves the floor by a quarter
_LEAST_FLOOR_TRACKS = 12
_FIRST_DELTA, _BETA, _GAMMA = 0.4, 0.7, 0.06  # step (c), as shares of the floor's inverse depth
# The robot's twist is planar (x, y, yaw), but a real one rocks by more than the floor's flow can bear.
# Deviations: z in camera heights, roll and pitch in radians.
_ROCKING = np.array([np.inf, np.inf, 0.02, 0.01, 0.01, np.inf])
_PLANAR = _ROCKING / 1000


def ground_start(first: Array, second: Array, floor: Floor, focal_px: float) -> FirstMotion | None:
    """None if the tracks show no floor."""
    fit = _GroundFit(first, second, floor, focal_px)
    if fit.below_horizon.sum() < _LEAST_FLOOR_TRACKS:
        return None
    twist = fit.raw_pose()
    twist[:3] *= fit.lowest_layer(twist)
    delta, on_floor = _FIRST_DELTA, fit.below_horizon
    for _ in range(12):
        before, on_floor = on_floor, fit.below_horizon & (np.abs(fit.nearness(twist) - 1) < delta)
        if on_floor.sum() < _LEAST_FLOOR_TRACKS:
            return None
        if delta == _GAMMA and (before == on_floor).all():
            break
        twist, delta = fit.pose(twist, on_floor, cauchy_weights), max(_GAMMA, _BETA * delta)
    twist = fit.pose(twist, on_floor, lambda errors: tukey_weights(errors, image_sigma(errors, 1.0)))
    motion = first_motion(first, second, fit.T_second_first(twist), focal_px, on_floor)
    return motion if fit.is_floor(twist, motion) else None


def _adaptive_weights(errors: Array) -> Array:
    return cauchy_weights(errors / image_sigma(errors, 1.0))


class _GroundFit:
    """The robot's twist is in camera heights and radians, so that one tuning fits every size of robot."""

    def __init__(self, first: Array, second: Array, floor: Floor, focal_px: float) -> None:
        self._first, self._second, self._floor = first, second, floor
        self._per_sigma = focal_px / TRACK_SIGMA_PX
        self._floor_rho = floor.inverse_depth(first)
        self.below_horizon = self._floor_rho * floor.height_m > 1 / _FARTHEST_HEIGHTS

    def T_second_first(self, twist: Array) -> Array:
        """Eq. 5."""
        T_now_before = exp(-np.concatenate([twist[:3] * self._floor.height_m, twist[3:]]))
        return invert(self._floor.T_robot_camera) @ T_now_before @ self._floor.T_robot_camera

    def raw_pose(self) -> Array:
        """Eq. 9 with every feature below the horizon taken for floor, then the direction that suits all."""
        low = self.below_horizon
        twist = gauss_newton(lambda x: self._floor_errors(x, low), np.zeros(6), _adaptive_weights, _PLANAR**-2, 8)
        travel = max(float(np.linalg.norm(twist[:3])), 1e-6)

        def errors(x: Array, ahead: float) -> Array:
            return self._depth_errors(np.concatenate([[ahead], x]))

        # Obstacles pull the raw motion sideways, so only its length and its turn are kept.
        fits = []
        for ahead in (travel, -travel):
            guess = np.array([0, 0, 0, 0, twist[5]])
            rest = gauss_newton(partial(errors, ahead=ahead), guess, _adaptive_weights, _ROCKING[1:] ** -2, 8)
            fits.append(np.concatenate([[ahead], rest]))
        return min(fits, key=lambda x: np.minimum(np.linalg.norm(self._depth_errors(x), axis=1), 4).sum())

    def pose(self, twist: Array, on_floor: Array, weights: Callable[[Array], Array]) -> Array:
        """Step (a): floor tracks go through the floor's homography (eq. 6), the rest keep a free depth."""

        def residuals(x: Array) -> Array:
            errors = self._depth_errors(x)
            # A floor is flat to a few percent only, so its depths must not bend the direction of travel.
            errors[on_floor] += 0.3 * (self._floor_errors(x, on_floor) - errors[on_floor])
            return errors

        return gauss_newton(residuals, twist, weights, _ROCKING**-2, 3)

    def _depth_errors(self, twist: Array) -> Array:
        return depth_errors(self._first, self._second, self.T_second_first(twist)) * self._per_sigma

    def _floor_errors(self, twist: Array, chosen: Array) -> Array:
        moved = transfer(self._first[chosen], self._floor_rho[chosen], self.T_second_first(twist))
        return (moved - self._second[chosen]) * self._per_sigma

    def nearness(self, twist: Array) -> Array:
        """Step (b): each track's inverse depth over the floor's. One on the floor, more above it."""
        rho = triangulate(self._first, self._second, self.T_second_first(twist))
        return rho / np.where(self.below_horizon, self._floor_rho, np.inf)

    def lowest_layer(self, twist: Array) -> float:
        """The nearness that most tracks share with few beneath: furniture and walls stand above the floor."""
        nearness = self.nearness(twist)[self.below_horizon]
        levels = np.log(np.maximum(nearness, 1e-3))
        offsets = levels[None, :] - levels[:, None]
        support = (np.abs(offsets) < _GAMMA).sum(axis=1) - 0.3 * (offsets < -2 * _GAMMA).sum(axis=1)
        return float(np.exp(levels[support.argmax()]))

    def is_floor(self, twist: Array, motion: FirstMotion) -> bool:
        """A row of features along a wall fits some floor too; a real one has depth, and little beneath it."""
        on_floor = motion.on_floor
        if on_floor.sum() < _LEAST_FLOOR_TRACKS or motion.inlier.mean() < 0.6:
            return False
        far, near = np.percentile(self._floor_rho[on_floor], [15, 85])
        beneath = self.below_horizon & motion.inlier & (self.nearness(twist) < 1 - 3 * _GAMMA)
        return bool(near > 1.3 * far and beneath.sum() < on_floor.sum())
