"""The first motion, up to scale, from a homography or the essential matrix."""

import numpy as np

from ptam_robot.estimation.initialization.motion_fit import (
    CAUCHY,
    INLIER_PX,
    Family,
    FirstMotion,
    Tracks,
    depth_errors,
    first_motion,
    fit_motion,
)
from ptam_robot.geometry.poses import make_pose, scaled
from ptam_robot.geometry.two_view import motion_hypotheses
from ptam_robot.kernels.arrays import Array

_RIVAL_COST_RATIO = 1.3
_DISTINCT_COSINE = np.cos(np.radians(15))


def motion_from_two_views(
    first: Array, second: Array, focal_px: float, down: Array | None, insist: bool
) -> FirstMotion | None:
    """None if no motion explains the tracks, or if two do and the caller does not `insist`.

    A flat scene allows two motions. `down`, the floor's normal if it is known, picks the one along the floor.
    """

    def cost(T: Array) -> float:
        errors_px = focal_px * np.linalg.norm(depth_errors(first, second, T), axis=1)
        return float(np.minimum(errors_px, INLIER_PX).mean())

    guesses = sorted(motion_hypotheses(first, second, 1 / focal_px), key=cost)[:3]
    fits = sorted((_refined(first, second, T, focal_px) for T in guesses), key=cost)
    if not fits:
        return None
    good = [T for T in fits if cost(T) <= _RIVAL_COST_RATIO * cost(fits[0])]
    best = good[0]
    if any(T[:3, 3] @ best[:3, 3] < _DISTINCT_COSINE for T in good):
        if down is not None:
            best = min(good, key=lambda T: abs(T[:3, 3] @ down) + np.linalg.norm(T[:3, :3] @ down - down))
        elif not insist:
            return None
    motion = first_motion(first, second, best, focal_px, np.zeros(len(first), bool))
    scale = float(np.median(motion.inverse_depth[motion.inlier])) if motion.inlier.mean() > 0.6 else 0.0
    if scale <= 0:
        return None
    best[:3, 3] *= scale  # the unit of length is the scene's median depth
    return motion._replace(T_second_first=best, inverse_depth=motion.inverse_depth / scale)


def _refined(first: Array, second: Array, guess: Array, focal_px: float) -> Array:
    """The baseline turns, and keeps its unit length."""
    basis, free = np.zeros((6, 5)), np.zeros(len(first))
    basis[3:, :3], basis[:3, 3:] = np.eye(3), np.linalg.svd(guess[None, :3, 3])[2][1:].T
    family = Family(
        make_pose(np.eye(3), guess[:3, 3]), np.zeros(6), basis, make_pose(guess[:3, :3], np.zeros(3)), np.zeros(5)
    )
    T = family.at(fit_motion(Tracks(first, second, free, free, focal_px), family, np.zeros(5), CAUCHY, 10))
    return scaled(T, 1 / np.linalg.norm(T[:3, 3]))
