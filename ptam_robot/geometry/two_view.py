"""Geometry between a first and a second view.

A ray is the (x, y) of a point on the plane z = 1. `first` and `second` are the (N, 2) rays of the same points in the
two views.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from ptam_robot.geometry.poses import make_pose, transform_point
from ptam_robot.kernels.arrays import Array, Matrix, Vector
from ptam_robot.kernels.compiled import inner, short_kernel

# RANSAC stops once it is this sure of having drawn a sample of inliers, or after this many samples, to bound its time.
_RANSAC_CONFIDENCE = 0.999
_MAX_RANSAC_ITERATIONS = 300
# A homography's error has two dimensions where the epipolar error has one, so its inliers get a wider tolerance.
_HOMOGRAPHY_TOLERANCE_RATIO = 2


def homogeneous(rays: Array) -> Array:
    """Return (N, 2) rays as (N, 3) points (x, y, 1)."""
    points = np.ones((len(rays), 3))
    points[:, :2] = rays
    return points


def bearings(rays: Array) -> Array:
    """Return (N, 2) rays as (N, 3) unit vectors."""
    points = homogeneous(rays)
    return points / np.sqrt(1 + rays[:, :1] ** 2 + rays[:, 1:] ** 2)


def best_rotation(first: Array, second: Array) -> Array:
    """Return the `R_second_first` that brings the first bearings closest to the second, by least squares."""
    return nearest_rotation(bearings(second).T @ bearings(first))


def nearest_rotation(correlation: Array) -> Array:
    """Return the rotation R that best maps vectors a to vectors b, given their 3x3 correlation Σ b aᵀ."""
    u, _, vt = np.linalg.svd(correlation)
    return u * [1, 1, np.linalg.det(u @ vt)] @ vt


def parallax(first: Array, second: Array, R_second_first: Array) -> Array:
    """Return the part of each ray's motion that the rotation does not explain.

    It is the chord between unit bearings, which for small angles is the angle in radians.
    """
    return np.linalg.norm(bearings(first) @ R_second_first.T - bearings(second), axis=1)


def transfer(first: Array, inverse_depth: Array, T_second_first: Array) -> Array:
    """Return the rays along which the second view sees the first view's points (x, y, 1) / inverse_depth.

    A point behind the second camera gets a ray far outside the image.
    """
    points = homogeneous(first) @ T_second_first[:3, :3].T + inverse_depth[:, None] * T_second_first[:3, 3]
    return points[:, :2] / np.maximum(points[:, 2:], 1e-6)


@inner
def triangulate_ray(T: Matrix, x: float, y: float, seen_x: float, seen_y: float) -> float:
    """Return the inverse depth along the ray (x, y) that `T` projects closest to the ray (seen_x, seen_y).

    This is `triangulate` for one ray. The epipolar line is straight on the plane z = 1, so there is a closed form.
    """
    a, b, c = transform_point(T, x, y, 0.0)
    dx, dy = T[0, 3] * c - a * T[2, 3], T[1, 3] * c - b * T[2, 3]
    along, length2 = (seen_x * c - a) * dx + (seen_y * c - b) * dy, dx * dx + dy * dy + 1e-18
    return along * c / max(length2 - along * T[2, 3], 1e-6 * length2)


def triangulate(first: Array, second: Array, T_second_first: Array) -> Array:
    """Return the inverse depth along each first ray that projects closest to the second (Jia et al. 2016, eq. 14).

    Zero is a point at infinity. A negative value lies beyond infinity, and comes from noise or a wrong match.
    """
    return _triangulate(*(np.ascontiguousarray(part, float) for part in (first, second, T_second_first)))


@short_kernel
def _triangulate(first: Matrix, second: Matrix, T: Matrix) -> Vector:
    rho = np.empty(len(first))
    for i in range(len(rho)):
        rho[i] = triangulate_ray(T, first[i, 0], first[i, 1], second[i, 0], second[i, 1])
    return rho


def motion_hypotheses(first: Array, second: Array, tolerance: float) -> Iterator[Array]:
    """Yield each `T_second_first`, with a unit baseline, that the essential matrix or a homography allows.

    Both are fitted by RANSAC. `tolerance` is the largest epipolar error of an inlier, on the plane z = 1.
    """
    E, _ = cv2.findEssentialMat(
        first, second, np.eye(3), cv2.RANSAC, _RANSAC_CONFIDENCE, tolerance, _MAX_RANSAC_ITERATIONS
    )
    if E is not None and E.shape == (3, 3):
        R1, R2, t = cv2.decomposeEssentialMat(E)
        yield from (make_pose(R, sign * t) for R in (R1, R2) for sign in (1, -1))
    H, _ = cv2.findHomography(
        first, second, cv2.RANSAC, _HOMOGRAPHY_TOLERANCE_RATIO * tolerance, maxIters=_MAX_RANSAC_ITERATIONS
    )
    if H is not None:
        _, rotations, translations, _ = cv2.decomposeHomographyMat(H, np.eye(3))
        for R, t in zip(rotations, translations, strict=True):
            if np.linalg.norm(t) > 1e-6:
                yield make_pose(R, t / np.linalg.norm(t))
