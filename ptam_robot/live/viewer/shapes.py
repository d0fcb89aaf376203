"""Builds what both viewers draw, as points and line segments."""

import numpy as np

from ptam_robot.estimate import Reading
from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Snapshot, positions

# Uncertainty is drawn at the customary three standard deviations.
_ELLIPSOID_SIGMAS = 3.0
# With a larger standard deviation for its range, a landmark is too far from Gaussian in space to draw as an ellipsoid.
_MAX_RANGE_SIGMA_SHARE = 0.3
# The scene's depth comes from this many of the newest points, which lie around the camera.
_DEPTH_POINTS = 2000
# This percentile of their inverse depths favours the near scene over far points and those at infinity.
_INVERSE_DEPTH_PERCENTILE = 75
# The colours span these percentiles of the heights, so that outliers do not use up the range.
_HEIGHT_PERCENTILES = [2, 95]
_RING_ANGLES = np.linspace(0, 2 * np.pi, 17)
_SHADES = np.array([[68, 1, 84], [49, 104, 142], [53, 183, 121], [220, 200, 30]])  # RGB, from low to high


def up_direction(mounted: bool) -> Array:
    """Return the world's up: z if the rig has a mount, and otherwise the first camera's up, which is -y."""
    return np.array([0.0, 0, 1] if mounted else [0.0, -1, 0])


def coloured_cloud(world: Snapshot, segment: int, up: Array, max_points: int) -> tuple[Array, Array]:
    """Return the positions of a segment's points, thinned to about `max_points`, and their 8-bit colours by height."""
    ids = world.cloud_ids(segment)
    cloud = positions(world.points, world.T_keyframe_world, ids[ids % (len(ids) // max_points + 1) == 0])
    heights = cloud @ up
    low, high = np.percentile(heights, _HEIGHT_PERCENTILES) if len(cloud) else (0, 1)
    stops = np.linspace(low, high, len(_SHADES))
    return cloud, np.column_stack([np.interp(heights, stops, channel) for channel in _SHADES.T]).astype(np.uint8)


def keyframe_poses(world: Snapshot, segment: int) -> Array:
    """Return `T_world_keyframe` for each keyframe of a segment."""
    return invert(world.T_keyframe_world[world.segment == segment])


def scene_depth(world: Snapshot) -> float:
    """Return a typical distance to what the camera sees. Drawings are sized by it, since a map may have any scale."""
    rho = world.points.xy_rho[-_DEPTH_POINTS:, 2]
    return 1 / max(float(np.percentile(rho, _INVERSE_DEPTH_PERCENTILE)), 1e-6) if rho.any() else 1.0


def frustums(T_world_camera: Array, camera: Camera, size: float) -> Array:
    """Return the (8N, 2, 3) line segments of a viewing pyramid, `size` deep, at each of N poses."""
    x, y = np.minimum(np.divide(camera.size, camera.intrinsics[:2]) / 2, 1.5)
    corners = size * np.array([[0, 0, 0], [-x, -y, 1], [x, -y, 1], [x, y, 1], [-x, y, 1]])
    placed = corners @ T_world_camera[:, :3, :3].transpose(0, 2, 1) + T_world_camera[:, None, :3, 3]
    return placed[:, [[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]]].reshape(-1, 2, 3)


def polyline(points: Array) -> Array:
    """Return the (N - 1, 2, 3) line segments that join N points in order."""
    return np.stack([points[:-1], points[1:]], axis=1)


def ellipsoids(centres: Array, covariances: Array) -> Array:
    """Return line segments that outline each covariance's ellipsoid with three rings, one around each axis."""
    variances, axes = np.linalg.eigh(covariances)
    circle = np.column_stack([np.cos(_RING_ANGLES), np.sin(_RING_ANGLES), 0 * _RING_ANGLES])
    rings = np.concatenate([polyline(np.roll(circle, shift, axis=1)) for shift in range(3)])
    radii = axes * _ELLIPSOID_SIGMAS * np.sqrt(variances.clip(0))[:, None]
    return (np.einsum("nij,skj->nski", radii, rings) + centres[:, None, None]).reshape(-1, 2, 3)


def landmark_uncertainties(reading: Reading, T_world_camera: Array) -> tuple[Array, Array]:
    """Return the positions and covariances, in the world's axes, of the filter's landmarks whose range is well known.

    A covariance is J P Jᵀ, where J is the derivative of the position by range, azimuth and elevation.
    """
    known = np.sqrt(reading.covariance[:, 0, 0]) < _MAX_RANGE_SIGMA_SHARE * reading.range_bearing[:, 0]
    distance, azimuth, elevation = reading.range_bearing[known].T
    (sa, se), (ca, ce) = np.sin([azimuth, elevation]), np.cos([azimuth, elevation])
    columns = [[ce * sa, -se, ce * ca], distance * [ce * ca, 0 * ca, -ce * sa], distance * [-se * sa, -ce, -se * ca]]
    J = T_world_camera[:3, :3] @ np.transpose(columns, (2, 1, 0))
    return T_world_camera[:3, 3] + distance[:, None] * J[:, :, 0], J @ reading.covariance[known] @ J.transpose(0, 2, 1)
