"""Landmarks as the shared patch kernels take them."""

import numpy as np

from filter_frontend.landmarks import Landmarks, direction
from ptam_robot.arrays import Array, Matrices, Matrix, Vector
from ptam_robot.compiled import brief
from ptam_robot.geometry.floor import Floor
from ptam_robot.map.tables import Points

_NO_FLOOR = np.zeros(3)


def as_points(landmarks: Landmarks, floor: Floor | None) -> tuple[Points, Array]:
    """Map points, each with an anchor pose of its own."""
    (psi, T_anchor_world), ones = _anchored(landmarks.y, landmarks.axes), np.ones(len(landmarks.y), np.int64)
    slope = np.where(landmarks.slope != 0, landmarks.slope, slopes(psi, floor))
    points = Points(np.arange(len(psi)), psi, np.zeros(len(psi)), slope, landmarks.level, landmarks.patch, ones, ones)
    return points, T_anchor_world


def slopes(psi: Array, floor: Floor | None) -> Array:
    """A point at about the floor's depth lies flat; any other stands upright."""
    return _slopes(psi, _NO_FLOOR if floor is None else floor.down / floor.height_m)


@brief
def _slopes(psi: Matrix, plane: Vector) -> Matrix:
    slope = np.zeros((len(psi), 2))
    for i in range(len(psi)):
        rho = plane[0] * psi[i, 0] + plane[1] * psi[i, 1] + plane[2]
        if abs(psi[i, 2] - rho) < 0.15 * psi[i, 2]:
            slope[i, 0], slope[i, 1] = plane[0] / rho, plane[1] / rho
    return slope


@brief
def _anchored(y: Matrix, axes: Matrices) -> tuple[Matrix, Matrices]:
    psi, T = np.empty((len(y), 3)), np.zeros((len(y), 4, 4))
    for n in range(len(y)):
        mx, my, mz = direction(y[n, 3], y[n, 4])
        psi[n, 0], psi[n, 1], psi[n, 2], T[n, 3, 3] = mx / mz, my / mz, y[n, 5] / mz, 1.0
        for i in range(3):
            for j in range(3):
                T[n, i, j] = axes[n, j, i]
                T[n, i, 3] -= axes[n, j, i] * y[n, j]
    return psi, T
