"""Inverse-depth landmarks: their parameters, their measurement model and their triangulation.

A landmark y = (o, θ, φ, ρ) lies at o + A m(θ, φ) / ρ. Here o and A are the position and rotation of the camera that
added it, m is the unit vector of azimuth θ and elevation φ, and ρ is the inverse range. A ray is a point on a camera's
plane z = 1. A name `by_x` is a Jacobian with respect to x; for a pose, x is its position and then a small rotation in
the world's axes. Equations and figures are those of Munguía and Grau 2012.
"""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.two_view import bearings
from ptam_robot.kernels.arrays import Array, Matrices, Matrix
from ptam_robot.kernels.compiled import inner, short_kernel
from ptam_robot.map.tables import Points


class Landmarks(NamedTuple):
    """The landmarks in the state, one a row, from the oldest to the newest."""

    y: Array  # (N, 6): x, y, z, azimuth, elevation, inverse range (eq. 2.6)
    axes: Array
    """The (N, 3, 3) rotations A, which are constants. In these axes the angles are far from their poles."""
    id: Array  # ids that are never reused
    level: Array  # the pyramid level of the patch
    patch: Array
    slope: Array  # the surface's tilt, as in `Points`; zero unless a stereo pair measured it
    descriptor: Array  # (N, 32) bytes of ORB; zero with any other matcher
    external_sigma: Array
    """The sigma of an inverse range that is estimated outside the state, or zero if the state estimates it.

    While it is above zero, the landmark serves only as a direction.
    """
    xyz: Array  # whether it is in the XYZ form of `landmarks.xyz`
    frames_past_threshold: Array  # consecutive frames in which its depth called for the other form
    utility: Array  # the moving average of its success in searches
    attempts: Array  # frames in which it was searched for
    found: Array  # frames in which it was matched
    frames_unmatched: Array  # frames since it was last matched

    @staticmethod
    def blank(count: int) -> "Landmarks":
        """Return `count` landmarks that have full utility and are otherwise zero."""
        integer_columns = {
            name: np.zeros(count, np.int64)
            for name in ("id", "level", "frames_past_threshold", "attempts", "found", "frames_unmatched")
        }
        return Landmarks(
            y=np.zeros((count, 6)),
            axes=np.zeros((count, 3, 3)),
            patch=Points.blank(count).patch,
            slope=np.zeros((count, 2)),
            descriptor=np.zeros((count, 32), np.uint8),
            external_sigma=np.zeros(count),
            xyz=np.zeros(count, bool),
            utility=np.ones(count),
            **integer_columns,
        )


def _skew_matrices(v: Array) -> Array:
    """Return the cross-product matrix of each of the (N, 3) vectors."""
    K = np.zeros((len(v), 3, 3))
    K[:, 2, 1], K[:, 0, 2], K[:, 1, 0] = v.T
    return K - K.transpose(0, 2, 1)


@inner
def direction(azimuth: float, elevation: float) -> tuple[float, float, float]:
    """Return the unit vector m(θ, φ) of eq. 2.8."""
    return np.cos(elevation) * np.sin(azimuth), -np.sin(elevation), np.cos(elevation) * np.cos(azimuth)


@short_kernel
def angles_of(h: Matrix) -> tuple[Matrix, Matrices]:
    """Return the azimuth and elevation of each vector `h`, and their (N, 2, 3) Jacobian.

    This is eq. 2.55, with the angles in the order of eq. 2.8.
    """
    angles, J = np.empty((len(h), 2)), np.zeros((len(h), 2, 3))
    for i in range(len(h)):
        x, y, z = h[i, 0], h[i, 1], h[i, 2]
        horizontal = np.sqrt(x * x + z * z + 1e-24)
        angles[i, 0], angles[i, 1], k = np.arctan2(x, z), np.arctan2(-y, horizontal), 1 / (horizontal**2 + y * y)
        J[i, 0, 0], J[i, 0, 2] = z / horizontal**2, -x / horizontal**2
        J[i, 1, 0], J[i, 1, 1], J[i, 1, 2] = k * x * y / horizontal, -k * horizontal, k * z * y / horizontal
    return angles, J


@short_kernel
def from_camera(y: Matrix, axes: Matrices, T_world_camera: Matrix) -> tuple[Matrix, Matrices]:
    """Return the vector from the camera to each landmark, and its (N, 3, 12) Jacobian by the pose and the landmark.

    The vector is h = Rᵀ (ρ (o - r) + A m) for a camera at r with rotation R. That is eq. 2.26 times ρ, so that it also
    holds for a landmark at infinity.
    """
    h, J, T = np.zeros((len(y), 3)), np.zeros((len(y), 3, 12)), T_world_camera
    for i in range(len(y)):
        sin_a, cos_a, sin_e, cos_e = np.sin(y[i, 3]), np.cos(y[i, 3]), np.sin(y[i, 4]), np.cos(y[i, 4])
        for k in range(3):  # k runs over the world's axes.
            ax, ay, az, offset, rho = axes[i, k, 0], axes[i, k, 1], axes[i, k, 2], y[i, k] - T[k, 3], y[i, 5]
            horizontal = ax * sin_a + az * cos_a
            along = rho * offset + cos_e * horizontal - sin_e * ay
            for r in range(3):  # r runs over the camera's axes.
                h[i, r] += T[k, r] * along
                J[i, r, k], J[i, r, 6 + k] = -rho * T[k, r], rho * T[k, r]
                J[i, r, 3 + (k + 1) % 3] += T[(k + 2) % 3, r] * along
                J[i, r, 3 + (k + 2) % 3] -= T[(k + 1) % 3, r] * along
                J[i, r, 9] += T[k, r] * cos_e * (ax * cos_a - az * sin_a)
                J[i, r, 10] -= T[k, r] * (sin_e * horizontal + cos_e * ay)
                J[i, r, 11] += T[k, r] * offset
    return h, J


@short_kernel
def observe(y: Matrix, axes: Matrices, T_world_camera: Matrix) -> tuple[Matrix, Matrices]:
    """Return each landmark's predicted ray (eq. 2.27), and its (N, 2, 12) Jacobian by the pose and the landmark."""
    (h, by_h), rays, J = from_camera(y, axes, T_world_camera), np.empty((len(y), 2)), np.empty((len(y), 2, 12))
    for i in range(len(y)):
        inverse_z = 1 / max(h[i, 2], 1e-6)
        for r in range(2):
            rays[i, r] = h[i, r] * inverse_z
            for j in range(12):
                J[i, r, j] = (by_h[i, r, j] - rays[i, r] * by_h[i, 2, j]) * inverse_z
    return rays, J


def from_rays(rays: Array, rho: Array, T_world_camera: Array) -> tuple[Array, Array, Array]:
    """Return the parameters of new landmarks at inverse ranges `rho` along the camera's `rays` (eq. 2.55).

    Also return their (N, 6, 6) Jacobian by the camera's pose and their (N, 6, 2) Jacobian by the rays. The rows for ρ
    are left zero in both.
    """
    h = np.column_stack([rays, np.ones(len(rays))])
    angles, by_h = angles_of(h)
    y = np.column_stack([np.broadcast_to(T_world_camera[:3, 3], (len(rays), 3)), angles, rho])
    by_camera, by_ray = np.zeros((len(rays), 6, 6)), np.zeros((len(rays), 6, 2))
    by_camera[:, :3, :3] = np.eye(3)
    by_camera[:, 3:5, 3:] = -by_h @ _skew_matrices(h) @ T_world_camera[:3, :3].T
    by_ray[:, 3:5] = by_h[:, :, :2]
    return y, by_camera, by_ray


def world_directions(rays: Array, R: Array) -> tuple[Array, Array]:
    """Return the rays as unit vectors in the world, and their (N, 3, 2) Jacobian by the rays.

    `R` is the camera's rotation, either one for all rays or one for each.
    """
    b = bearings(rays)
    by_ray = (np.eye(3)[:, :2] - b[:, :, None] * b[:, None, :2]) * b[:, 2, None, None]
    return (R @ b[:, :, None])[:, :, 0], R @ by_ray


class Triangle(NamedTuple):
    """The triangles that points form with an earlier view and the current camera (fig. 6)."""

    alpha: Array  # the parallax angle, negative if the rays diverge
    beta: Array  # the angle between the first ray and the direction of travel
    baseline: Array  # the distance from the view to the camera
    rho: Array  # the inverse range from the camera
    by_camera: Array  # (N, 6): the Jacobian of rho by the camera's pose
    by_view: Array  # (N, 6): the Jacobian of rho by the view's pose
    by_first: Array  # (N, 2): the Jacobian of rho by the ray in the view
    by_second: Array  # (N, 2): the Jacobian of rho by the ray in the camera


def triangulate(first: Array, T_world_view: Array, second: Array, T_world_camera: Array) -> Triangle:
    """Triangulate each point from its `first` ray, in a view of its own, and its `second` ray, in the camera.

    The inverse range is ρ = sin α / (b sin β) for the baseline b (eq. 2.42 to 2.56).
    """
    h1, by_first = world_directions(first, T_world_view[:, :3, :3])
    h2, by_second = world_directions(second, T_world_camera[:3, :3])
    travel = T_world_camera[:3, 3] - T_world_view[:, :3, 3]
    b = np.maximum(np.linalg.norm(travel, axis=1, keepdims=True), 1e-9)
    e = travel / b  # the direction of travel
    cos1, cos2 = ((h * e).sum(axis=1, keepdims=True).clip(-1 + 1e-12, 1 - 1e-12) for h in (h1, h2))
    beta, exterior = np.arccos(cos1), np.arccos(cos2)  # The exterior angle is the paper's π - γ.
    alpha = exterior - beta
    sin1, sin2 = np.sin(beta), np.sin(exterior)
    rho = np.sin(alpha) / (b * sin1)
    by_cos1, by_cos2 = sin2 / (b * sin1**3), -np.cos(alpha) / (b * sin1 * sin2)
    by_travel = (by_cos1 * (h1 - cos1 * e) + by_cos2 * (h2 - cos2 * e) - rho * e) / b
    by_h1, by_h2 = by_cos1 * e, by_cos2 * e
    return Triangle(
        alpha[:, 0],
        beta[:, 0],
        b[:, 0],
        rho[:, 0],
        np.hstack([by_travel, np.cross(h2, by_h2)]),
        np.hstack([-by_travel, np.cross(h1, by_h1)]),
        (by_h1[:, None] @ by_first)[:, 0],
        (by_h2[:, None] @ by_second)[:, 0],
    )
