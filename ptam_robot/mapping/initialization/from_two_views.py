"""Estimate the first motion up to scale, from a homography or the essential matrix."""

import numpy as np

from ptam_robot.geometry.poses import make_pose, scaled
from ptam_robot.geometry.two_view import motion_hypotheses
from ptam_robot.kernels.arrays import Array
from ptam_robot.mapping.initialization.motion_fit import (
    CAUCHY,
    INLIER_PX,
    FirstMotion,
    MotionFamily,
    Tracks,
    depth_errors,
    first_motion,
    fit_motion,
)

# RANSAC's gate is tighter than the one for inliers, so that its hypotheses rest on the most precise tracks.
_RANSAC_TOLERANCE_PX = 1
# Only the best few hypotheses are refined, with this many iterations each. Most of the others put the points behind
# a camera.
_MAX_HYPOTHESES = 3
_REFINEMENT_ITERATIONS = 10
# A hypothesis whose cost is within this ratio of the lowest cannot be ruled out by the tracks.
_AMBIGUITY_COST_RATIO = 1.3
# Two directions of travel that are further apart than this are different motions, and not one motion found twice.
_DISTINCT_DIRECTION_COSINE = np.cos(np.radians(15))
# The true motion of a mostly static scene explains more than this share of the tracks.
_MIN_INLIER_SHARE = 0.6


def motion_from_two_views(
    first: Array, second: Array, focal_px: float, down: Array | None, accept_ambiguous: bool
) -> FirstMotion | None:
    """Return the motion between the tracks' `first` and `second` rays, or None if no single motion explains them.

    A flat scene allows two motions. `down`, the floor's normal if it is known, picks the one along the floor. Without
    it, an ambiguous result is None, unless `accept_ambiguous` is set, which takes the motion of the lowest cost.
    """

    def cost(T: Array) -> float:
        errors_px = focal_px * np.linalg.norm(depth_errors(first, second, T), axis=1)
        return float(np.minimum(errors_px, INLIER_PX).mean())

    hypotheses = sorted(motion_hypotheses(first, second, _RANSAC_TOLERANCE_PX / focal_px), key=cost)[:_MAX_HYPOTHESES]
    fits = sorted((_refine(first, second, T, focal_px) for T in hypotheses), key=cost)
    if not fits:
        return None
    plausible = [T for T in fits if cost(T) <= _AMBIGUITY_COST_RATIO * cost(fits[0])]
    best = plausible[0]
    if any(T[:3, 3] @ best[:3, 3] < _DISTINCT_DIRECTION_COSINE for T in plausible):
        if down is not None:
            best = min(plausible, key=lambda T: abs(T[:3, 3] @ down) + np.linalg.norm(T[:3, :3] @ down - down))
        elif not accept_ambiguous:
            return None
    motion = first_motion(first, second, best, focal_px, np.zeros(len(first), bool))
    scale = float(np.median(motion.inverse_depth[motion.inlier])) if motion.inlier.mean() > _MIN_INLIER_SHARE else 0.0
    if scale <= 0:
        return None
    best[:3, 3] *= scale  # The scene's median depth becomes the unit of length.
    return motion._replace(T_second_first=best, inverse_depth=motion.inverse_depth / scale)


def _refine(first: Array, second: Array, guess: Array, focal_px: float) -> Array:
    """Refine a relative pose in its five degrees of freedom: the rotation, and the direction of the unit baseline."""
    basis = np.zeros((6, 5))
    basis[3:, :3] = np.eye(3)
    basis[:3, 3:] = np.linalg.svd(guess[None, :3, 3])[2][1:].T  # These two directions are normal to the baseline.
    no_prior = np.zeros(len(first))
    tracks = Tracks(first, second, no_prior, no_prior, focal_px)
    family = MotionFamily(
        make_pose(np.eye(3), guess[:3, 3]), np.zeros(6), basis, make_pose(guess[:3, :3], np.zeros(3)), np.zeros(5)
    )
    T = family.at(fit_motion(tracks, family, np.zeros(5), CAUCHY, _REFINEMENT_ITERATIONS))
    return scaled(T, 1 / np.linalg.norm(T[:3, 3]))
