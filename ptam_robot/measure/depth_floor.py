"""Find the floor in a depth image: a large plane below the camera, with nothing beneath it."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import make_pose
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import rows
from ptam_robot.vision.depth import Surfaces

# The floor's normal lies within this angle of where it is expected, and it covers at least this share of the image.
_MAX_TILT_RAD = np.radians(45)
_MIN_FLOOR_SHARE = 0.05
# A cell is on a plane within this many of its deviations, if it also faces the same way to within this angle.
_ON_PLANE_SIGMAS = 2
_MAX_NORMAL_ERROR_RAD = np.radians(25)
# A cell is beneath a plane if it is further away by this share too. A shiny floor shows a few such cells, as mirrored
# things, but a table has more.
_BENEATH_SHARE = 0.1
_MAX_BENEATH_RATIO = 0.15
# This many cells each propose a plane, which is then fitted so many times to the cells on it.
_PROPOSALS = 24
_ITERATIONS = 3
_IMAGE_DOWN = np.array([0.0, 1.0, 0.0])


def find_floor(cells: Surfaces, expected: Floor | None) -> Floor | None:
    """Return the floor that these cells show. The robot's origin and heading on it are those of `expected`."""
    down = expected.down if expected else _IMAGE_DOWN
    count, cells = len(cells.rho), rows(cells, cells.known)
    normals, rays = cells.normals, homogeneous(cells.ray)
    level = np.flatnonzero(faces_up(normals, expected))
    if len(level) < _MIN_FLOOR_SHARE * count:
        return None
    # A plane p is its normal over its distance, so that its inverse depth along a ray is p · ray.
    seeds = level[:: -(-len(level) // _PROPOSALS)]
    planes = normals[seeds] * (cells.rho[seeds] / (normals[seeds] * rays[seeds]).sum(axis=1))[:, None]
    weighted = rays / cells.sigma[:, None]
    for _ in range(_ITERATIONS):
        on = _on_planes(planes, cells, rays, normals)
        A = (weighted.T * on[:, None]) @ weighted + 1e-6 * np.eye(3)
        planes = np.linalg.solve(A, ((on * cells.rho / cells.sigma) @ weighted)[..., None])[..., 0]
    support = _on_planes(planes, cells, rays, normals).sum(axis=1)
    beneath = (planes @ rays.T > (1 + _BENEATH_SHARE) * cells.rho + _ON_PLANE_SIGMAS * cells.sigma).sum(axis=1)
    upright = planes @ down > np.cos(_MAX_TILT_RAD) * np.linalg.norm(planes, axis=1)
    support *= upright & (beneath <= _MAX_BENEATH_RATIO * support)
    return floor_at(planes[support.argmax()], expected) if support.max() >= _MIN_FLOOR_SHARE * count else None


def faces_up(normals: Array, floor: Floor | None) -> Array:
    """Return which surfaces lie about as the floor does."""
    return normals @ (floor.down if floor else _IMAGE_DOWN) > np.cos(_MAX_TILT_RAD)


def floor_at(plane: Array, like: Floor | None) -> Floor:
    """Return the mount that has this plane as its floor. Without one that it is `like`, the camera looks ahead."""
    height_m = 1 / np.linalg.norm(plane)
    up, ahead = -plane * height_m, like.T_robot_camera[0, :3] if like else np.array([0.0, 0.0, 1.0])
    left = np.cross(up, ahead) / np.linalg.norm(np.cross(up, ahead))
    x, y = like.T_robot_camera[:2, 3] if like else (0.0, 0.0)
    return Floor(make_pose(np.array([np.cross(left, up), left, up]), np.array([x, y, height_m])))


def _on_planes(planes: Array, cells: Surfaces, rays: Array, normals: Array) -> Array:
    facing = planes @ normals.T > np.cos(_MAX_NORMAL_ERROR_RAD) * np.linalg.norm(planes, axis=1, keepdims=True)
    return facing & (np.abs(planes @ rays.T - cells.rho) < _ON_PLANE_SIGMAS * cells.sigma)
