"""What both viewers draw, as points and line segments."""

import numpy as np

from ptam_robot.estimate import Reading
from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Snapshot, positions

_SIGMAS = 3.0
_RING = np.linspace(0, 2 * np.pi, 17)
_SHADES = np.array([[68, 1, 84], [49, 104, 142], [53, 183, 121], [220, 200, 30]])  # low to high


def up_of(mounted: bool) -> Array:
    return np.array([0.0, 0, 1] if mounted else [0.0, -1, 0])


def coloured_cloud(world: Snapshot, segment: int, up: Array, most: int) -> tuple[Array, Array]:
    """Positions, and 8-bit colours by height."""
    ids = world.cloud_ids(segment)
    cloud = positions(world.points, world.T_keyframe_world, ids[ids % (len(ids) // most + 1) == 0])
    heights = cloud @ up
    low, high = np.percentile(heights, [2, 95]) if len(cloud) else (0, 1)
    stops = np.linspace(low, high, len(_SHADES))
    return cloud, np.column_stack([np.interp(heights, stops, channel) for channel in _SHADES.T]).astype(np.uint8)


def keyframe_poses(world: Snapshot, segment: int) -> Array:
    return invert(world.T_keyframe_world[world.segment == segment])


def scene_depth(world: Snapshot) -> float:
    """A typical distance to what the camera sees, to size things by."""
    rho = world.points.xy_rho[-2000:, 2]
    return 1 / max(float(np.percentile(rho, 75)), 1e-6) if rho.any() else 1.0


def frustums(T_world_camera: Array, camera: Camera, size: float) -> Array:
    """(8N, 2, 3) segments."""
    x, y = np.minimum(np.divide(camera.size, camera.intrinsics[:2]) / 2, 1.5)
    corners = size * np.array([[0, 0, 0], [-x, -y, 1], [x, -y, 1], [x, y, 1], [-x, y, 1]])
    placed = corners @ T_world_camera[:, :3, :3].transpose(0, 2, 1) + T_world_camera[:, None, :3, 3]
    return placed[:, [[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]]].reshape(-1, 2, 3)


def polyline(points: Array) -> Array:
    return np.stack([points[:-1], points[1:]], axis=1)


def ellipsoids(centres: Array, covariances: Array) -> Array:
    """Three rings for each, at three deviations."""
    variances, axes = np.linalg.eigh(covariances)
    circle = np.column_stack([np.cos(_RING), np.sin(_RING), 0 * _RING])
    rings = np.concatenate([polyline(np.roll(circle, shift, axis=1)) for shift in range(3)])
    radii = axes * _SIGMAS * np.sqrt(variances.clip(0))[:, None]
    return (np.einsum("nij,skj->nski", radii, rings) + centres[:, None, None]).reshape(-1, 2, 3)


def landmark_doubts(reading: Reading, T_world_camera: Array) -> tuple[Array, Array]:
    """The centres and covariances, in the world's axes, of the filter's landmarks whose range is fairly known."""
    known = np.sqrt(reading.covariance[:, 0, 0]) < 0.3 * reading.range_bearing[:, 0]
    distance, azimuth, elevation = reading.range_bearing[known].T
    (sa, se), (ca, ce) = np.sin([azimuth, elevation]), np.cos([azimuth, elevation])
    columns = [[ce * sa, -se, ce * ca], distance * [ce * ca, 0 * ca, -ce * sa], distance * [-se * sa, -ce, -se * ca]]
    J = T_world_camera[:3, :3] @ np.transpose(columns, (2, 1, 0))
    return T_world_camera[:3, 3] + distance[:, None] * J[:, :, 0], J @ reading.covariance[known] @ J.transpose(0, 2, 1)
