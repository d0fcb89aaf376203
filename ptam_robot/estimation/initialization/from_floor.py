"""The first motion, in metres, from features on the floor (Jia et al. 2016, 2.2)."""

import numpy as np

from ptam_robot.estimation.initialization.motion_fit import (
    ADAPTIVE_CAUCHY,
    ADAPTIVE_TUKEY,
    CAUCHY,
    TRACK_SIGMA_PX,
    Family,
    FirstMotion,
    Tracks,
    depth_errors,
    first_motion,
    fit_motion,
)
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import triangulate
from ptam_robot.kernels.arrays import Array

_FARTHEST_HEIGHTS = 15  # beyond this, a degree of pitch moves the floor by a quarter
_LEAST_FLOOR_TRACKS = 12
_FIRST_DELTA, _BETA, _GAMMA = 0.4, 0.7, 0.06  # step (c), as shares of the floor's inverse depth
# The robot's twist is planar (x, y, yaw), but a real one rocks by more than the floor's flow can bear.
# Deviations: z in camera heights, roll and pitch in radians.
_ROCKING = np.array([np.inf, np.inf, 0.02, 0.01, 0.01, np.inf])
_PLANAR = _ROCKING / 1000


def motion_from_floor(first: Array, second: Array, floor: Floor, focal_px: float) -> FirstMotion | None:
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
        twist, delta = fit.pose(twist, on_floor, CAUCHY), max(_GAMMA, _BETA * delta)
    twist = fit.pose(twist, on_floor, ADAPTIVE_TUKEY)
    motion = first_motion(first, second, fit.T_second_first(twist), focal_px, on_floor)
    return motion if fit.is_floor(twist, motion) else None


class _GroundFit:
    """The robot's twist is in camera heights and radians, so that one tuning fits every size of robot."""

    def __init__(self, first: Array, second: Array, floor: Floor, focal_px: float) -> None:
        self._floor_rho = floor.inverse_depth(first)
        self._tracks = Tracks(first, second, self._floor_rho, np.zeros(len(first)), focal_px)
        self.below_horizon = self._floor_rho * floor.height_m > 1 / _FARTHEST_HEIGHTS
        basis = -np.diag([floor.height_m] * 3 + [1.0] * 3)
        self._motions = Family(invert(floor.T_robot_camera), np.zeros(6), basis, floor.T_robot_camera, _ROCKING**-2)

    def T_second_first(self, twist: Array) -> Array:
        """Eq. 5."""
        return self._motions.at(twist)

    def raw_pose(self) -> Array:
        """Eq. 9 with every feature below the horizon taken for floor, then the direction that suits all."""
        tracks, motions, low = self._tracks, self._motions, self.below_horizon
        flat = Tracks(tracks.first[low], tracks.second[low], tracks.rho[low], np.ones(low.sum()), tracks.focal_px)
        twist = fit_motion(flat, motions._replace(prior=_PLANAR**-2), np.zeros(6), ADAPTIVE_CAUCHY, 8)
        travel = max(float(np.linalg.norm(twist[:3])), 1e-6)

        def with_travel(ahead: float) -> Array:
            rest = motions._replace(
                offset=ahead * motions.basis[:, 0], basis=motions.basis[:, 1:].copy(), prior=motions.prior[1:]
            )
            return np.append(ahead, fit_motion(tracks, rest, np.array([0, 0, 0, 0, twist[5]]), ADAPTIVE_CAUCHY, 8))

        def misfit(twist: Array) -> float:
            errors = np.hypot(*depth_errors(tracks.first, tracks.second, self.T_second_first(twist)).T)
            return float(np.minimum(errors * tracks.focal_px / TRACK_SIGMA_PX, 4).sum())

        # Obstacles pull the raw motion sideways, so only its length and its turn are kept.
        return min(with_travel(travel), with_travel(-travel), key=misfit)

    def pose(self, twist: Array, on_floor: Array, robust: int) -> Array:
        """Step (a): floor tracks go through the floor's homography (eq. 6), the rest keep a free depth."""
        # A floor is flat to a few percent only, so its depths must not bend the direction of travel.
        return fit_motion(self._tracks._replace(hold=0.3 * on_floor), self._motions, twist, robust, 3)

    def nearness(self, twist: Array) -> Array:
        """Step (b): each track's inverse depth over the floor's. One on the floor, more above it."""
        rho = triangulate(self._tracks.first, self._tracks.second, self.T_second_first(twist))
        return rho / np.where(self.below_horizon, self._floor_rho, np.inf)

    def lowest_layer(self, twist: Array) -> float:
        """The nearness that most tracks share with few beneath: furniture and walls stand above the floor."""
        nearness = self.nearness(twist)[self.below_horizon]
        levels = np.sort(np.log(np.maximum(nearness, 1e-3)))
        top, bottom, beneath = (np.searchsorted(levels, levels + offset * _GAMMA) for offset in (1, -1, -2))
        support = top - bottom - 0.3 * beneath
        return float(np.exp(levels[support.argmax()]))

    def is_floor(self, twist: Array, motion: FirstMotion) -> bool:
        """A row of features along a wall fits some floor too; a real one has depth, and little beneath it."""
        on_floor = motion.on_floor
        if on_floor.sum() < _LEAST_FLOOR_TRACKS or motion.inlier.mean() < 0.6:
            return False
        far, near = np.percentile(self._floor_rho[on_floor], [15, 85])
        beneath = self.below_horizon & motion.inlier & (self.nearness(twist) < 1 - 3 * _GAMMA)
        return bool(near > 1.3 * far and beneath.sum() < on_floor.sum())
