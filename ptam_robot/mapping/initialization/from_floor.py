"""Estimate the first motion in metres from features on the floor.

This is the ground initialization of Jia et al. 2016, section 2.2, whose equations and steps (a) to (e) are cited here.
It alternates between fitting the pose and choosing the floor tracks, under a shrinking threshold.
"""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import triangulate
from ptam_robot.kernels.arrays import Array
from ptam_robot.mapping.initialization.motion_fit import (
    ADAPTIVE_CAUCHY,
    ADAPTIVE_TUKEY,
    CAUCHY,
    TRACK_SIGMA_PX,
    FirstMotion,
    MotionFamily,
    Tracks,
    depth_errors,
    first_motion,
    fit_motion,
)

# The floor is used up to this many camera heights away. Beyond that, a degree of pitch changes its depth by a quarter.
_MAX_FLOOR_DEPTH_HEIGHTS = 15
# Fewer tracks than this may fit some floor by chance.
_MIN_FLOOR_TRACKS = 12
# A track is on the floor if its inverse depth is within the share delta of the floor's. Delta begins wide, because the
# first pose is rough, and step (c) shrinks it as delta = max(gamma, beta * delta).
_INITIAL_DELTA_SHARE = 0.4
_BETA_RATIO = 0.7
_GAMMA_SHARE = 0.06
# This is enough rounds for delta to reach gamma and for the floor tracks to settle afterwards (step (d)).
_MAX_ROUNDS = 12
# A fit from rest needs more Gauss-Newton iterations than one that goes on from the previous round's pose.
_RAW_POSE_ITERATIONS = 8
_ROUND_ITERATIONS = 3
# The paper's motion is planar (x, y, yaw), but a real robot rocks by enough to disturb the floor's small flow. These
# are the standard deviations of its twist: z in camera heights, and roll and pitch in radians.
_ROCKING_SIGMAS = np.array([np.inf, np.inf, 0.02, 0.01, 0.01, np.inf])
# The first fit is as good as planar, so that rocking cannot absorb the flow of obstacles.
_PLANAR_SIGMAS = _ROCKING_SIGMAS / 1000
# When forward and backward travel are compared, a track's error counts up to this, so that outliers do not decide.
_MAX_ERROR_SIGMAS = 4
# A floor is flat to a few percent only, so its depths must not bend the direction of travel. A floor track's inverse
# depth is therefore pulled only this share of the way from its triangulated value to the floor's.
_FLOOR_PRIOR_SHARE = 0.3
# Nothing is seen beneath a floor. So in the choice of a layer, each track that lies more than this many gammas beneath
# it counts against it, with this weight.
_BENEATH_LAYER_GAMMAS = 2
_BENEATH_LAYER_WEIGHT = 0.3
# In the final check, a track counts as beneath the floor from this many gammas on, which is clear of the noise.
_BENEATH_FLOOR_GAMMAS = 3
# The true motion of a mostly static scene explains at least this share of the tracks.
_MIN_INLIER_SHARE = 0.6
# A floor extends in depth, unlike a row of features along a wall. So the inverse depths of its far and near tracks,
# taken at these percentiles, must differ by this ratio.
_FAR_NEAR_PERCENTILES = (15, 85)
_MIN_DEPTH_RANGE_RATIO = 1.3


def motion_from_floor(first: Array, second: Array, floor: Floor, focal_px: float) -> FirstMotion | None:
    """Return the metric motion between the tracks' `first` and `second` rays, or None if they show no floor."""
    fit = _FloorFit(first, second, floor, focal_px)
    if fit.below_horizon.sum() < _MIN_FLOOR_TRACKS:
        return None
    twist = fit.raw_pose()
    twist[:3] *= fit.lowest_layer(twist)  # This scales the travel so that the lowest layer lies on the floor.
    delta = _INITIAL_DELTA_SHARE
    on_floor = fit.below_horizon
    for _ in range(_MAX_ROUNDS):
        before = on_floor
        on_floor = fit.below_horizon & (np.abs(fit.inverse_depth_ratios(twist) - 1) < delta)
        if on_floor.sum() < _MIN_FLOOR_TRACKS:
            return None
        if delta == _GAMMA_SHARE and (before == on_floor).all():
            break
        twist = fit.refine_pose(twist, on_floor, CAUCHY)
        delta = max(_GAMMA_SHARE, _BETA_RATIO * delta)
    twist = fit.refine_pose(twist, on_floor, ADAPTIVE_TUKEY)  # This is step (e).
    motion = first_motion(first, second, fit.T_second_first(twist), focal_px, on_floor)
    return motion if fit.is_floor(twist, motion) else None


class _FloorFit:
    """The steps of the ground initialization on one set of tracks.

    The unknown is the robot's twist. It is in camera heights and radians, so that one tuning fits every size of robot.
    """

    def __init__(self, first: Array, second: Array, floor: Floor, focal_px: float) -> None:
        self._floor_rho = floor.inverse_depth(first)
        self._tracks = Tracks(first, second, self._floor_rho, np.zeros(len(first)), focal_px)
        self.below_horizon = self._floor_rho * floor.height_m > 1 / _MAX_FLOOR_DEPTH_HEIGHTS
        basis = -np.diag([floor.height_m] * 3 + [1.0] * 3)
        self._motions = MotionFamily(
            invert(floor.T_robot_camera), np.zeros(6), basis, floor.T_robot_camera, _ROCKING_SIGMAS**-2
        )

    def T_second_first(self, twist: Array) -> Array:
        """Return the camera's relative pose for the robot's twist (eq. 5)."""
        return self._motions.at(twist)

    def raw_pose(self) -> Array:
        """Return a first twist, from eq. 9 with every track below the horizon taken to be on the floor.

        Obstacles pull that fit sideways, so only its length and its yaw are kept. The direction of travel is then
        fitted to all the tracks with free depths, once forwards and once backwards.
        """
        tracks, motions, low = self._tracks, self._motions, self.below_horizon
        as_floor = Tracks(
            tracks.first[low], tracks.second[low], tracks.prior_rho[low], np.ones(low.sum()), tracks.focal_px
        )
        planar = motions._replace(prior=_PLANAR_SIGMAS**-2)
        twist = fit_motion(as_floor, planar, np.zeros(6), ADAPTIVE_CAUCHY, _RAW_POSE_ITERATIONS)
        travel = max(float(np.linalg.norm(twist[:3])), 1e-6)

        def with_travel(ahead: float) -> Array:
            """Return the best twist whose forward component is `ahead`."""
            rest = motions._replace(
                offset=ahead * motions.basis[:, 0], basis=motions.basis[:, 1:].copy(), prior=motions.prior[1:]
            )
            guess = np.array([0, 0, 0, 0, twist[5]])
            return np.append(ahead, fit_motion(tracks, rest, guess, ADAPTIVE_CAUCHY, _RAW_POSE_ITERATIONS))

        def cost(twist: Array) -> float:
            errors = np.hypot(*depth_errors(tracks.first, tracks.second, self.T_second_first(twist)).T)
            return float(np.minimum(errors * tracks.focal_px / TRACK_SIGMA_PX, _MAX_ERROR_SIGMAS).sum())

        return min(with_travel(travel), with_travel(-travel), key=cost)

    def refine_pose(self, twist: Array, on_floor: Array, loss: int) -> Array:
        """Refine the twist as in step (a).

        The tracks `on_floor` are pulled towards the floor's homography (eq. 6), and the rest keep a free depth.
        """
        tracks = self._tracks._replace(prior_weight=_FLOOR_PRIOR_SHARE * on_floor)
        return fit_motion(tracks, self._motions, twist, loss, _ROUND_ITERATIONS)

    def inverse_depth_ratios(self, twist: Array) -> Array:
        """Triangulate each track as in step (b), and return its inverse depth divided by the floor's.

        The ratio is one on the floor, larger above it, and zero for a track that is not `below_horizon`.
        """
        rho = triangulate(self._tracks.first, self._tracks.second, self.T_second_first(twist))
        return rho / np.where(self.below_horizon, self._floor_rho, np.inf)

    def lowest_layer(self, twist: Array) -> float:
        """Return the inverse depth ratio that many tracks share, with few beneath them.

        Tracks with the same ratio form a horizontal layer. Furniture and walls stand above the floor's layer.
        """
        ratios = self.inverse_depth_ratios(twist)[self.below_horizon]
        layers = np.sort(np.log(np.maximum(ratios, 1e-3)))
        top, bottom, beneath = (
            np.searchsorted(layers, layers + offset * _GAMMA_SHARE) for offset in (1, -1, -_BENEATH_LAYER_GAMMAS)
        )
        support = top - bottom - _BENEATH_LAYER_WEIGHT * beneath
        return float(np.exp(layers[support.argmax()]))

    def is_floor(self, twist: Array, motion: FirstMotion) -> bool:
        """Return whether the fitted floor is real: it extends in depth, and few tracks lie beneath it.

        A row of features along a wall also fits some floor, but fails these tests.
        """
        on_floor = motion.on_floor
        if on_floor.sum() < _MIN_FLOOR_TRACKS or motion.inlier.mean() < _MIN_INLIER_SHARE:
            return False
        far, near = np.percentile(self._floor_rho[on_floor], _FAR_NEAR_PERCENTILES)
        too_low = self.inverse_depth_ratios(twist) < 1 - _BENEATH_FLOOR_GAMMAS * _GAMMA_SHARE
        beneath = self.below_horizon & motion.inlier & too_low
        return bool(near > _MIN_DEPTH_RANGE_RATIO * far and beneath.sum() < on_floor.sum())
