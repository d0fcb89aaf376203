"""Align two depth images by their surfaces: point-to-plane ICP (Chen and Medioni 1992) with projective association.

A wall and the floor leave the motion along them free, but the noise in their normals makes it seem measured. So a
direction counts only if it has several times the information that this noise alone would give it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import rows
from ptam_robot.measure.frame import Frame
from ptam_robot.vision.depth import Surfaces

# The weights are Cauchy's. Their window is widened by these ratios in the first steps, as the guess may be far off.
_WINDOW_RATIOS = (8, 4, 2, 1, 1, 1)
# Two cells are of one surface if they face the same way to within this angle, and lie within this share of the range.
_MAX_NORMAL_ERROR_RAD = np.radians(30)
_MAX_GAP_SHARE = 0.25
# An alignment needs this many cells within so many deviations, and this share of those that both images show.
_MIN_CELLS = 100
_INLIER_SIGMAS = 2
_MIN_INLIER_SHARE = 0.6
# Two images share this much of the error in a normal, which their difference therefore does not show.
_SHARED_NORMAL_SIGMA_RAD = np.radians(2)
_MIN_INFORMATION_TO_NOISE_RATIO = 4
# The cells share errors, so however many there are, they count as this few independent ones.
_INDEPENDENT_CELLS = 30


class Alignment(NamedTuple):
    """A measured relative pose, with a weight as `Constraints` has it. A direction that is free keeps its guess."""

    T_before_after: Array
    weight: Array

    @property
    def is_complete(self) -> bool:
        """Whether the surfaces fix all six directions."""
        return bool(self.weight.any(axis=1).all())


class _Pairs(NamedTuple):
    """The later image's cells with the earlier one's that they fall on, in the earlier camera's axes."""

    offset: Array  # from the later camera to the cell
    normal: Array
    normal_variance: Array
    distance: Array  # along the normal, and infinite if the two are not of one surface
    sigma: Array


def align(before: Frame, after: Frame, T_before_after: Array) -> Alignment | None:
    """Refine the guess of the motion between two frames, or return None if their depth images do not fit together."""
    if before.depth is None or after.depth is None:
        return None
    fixed, moving = before.depth.cells(before.pyramid.lens), after.depth.cells(after.pyramid.lens)
    fixed_planes, moving_planes = _planes(fixed), _planes(rows(moving, moving.known))
    T = T_before_after
    for ratio in _WINDOW_RATIOS:
        cell = before.depth.cell_at(before.pyramid.lens, moving_planes.point @ T[:3, :3].T + T[:3, 3])
        shared = (cell >= 0) & fixed.known[cell]
        pairs = _pair(rows(fixed_planes, cell[shared]), rows(moving_planes, shared), T)
        inliers = int((np.abs(pairs.distance) < _INLIER_SIGMAS * ratio * pairs.sigma).sum())
        if inliers < _MIN_CELLS:
            return None
        step, weight = _solve(rows(pairs, np.isfinite(pairs.distance)), ratio)
        T = make_pose(Rotation.from_rotvec(step[3:]).as_matrix() @ T[:3, :3], T[:3, 3] + step[:3])
    if inliers < _MIN_INLIER_SHARE * shared.sum() or not weight.any():
        return None
    return Alignment(T, weight / np.sqrt(1 + inliers / _INDEPENDENT_CELLS))


class _Planes(NamedTuple):
    point: Array
    normal: Array
    sigma: Array  # of the distance along the normal


def _planes(cells: Surfaces) -> _Planes:
    points, normals = cells.points, cells.normals
    return _Planes(points, normals, cells.sigma / cells.rho * (points * normals).sum(axis=1))


def _pair(fixed: _Planes, moving: _Planes, T: Array) -> _Pairs:
    offset, turned = moving.point @ T[:3, :3].T, moving.normal @ T[:3, :3].T
    gap, cosine = offset + T[:3, 3] - fixed.point, (turned * fixed.normal).sum(axis=1)
    normal = (turned + fixed.normal) / np.sqrt(2 + 2 * cosine + 1e-12)[:, None]
    alike = (cosine > np.cos(_MAX_NORMAL_ERROR_RAD)) & (
        np.linalg.norm(gap, axis=1) < _MAX_GAP_SHARE * fixed.point[:, 2]
    )
    # The angle between the normals has four times the variance of their mean, over two axes.
    variance = (2 - 2 * cosine) / 8 + _SHARED_NORMAL_SIGMA_RAD**2
    distance = np.where(alike, (gap * normal).sum(axis=1), np.inf)
    return _Pairs(offset, normal, variance, distance, np.hypot(fixed.sigma, moving.sigma))


def _solve(pairs: _Pairs, window_ratio: float) -> tuple[Array, Array]:
    """Return one Gauss-Newton step in the directions that the surfaces fix, and their weight."""
    weight = 1 / (pairs.sigma**2 + (pairs.distance / window_ratio) ** 2)
    J = np.hstack([pairs.normal, np.cross(pairs.offset, pairs.normal)])
    # A cell's displacement by each unknown, times the noise in its normal, is the information that is not there.
    moves = np.concatenate([np.broadcast_to(np.eye(3), (len(J), 3, 3)), np.cross(pairs.offset[:, None], np.eye(3))], 2)
    moves = (moves * np.sqrt(weight * pairs.normal_variance)[:, None, None]).reshape(-1, 6)
    noise = moves.T @ moves + 1e-9 * np.eye(6)
    ratios, directions = eigh(J.T * weight @ J, noise)
    fixed = ratios > _MIN_INFORMATION_TO_NOISE_RATIO
    ratios = np.where(fixed, ratios, 1.0)
    step = -directions @ (fixed / ratios * (directions.T @ (J.T @ (weight * pairs.distance))))
    return step, np.sqrt(ratios - 1)[:, None] * (directions.T @ noise)
