"""Inverse-depth landmarks: their form, how they look from a pose, and how they are first made."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.two_view import bearings
from ptam_robot.kernels.arrays import Array, Matrices, Matrix
from ptam_robot.kernels.compiled import inner, short_kernel
from ptam_robot.map.tables import Points


class Landmarks(NamedTuple):
    y: Array  # x, y, z, azimuth, elevation, inverse range (eq. 2.6)
    axes: Array
    """The first camera's rotation, a constant. The angles are in these axes, far from their poles."""
    id: Array
    level: Array
    patch: Array
    slope: Array  # as a map point's; zero unless a stereo pair measured it
    descriptor: Array
    external_sigma: Array  # the deviation of an inverse range that the state does not hold; zero for a whole landmark
    xyz: Array  # see `forms`
    crossed: Array  # frames in a row that called for the other form
    utility: Array
    attempts: Array  # frames in which it was searched for
    found: Array  # and matched
    absent: Array  # frames since it was matched

    @staticmethod
    def blank(count: int) -> "Landmarks":
        counters = {
            name: np.zeros(count, np.int64) for name in ("id", "level", "crossed", "attempts", "found", "absent")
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
            **counters,
        )


def skews(v: Array) -> Array:
    K = np.zeros((len(v), 3, 3))
    K[:, 2, 1], K[:, 0, 2], K[:, 1, 0] = v.T
    return K - K.transpose(0, 2, 1)


@inner
def direction(azimuth: float, elevation: float) -> tuple[float, float, float]:
    """m(θ, φ) of eq. 2.8."""
    return np.cos(elevation) * np.sin(azimuth), -np.sin(elevation), np.cos(elevation) * np.cos(azimuth)


@short_kernel
def angles_of(h: Matrix) -> tuple[Matrix, Matrices]:
    """Azimuth and elevation (eq. 2.55, in the order of eq. 2.8), and their (N, 2, 3) Jacobian."""
    angles, J = np.empty((len(h), 2)), np.zeros((len(h), 2, 3))
    for i in range(len(h)):
        x, y, z = h[i, 0], h[i, 1], h[i, 2]
        level = np.sqrt(x * x + z * z + 1e-24)
        angles[i, 0], angles[i, 1], k = np.arctan2(x, z), np.arctan2(-y, level), 1 / (level**2 + y * y)
        J[i, 0, 0], J[i, 0, 2] = z / level**2, -x / level**2
        J[i, 1, 0], J[i, 1, 1], J[i, 1, 2] = k * x * y / level, -k * level, k * z * y / level
    return angles, J


@short_kernel
def from_camera(y: Matrix, axes: Matrices, T_world_camera: Matrix) -> tuple[Matrix, Matrices]:
    """Eq. 2.26 times ρ, so that it holds at infinity; and its (N, 3, 12) Jacobian by the pose and the landmark."""
    h, J, T = np.zeros((len(y), 3)), np.zeros((len(y), 3, 12)), T_world_camera
    for i in range(len(y)):
        sin_a, cos_a, sin_e, cos_e = np.sin(y[i, 3]), np.cos(y[i, 3]), np.sin(y[i, 4]), np.cos(y[i, 4])
        for k in range(3):  # the world's axes
            ax, ay, az, offset, rho = axes[i, k, 0], axes[i, k, 1], axes[i, k, 2], y[i, k] - T[k, 3], y[i, 5]
            level = ax * sin_a + az * cos_a
            along = rho * offset + cos_e * level - sin_e * ay
            for r in range(3):  # the camera's
                h[i, r] += T[k, r] * along
                J[i, r, k], J[i, r, 6 + k] = -rho * T[k, r], rho * T[k, r]
                J[i, r, 3 + (k + 1) % 3] += T[(k + 2) % 3, r] * along
                J[i, r, 3 + (k + 2) % 3] -= T[(k + 1) % 3, r] * along
                J[i, r, 9] += T[k, r] * cos_e * (ax * cos_a - az * sin_a)
                J[i, r, 10] -= T[k, r] * (sin_e * level + cos_e * ay)
                J[i, r, 11] += T[k, r] * offset
    return h, J


@short_kernel
def observe(y: Matrix, axes: Matrices, T_world_camera: Matrix) -> tuple[Matrix, Matrices]:
    """Each landmark's ray (eq. 2.27), and its (N, 2, 12) Jacobian."""
    (h, by_h), rays, J = from_camera(y, axes, T_world_camera), np.empty((len(y), 2)), np.empty((len(y), 2, 12))
    for i in range(len(y)):
        near = 1 / max(h[i, 2], 1e-6)
        for r in range(2):
            rays[i, r] = h[i, r] * near
            for j in range(12):
                J[i, r, j] = (by_h[i, r, j] - rays[i, r] * by_h[i, 2, j]) * near
    return rays, J


def from_rays(rays: Array, rho: Array, T_world_camera: Array) -> tuple[Array, Array, Array]:
    """Landmarks along these rays of the camera (eq. 2.55), with the Jacobians by its pose and by the rays."""
    h = np.column_stack([rays, np.ones(len(rays))])
    angles, by_h = angles_of(h)
    y = np.column_stack([np.broadcast_to(T_world_camera[:3, 3], (len(rays), 3)), angles, rho])
    by_camera, by_ray = np.zeros((len(rays), 6, 6)), np.zeros((len(rays), 6, 2))
    by_camera[:, :3, :3] = np.eye(3)
    by_camera[:, 3:5, 3:] = -by_h @ skews(h) @ T_world_camera[:3, :3].T
    by_ray[:, 3:5] = by_h[:, :, :2]
    return y, by_camera, by_ray


def in_world(rays: Array, R: Array) -> tuple[Array, Array]:
    """Unit directions for rays of cameras turned by `R`, and their (N, 3, 2) Jacobians by the rays."""
    b = bearings(rays)
    by_ray = (np.eye(3)[:, :2] - b[:, :, None] * b[:, None, :2]) * b[:, 2, None, None]
    return (R @ b[:, :, None])[:, :, 0], R @ by_ray


class Triangle(NamedTuple):
    """Fig. 6: a point seen from an earlier view and from the camera."""

    alpha: Array  # the parallax, negative if the rays part
    beta: Array  # between the first ray and the travel
    baseline: Array
    rho: Array  # the inverse range from the camera
    by_camera: Array  # rho's derivatives: (N, 6), (N, 6), (N, 2) and (N, 2)
    by_view: Array
    by_first: Array
    by_second: Array


def triangle(first: Array, T_world_view: Array, second: Array, T_world_camera: Array) -> Triangle:
    """Eq. 2.42 to 2.56."""
    h1, by_first = in_world(first, T_world_view[:, :3, :3])
    h2, by_second = in_world(second, T_world_camera[:3, :3])
    travel = T_world_camera[:3, 3] - T_world_view[:, :3, 3]
    b = np.maximum(np.linalg.norm(travel, axis=1, keepdims=True), 1e-9)
    e = travel / b
    cos1, cos2 = ((h * e).sum(axis=1, keepdims=True).clip(-1 + 1e-12, 1 - 1e-12) for h in (h1, h2))
    beta, outer = np.arccos(cos1), np.arccos(cos2)  # outer = π - γ
    alpha, sin1, sin2 = outer - beta, np.sin(beta), np.sin(outer)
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
