"""Landmarks as the shared patch kernels take them."""

import numpy as np

from filter_frontend.landmarks import Landmarks, direction
from ptam_robot.arrays import Array
from ptam_robot.geometry.floor import Floor
from ptam_robot.map.tables import Points


def as_points(landmarks: Landmarks, floor: Floor | None) -> tuple[Points, Array]:
    """Map points, each with an anchor pose of its own."""
    count, m = len(landmarks.y), direction(landmarks.y[:, 3:5])
    psi = np.column_stack([m[:, :2], landmarks.y[:, 5]]) / m[:, 2:]
    T_anchor_world = np.tile(np.eye(4), (count, 1, 1))
    T_anchor_world[:, :3, :3] = landmarks.axes.transpose(0, 2, 1)
    T_anchor_world[:, :3, 3:] = -T_anchor_world[:, :3, :3] @ landmarks.y[:, :3, None]
    slope, ones = np.where(landmarks.slope != 0, landmarks.slope, slopes(psi, floor)), np.ones(count, np.int64)
    return Points(
        np.arange(count), psi, np.zeros(count), slope, landmarks.level, landmarks.patch, ones, ones
    ), T_anchor_world


def slopes(psi: Array, floor: Floor | None) -> Array:
    """A point at about the floor's depth lies flat; any other stands upright."""
    slope = np.zeros((len(psi), 2))
    if floor is not None:
        flat = np.abs(psi[:, 2] - floor.inverse_depth(psi[:, :2])) < 0.15 * psi[:, 2]
        slope[flat] = floor.slope(psi[flat, :2])
    return slope
