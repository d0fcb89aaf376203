"""The filter's state and covariance (Munguía and Grau 2012, 2.1), and the Kalman update on them.

The covariance is of the state's error, in blocks of six: the camera's position and rotation, its two
velocities, `VIEWS` earlier poses, then the landmarks. A rotation's error is a small turn in the world's
axes, so the quaternion keeps its norm without making the covariance singular.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.transform import Rotation

from filter_frontend.landmarks import Landmarks
from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import make_pose
from ptam_robot.map.tables import joined, rows

VIEWS = 7
PREVIOUS, GAUGE = 0, 1  # views for the virtual sensor and the floor; the rest are for candidates
_FIRST_LANDMARK = 2 + VIEWS


class Linearised(NamedTuple):
    """M measurements of D rows and unit noise, each of the camera's pose and one more block."""

    block: Array  # (M,)
    by_camera: Array  # (M, D, 6)
    by_block: Array  # (M, D, 6)
    innovation: Array  # (M, D)


def view_block(view: int | Array) -> Array:
    return np.asarray(2 + view)


def landmark_block(index: Array) -> Array:
    return _FIRST_LANDMARK + index


class State:
    def __init__(self, T_world_camera: Array) -> None:
        self.position = T_world_camera[:3, 3].copy()
        self.orientation = Rotation.from_matrix(T_world_camera[:3, :3])
        self.velocity = np.zeros(3)  # in the world
        self.turn_rate = np.zeros(3)  # in the camera's axes
        self.views = np.tile(T_world_camera, (VIEWS, 1, 1))
        self.landmarks = Landmarks.blank(0)
        self.P = np.zeros((6 * _FIRST_LANDMARK,) * 2)

    @property
    def T_world_camera(self) -> Array:
        return make_pose(self.orientation.as_matrix(), self.position)

    def remember(self, view: int) -> None:
        """Copy the pose into a view, with all its correlations."""
        start = 6 * int(view_block(view))
        self.views[view] = self.T_world_camera
        self.P[start : start + 6] = self.P[:6]
        self.P[:, start : start + 6] = self.P[:, :6]

    def add(self, new: Landmarks, by_camera: Array, noise: Array, block: Array, by_block: Array) -> None:
        """Append landmarks that are functions of the camera, of one more block, and of `noise` (eq. 2.59)."""
        count = len(new.y)
        if count == 0:
            return
        function = Linearised(block, by_camera, by_block, np.zeros((count, 6)))
        JP = self._times_P(function)
        own = self._times_transpose(JP, function)
        own.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)] += noise
        self.P = np.block([[self.P, JP.T], [JP, (own + own.T) / 2]])
        self.landmarks = joined([self.landmarks, new])

    def keep(self, kept: Array) -> None:
        """Remove the other landmarks' rows and columns (eq. 2.62)."""
        if not kept.all():
            indices = np.flatnonzero(np.concatenate([np.ones(_FIRST_LANDMARK, bool), kept]).repeat(6))
            self.P, self.landmarks = self.P.take(indices, 0).take(indices, 1), rows(self.landmarks, kept)

    def joint_covariances(self, block: Array) -> Array:
        """(M, 12, 12): of the camera's pose and each block."""
        indices = np.hstack([np.broadcast_to(np.arange(6), (len(block), 6)), 6 * block[:, None] + np.arange(6)])
        return self.P[indices[:, :, None], indices[:, None, :]]

    def depth_variances(self) -> Array:
        return self.P.diagonal()[6 * _FIRST_LANDMARK + 5 :: 6].clip(0)

    def innovation_covariance(self, measured: Linearised) -> tuple[Array, Array]:
        """S and H P (eq. 2.30)."""
        HP = self._times_P(measured)
        return self._times_transpose(HP, measured) + np.eye(len(HP)), HP

    def update(self, S: Array, HP: Array, innovation: Array) -> None:
        """Eq. 2.34, through S's Cholesky factor, so that P loses an exactly symmetric matrix."""
        if len(S):
            root = cholesky(S, lower=True, check_finite=False)
            gain = solve_triangular(root, np.column_stack([HP, innovation.ravel()]), lower=True, check_finite=False)
            W = np.ascontiguousarray(gain[:, :-1])
            self.P -= W.T @ W
            self.correct(gain[:, -1] @ W)

    def correct(self, error: Array) -> None:
        blocks = error.reshape(-1, 6)
        self.position = self.position + blocks[0, :3]
        self.orientation = Rotation.from_rotvec(blocks[0, 3:]) * self.orientation
        self.velocity, self.turn_rate = self.velocity + blocks[1, :3], self.turn_rate + blocks[1, 3:]
        self.views[:, :3, 3] += blocks[2:_FIRST_LANDMARK, :3]
        self.views[:, :3, :3] = Rotation.from_rotvec(blocks[2:_FIRST_LANDMARK, 3:]).as_matrix() @ self.views[:, :3, :3]
        self.landmarks.y[:] += blocks[_FIRST_LANDMARK:]

    def growth_direction(self, centre: Array) -> Array:
        """The error that would grow everything about `centre` by a share of one."""
        blocks = np.zeros((len(self.P) // 6, 6))
        places = np.vstack([self.position, self.velocity + centre, self.views[:, :3, 3], self.landmarks.y[:, :3]])
        blocks[:, :3], blocks[_FIRST_LANDMARK:, 5] = places - centre, -self.landmarks.y[:, 5]
        return blocks.ravel()

    def _times_P(self, function: Linearised) -> Array:
        size = len(self.P)
        product = (function.by_block @ self.P.reshape(-1, 6, size)[function.block]).reshape(-1, size)
        return product + function.by_camera.reshape(-1, 6) @ self.P[:6]

    @staticmethod
    def _times_transpose(JP: Array, function: Linearised) -> Array:
        by_blocks = function.by_block @ JP.T.reshape(len(JP.T) // 6, 6, len(JP))[function.block]
        return by_blocks.reshape(len(JP), len(JP)) + function.by_camera.reshape(-1, 6) @ JP[:, :6].T
