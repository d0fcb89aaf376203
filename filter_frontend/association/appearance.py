"""Convert landmarks to map points, which is the form that the shared patch kernels take."""

import numpy as np

from filter_frontend.state.inverse_depth import Landmarks, direction
from ptam_robot.geometry.floor import Floor
from ptam_robot.kernels.arrays import Array, Matrices, Matrix, Vector
from ptam_robot.kernels.compiled import short_kernel
from ptam_robot.map.tables import Points

# A point counts as on the floor if the floor's inverse depth along its ray is within this share of its own. A larger
# share allows for a rougher depth, but also takes in the lower parts of upright things.
_FLOOR_TOLERANCE_SHARE = 0.15
# No point is within that tolerance of this plane, which lies at infinity.
_NO_FLOOR = np.zeros(3)


def as_points(landmarks: Landmarks, floor: Floor | None) -> tuple[Points, Array]:
    """Return the landmarks as map points, and the (N, 4, 4) `T_anchor_world`, since each has an anchor of its own."""
    xy_rho, T_anchor_world = _anchored(landmarks.y, landmarks.axes)
    ones = np.ones(len(landmarks.y), np.int64)
    slope = np.where(landmarks.slope != 0, landmarks.slope, slopes(xy_rho, floor))
    points = Points(
        np.arange(len(xy_rho)), xy_rho, np.zeros(len(xy_rho)), slope, landmarks.level, landmarks.patch, ones, ones
    )
    return points, T_anchor_world


def slopes(xy_rho: Array, floor: Floor | None) -> Array:
    """Guess the `Points.slope` of each point's surface.

    A point at about the floor's depth gets the floor's slope. Any other gets zero, so that it faces the camera.
    """
    return _slopes(xy_rho, _NO_FLOOR if floor is None else floor.down / floor.height_m)


@short_kernel
def _slopes(xy_rho: Matrix, plane: Vector) -> Matrix:
    """Compute `slopes` for a floor whose inverse depth along the ray (x, y) is plane · (x, y, 1)."""
    slope = np.zeros((len(xy_rho), 2))
    for i in range(len(xy_rho)):
        floor_rho = plane[0] * xy_rho[i, 0] + plane[1] * xy_rho[i, 1] + plane[2]
        if abs(xy_rho[i, 2] - floor_rho) < _FLOOR_TOLERANCE_SHARE * xy_rho[i, 2]:
            slope[i, 0], slope[i, 1] = plane[0] / floor_rho, plane[1] / floor_rho
    return slope


@short_kernel
def _anchored(y: Matrix, axes: Matrices) -> tuple[Matrix, Matrices]:
    """Return each landmark's ray and inverse depth in the camera that added it, and that camera's `T_anchor_world`."""
    xy_rho, T = np.empty((len(y), 3)), np.zeros((len(y), 4, 4))
    for n in range(len(y)):
        mx, my, mz = direction(y[n, 3], y[n, 4])
        xy_rho[n, 0], xy_rho[n, 1], xy_rho[n, 2], T[n, 3, 3] = mx / mz, my / mz, y[n, 5] / mz, 1.0
        for i in range(3):
            for j in range(3):
                T[n, i, j] = axes[n, j, i]
                T[n, i, 3] -= axes[n, j, i] * y[n, j]
    return xy_rho, T
