"""The filter's state and covariance (Munguía and Grau 2012, 2.1), and the Kalman update on them.

The covariance is of the state's error, in blocks of six: the camera's position and rotation, its two
velocities, `VIEWS` earlier poses, then the landmarks. A rotation's error is a small turn in the world's
axes, so the quaternion keeps its norm without making the covariance singular.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.spatial.transform import Rotation

from filter_frontend.state.inverse_depth import Landmarks
from filter_frontend.state.quaternions import pose_of, turned
from filter_frontend.state.symmetric import Symmetric, inverse_root
from filter_frontend.state.unobservable import scale_error_weights, unobservable_directions
from ptam_robot.geometry.poses import compose, exp
from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import kernel, short_kernel
from ptam_robot.map.tables import joined, rows

VIEWS = 7
PREVIOUS, FLOOR_VIEW = 0, 1  # views for the virtual sensor and the floor; the rest are for candidates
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
        self.orientation = Rotation.from_matrix(T_world_camera[:3, :3]).as_quat()
        self.velocity = np.zeros(3)  # in the world
        self.turn_rate = np.zeros(3)  # in the camera's axes
        self.views = np.tile(T_world_camera, (VIEWS, 1, 1))
        self.landmarks = Landmarks.blank(0)
        self._covariance = Symmetric(6 * _FIRST_LANDMARK)

    @property
    def P(self) -> Array:
        return self._covariance.values

    @property
    def T_world_camera(self) -> Array:
        return pose_of(self.orientation, self.position)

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
        own, JP = _propagated(self.P, block, np.ascontiguousarray(by_camera), np.ascontiguousarray(by_block))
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
        return self.P.diagonal()[_DEPTHS].clip(min=0)

    def innovation_covariance(self, measured: Linearised) -> tuple[Array, Array]:
        """S and H P (eq. 2.30)."""
        S, HP = _propagated(self.P, *map(np.ascontiguousarray, measured[:3]))
        S.ravel()[:: len(S) + 1] += 1
        return S, HP

    def update(self, S: Array, HP: Array, innovation: Array) -> None:
        """Eq. 2.34, through S's Cholesky factor, so that P loses an exactly symmetric matrix."""
        if len(S):
            whiten = inverse_root(S)
            W = dtrmm(1.0, whiten, HP.T, side=1, lower=1, trans_a=1).T
            whole = self.landmarks.y[:, 5] * (self.landmarks.external_sigma == 0) * ~self.landmarks.xyz
            U = np.zeros((4, len(self.P)))  # reads the growth and the turn out of an error
            U[0, _DEPTHS], U[1, 3], U[2, 4], U[3, 5] = scale_error_weights(whole, self.depth_variances()), 1, 1, 1
            UP = np.concatenate([U[:1, _DEPTHS] @ self.P[_DEPTHS], self.P[3:6]]) - (U @ W.T) @ W
            before = self.unobservable_directions(centre := self.position)
            self.correct((whiten @ innovation.ravel()) @ W)
            change = self.unobservable_directions(centre) - before
            # P becomes A (P - Wᵀ W) Aᵀ, where A = I + changeᵀ U carries the blind directions along.
            self._covariance.add(minus_gram=W, left=change, right=UP + (UP @ U.T) @ change / 2)

    def correct(self, error: Array) -> None:
        blocks = error.reshape(-1, 6)
        self.position = self.position + blocks[0, :3]
        self.orientation = turned(self.orientation, blocks[0, 3:], True)
        self.velocity, self.turn_rate = self.velocity + blocks[1, :3], self.turn_rate + blocks[1, 3:]
        _move_views(self.views, blocks[2:_FIRST_LANDMARK])
        self.landmarks.y[:] += blocks[_FIRST_LANDMARK:]

    def add_scale_uncertainty(self, centre: Array, sigma: float) -> None:
        """Allow that everything is larger or smaller about `centre`, by a share of `sigma`."""
        growth = self.unobservable_directions(np.ascontiguousarray(centre))[0]
        self.P[:] += sigma**2 * np.outer(growth, growth)

    def unobservable_directions(self, centre: Array) -> Array:
        places = np.concatenate([[self.position, self.velocity + centre], self.views[:, :3, 3]])
        own = self.landmarks
        return unobservable_directions(places, centre, own.y, own.axes, own.xyz, own.external_sigma)


@kernel
def _propagated(P: Matrix, block: Indices, by_camera: Matrices, by_block: Matrices) -> tuple[Matrix, Matrix]:
    """J P Jᵀ and J P, for a J that has two blocks in each row."""
    count, rows = by_camera.shape[:2]
    JP, own = np.zeros((count * rows, len(P))), np.empty((count * rows, count * rows))
    for a in range(len(JP)):
        row = JP[a]
        for start, J in ((0, by_camera[a // rows, a % rows]), (6 * block[a // rows], by_block[a // rows, a % rows])):
            for k in range(0, 6, 3):
                p, q, r, x, y, z = P[start + k], P[start + k + 1], P[start + k + 2], J[k], J[k + 1], J[k + 2]
                for j in range(len(row)):
                    row[j] += x * p[j] + y * q[j] + z * r[j]
        for m in range(a // rows + 1):
            for d in range(rows):
                total, other = 0.0, row[6 * block[m] :]
                for k in range(6):
                    total += row[k] * by_camera[m, d, k] + other[k] * by_block[m, d, k]
                own[a, m * rows + d] = own[m * rows + d, a] = total
    return own, JP


@short_kernel
def _move_views(views: Matrices, errors: Matrix) -> None:
    for n in range(len(views)):
        turn = errors[n].copy()
        turn[:3] = 0.0
        moved = compose(exp(turn), views[n])
        for i in range(3):
            for j in range(3):
                views[n, i, j] = moved[i, j]
            views[n, i, 3] += errors[n, i]
