"""The filter's state and covariance (Munguía and Grau 2012, 2.1), and the Kalman update on them.

The covariance is of the state's error, in blocks of six: the camera's position and rotation, its two
velocities, `VIEWS` earlier poses, then the landmarks. A rotation's error is a small turn in the world's
axes, so the quaternion keeps its norm without making the covariance singular.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri
from scipy.spatial.transform import Rotation

from filter_frontend.blind import blind_directions, blind_shares
from filter_frontend.landmarks import Landmarks, direction
from filter_frontend.symmetric import Symmetric
from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import make_pose
from ptam_robot.map.tables import joined, rows

VIEWS = 7
PREVIOUS, GAUGE = 0, 1  # views for the virtual sensor and the floor; the rest are for candidates
_FIRST_LANDMARK = 2 + VIEWS
_DEPTHS = slice(6 * _FIRST_LANDMARK + 5, None, 6)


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
        self.orientation = Rotation.from_matrix(T_world_camera[:3, :3])  # a unit quaternion
        self.velocity = np.zeros(3)  # in the world
        self.turn_rate = np.zeros(3)  # in the camera's axes
        self.views = np.tile(T_world_camera, (VIEWS, 1, 1))
        self.landmarks = Landmarks.blank(0)
        self._covariance = Symmetric(6 * _FIRST_LANDMARK)

    @property
    def P(self) -> Array:
        return self._covariance.values

    @property
    def orientation(self) -> Rotation:
        return self._orientation

    @orientation.setter
    def orientation(self, value: Rotation) -> None:
        self._orientation, self._turned = value, make_pose(value.as_matrix(), np.zeros(3))

    @property
    def T_world_camera(self) -> Array:
        T = self._turned.copy()
        T[:3, 3] = self.position
        return T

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
        self._covariance.append(JP, own)
        self.landmarks = joined([self.landmarks, new])

    def keep(self, kept: Array) -> None:
        """Remove the other landmarks' rows and columns (eq. 2.62)."""
        if not kept.all():
            indices = np.flatnonzero(np.concatenate([np.ones(_FIRST_LANDMARK, bool), kept]).repeat(6))
            self._covariance.select(indices)
            self.landmarks = rows(self.landmarks, kept)

    def transform(self, block: Array, M: Array) -> None:
        """Let each of these blocks' errors become its (6, 6) `M` times what it was."""
        for half in (self.P, self.P.T):
            indices = 6 * block[:, None] + np.arange(6)
            half[indices] = M @ half[indices]

    def joint_covariances(self, block: Array) -> Array:
        """(M, 12, 12): of the camera's pose and each block."""
        return self._covariance.with_first_block(block)

    def depth_variances(self) -> Array:
        return self.P.diagonal()[_DEPTHS].clip(0)

    def innovation_covariance(self, measured: Linearised) -> tuple[Array, Array]:
        """S and H P (eq. 2.30)."""
        HP = self._times_P(measured)
        return self._times_transpose(HP, measured) + np.eye(len(HP)), HP

    def update(self, S: Array, HP: Array, innovation: Array) -> None:
        """Eq. 2.34, through S's Cholesky factor, so that P loses an exactly symmetric matrix."""
        if len(S):
            whiten = dtrtri(cholesky(S, lower=True, check_finite=False), lower=True)[0]
            W = (HP.T @ whiten.T).T
            whole = self.landmarks.y[:, 5] * (self.landmarks.doubt == 0) * ~self.landmarks.xyz
            U = np.zeros((4, len(self.P)))  # reads the growth and the turn out of an error
            U[0, _DEPTHS], U[1:, 3:6] = blind_shares(whole, self.depth_variances()), np.eye(3)
            UP = np.vstack([U[0, _DEPTHS] @ self.P[_DEPTHS], self.P[3:6]]) - (U @ W.T) @ W
            before = self.blind_directions(centre := self.position)
            self.correct((whiten @ innovation.ravel()) @ W)
            change = self.blind_directions(centre) - before
            # P becomes A (P - Wᵀ W) Aᵀ, where A = I + changeᵀ U carries the blind directions along.
            self._covariance.add(minus_gram=W, left=change, right=UP + (UP @ U.T) @ change / 2)

    def correct(self, error: Array) -> None:
        blocks = error.reshape(-1, 6)
        self.position = self.position + blocks[0, :3]
        self.orientation = Rotation.from_rotvec(blocks[0, 3:]) * self.orientation
        self.velocity, self.turn_rate = self.velocity + blocks[1, :3], self.turn_rate + blocks[1, 3:]
        self.views[:, :3, 3] += blocks[2:_FIRST_LANDMARK, :3]
        self.views[:, :3, :3] = Rotation.from_rotvec(blocks[2:_FIRST_LANDMARK, 3:]).as_matrix() @ self.views[:, :3, :3]
        self.landmarks.y[:] += blocks[_FIRST_LANDMARK:]

    def doubt_scale(self, centre: Array, sigma: float) -> None:
        """Allow that everything is larger or smaller about `centre`, by a share of `sigma`."""
        growth = self.blind_directions(centre)[:1]
        self._covariance.add(minus_gram=0 * growth, left=sigma**2 / 2 * growth, right=growth)

    def blind_directions(self, centre: Array) -> Array:
        y = self.landmarks.y
        places = np.vstack([self.position, self.velocity + centre, self.views[:, :3, 3], y[:, :3]]) - centre
        axes, xyz = self.landmarks.axes, np.flatnonzero(self.landmarks.xyz)
        if len(xyz):
            places[landmark_block(xyz)] += (axes[xyz] @ direction(y[xyz, 3:5])[:, :, None])[:, :, 0] / y[xyz, 5:]
        G = blind_directions(places, y, axes)
        G.reshape(4, -1, 6)[:, landmark_block(xyz), 3:] = 0
        G[0, _DEPTHS] *= self.landmarks.doubt == 0
        return G

    def _times_P(self, function: Linearised) -> Array:
        size = len(self.P)
        product = (function.by_block @ self.P.reshape(-1, 6, size)[function.block]).reshape(-1, size)
        return product + function.by_camera.reshape(-1, 6) @ self.P[:6]

    @staticmethod
    def _times_transpose(JP: Array, function: Linearised) -> Array:
        by_blocks = function.by_block @ JP.T.reshape(len(JP.T) // 6, 6, len(JP))[function.block]
        return by_blocks.reshape(len(JP), len(JP)) + function.by_camera.reshape(-1, 6) @ JP[:, :6].T
