"""The filter's state and covariance (Munguía and Grau 2012, section 2.1), and the Kalman update on them.

The covariance is that of the state's error, in blocks of six: the camera's position and rotation, its linear and
angular velocity, the views, and then the landmarks. A view is a clone of an earlier camera pose, which later updates
go on correcting. A rotation's error is a small rotation vector in the world's axes, so the quaternion keeps its norm
without making the covariance singular. Equation numbers are that paper's.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.spatial.transform import Rotation

from filter_frontend.state.inverse_depth import Landmarks
from filter_frontend.state.quaternions import pose_of, rotated
from filter_frontend.state.symmetric import SymmetricMatrix, inverse_root
from filter_frontend.state.unobservable import scale_error_weights, unobservable_directions
from ptam_robot.geometry.poses import compose, exp, skew
from ptam_robot.kernels.arrays import Array, Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import kernel, short_kernel
from ptam_robot.map.tables import joined, rows

# The state holds this many views. Each costs as much as a landmark, and lets one more batch of candidates wait.
VIEW_COUNT = 7
# This view is the last frame that had a pose. The virtual sensor, the wheels and the gyro measure motion from it.
PREVIOUS_VIEW = 0
# This view is the pose from which the floor measures the distance driven. The views after it anchor candidates.
FLOOR_VIEW = 1
# The landmarks' blocks follow those of the camera's pose, its velocities and the views.
_FIRST_LANDMARK_BLOCK = 2 + VIEW_COUNT
# While an IMU drives the prediction, the last view's block holds the accelerometer's bias and gravity instead.
INERTIAL = slice(6 * _FIRST_LANDMARK_BLOCK - 6, 6 * _FIRST_LANDMARK_BLOCK)
# These entries of the error state are the landmarks' inverse ranges.
_INVERSE_RANGES = slice(6 * _FIRST_LANDMARK_BLOCK + 5, None, 6)


class Linearised(NamedTuple):
    """M measurements of D rows, whitened to unit noise. Each depends on the camera's pose and on one more block."""

    block: Array  # (M,): the index of that block
    by_camera: Array  # (M, D, 6): the Jacobian by the camera's pose
    by_block: Array  # (M, D, 6): the Jacobian by that block
    innovation: Array  # (M, D): the measurement less its prediction


class SavedState(NamedTuple):
    """The estimate and its covariance, as `State.saved` returns them."""

    camera: tuple[Array, Array, Array, Array]  # the position, the orientation and their rates
    inertial: Array | None
    views: Array
    landmarks: Array
    P: Array


def view_block(view: int | Array) -> Array:
    """Return the index of each view's block in the covariance."""
    return np.asarray(2 + view)


def landmark_block(index: Array) -> Array:
    """Return the index of the block in the covariance for each row `index` of the landmarks."""
    return _FIRST_LANDMARK_BLOCK + index


class State:
    """The estimate of the left camera, the views and the landmarks, with its covariance.

    A new state is at rest at the given pose, and its covariance is zero.
    """

    def __init__(self, T_world_camera: Array) -> None:
        self.position = T_world_camera[:3, 3].copy()
        self.orientation = Rotation.from_matrix(T_world_camera[:3, :3]).as_quat()
        self.velocity = np.zeros(3)  # in the world's axes
        self.turn_rate = np.zeros(3)  # in the camera's axes
        self.views = np.tile(T_world_camera, (VIEW_COUNT, 1, 1))  # T_world_view
        self.inertial: Array | None = None  # the bias in the camera's axes, and gravity in the world's
        self.landmarks = Landmarks.blank(0)
        self._covariance = SymmetricMatrix(6 * _FIRST_LANDMARK_BLOCK)

    @property
    def P(self) -> Array:
        """The covariance, which may be written in place. Adding or removing landmarks replaces the array."""
        return self._covariance.values

    @property
    def T_world_camera(self) -> Array:
        """The camera's pose, as a new 4x4 matrix."""
        return pose_of(self.orientation, self.position)

    @property
    def view_count(self) -> int:
        """How many of the views may be used."""
        return VIEW_COUNT - (self.inertial is not None)

    def saved(self) -> SavedState:
        """Return a copy of all that an update changes."""
        vectors = self.position, self.orientation, self.velocity, self.turn_rate
        return SavedState(vectors, self.inertial, self.views.copy(), self.landmarks.y.copy(), self.P.copy())

    def restore(self, saved: SavedState) -> None:
        """Go back to a saved state. No landmark may have been added or removed since."""
        self.position, self.orientation, self.velocity, self.turn_rate = saved.camera
        self.inertial = saved.inertial
        self.views[:], self.landmarks.y[:], self.P[:] = saved.views, saved.landmarks, saved.P

    def clone_pose(self, view: int) -> None:
        """Clone the camera's pose into a view, with all its correlations."""
        start = 6 * int(view_block(view))
        self.views[view] = self.T_world_camera
        self.P[start : start + 6] = self.P[:6]
        self.P[:, start : start + 6] = self.P[:, :6]

    def add(self, new: Landmarks, by_camera: Array, noise: Array, block: Array, by_block: Array) -> None:
        """Append landmarks to the state, and augment the covariance (eq. 2.59).

        Each depends on the camera's pose and on one more `block`, by the (N, 6, 6) Jacobians `by_camera` and
        `by_block`. `noise` is the (N, 6, 6) covariance of its errors that are independent of the state.
        """
        count = len(new.y)
        if count == 0:
            return
        P_new, JP = _propagated(self.P, block, np.ascontiguousarray(by_camera), np.ascontiguousarray(by_block))
        P_new.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)] += noise
        self._covariance.append(JP, P_new)
        self.landmarks = joined([self.landmarks, new])

    def keep(self, kept: Array) -> None:
        """Keep the landmarks that the mask `kept` marks, and remove the others' rows and columns (eq. 2.62)."""
        if not kept.all():
            indices = np.flatnonzero(np.concatenate([np.ones(_FIRST_LANDMARK_BLOCK, bool), kept]).repeat(6))
            self._covariance.select(indices)
            self.landmarks = rows(self.landmarks, kept)

    def transform(self, block: Array, M: Array) -> None:
        """Reparametrise the covariance so that the error e of each `block` becomes M e, for its own 6x6 `M`."""
        for P in (self.P, self.P.T):
            indices = 6 * block[:, None] + np.arange(6)
            P[indices] = M @ P[indices]

    def joint_covariances(self, block: Array) -> Array:
        """Return the (M, 12, 12) joint covariances of the camera's pose and each `block`."""
        return self._covariance.with_first_block(block)

    def inverse_range_variances(self) -> Array:
        """Return the variance of each landmark's inverse range."""
        return self.P.diagonal()[_INVERSE_RANGES].clip(min=0)

    def innovation_covariance(self, measured: Linearised) -> tuple[Array, Array]:
        """Return the innovation covariance S = H P Hᵀ + I (eq. 2.30), and H P, which `update` needs as well."""
        S, HP = _propagated(self.P, *map(np.ascontiguousarray, measured[:3]))
        S.ravel()[:: len(S) + 1] += 1
        return S, HP

    def update(self, S: Array, HP: Array, innovation: Array) -> None:
        """Apply the Kalman update (eq. 2.34), and make the covariance follow the unobservable directions.

        With S = L Lᵀ and W = L⁻¹ H P, the state gains Wᵀ L⁻¹ ν and P loses Wᵀ W, which is exactly symmetric.
        """
        if len(S) == 0:
            return
        L_inverse = inverse_root(S)
        W = dtrmm(1.0, L_inverse, HP.T, side=1, lower=1, trans_a=1).T
        U = self._scale_and_rotation_weights()
        # This is U (P - Wᵀ W), computed from the few rows of P that U reads.
        UP = np.concatenate([U[:1, _INVERSE_RANGES] @ self.P[_INVERSE_RANGES], self.P[3:6]]) - (U @ W.T) @ W
        centre = self.position
        before = self.unobservable_directions(centre)
        self.correct((L_inverse @ innovation.ravel()) @ W)
        change = self.unobservable_directions(centre) - before
        # P becomes A (P - Wᵀ W) Aᵀ, where A = I + changeᵀ U maps the old unobservable directions to the new ones.
        self._covariance.add(minus_gram=W, left=change, right=UP + (UP @ U.T) @ change / 2)

    def correct(self, error: Array) -> None:
        """Add a vector of the error state to the estimate. The covariance does not change."""
        blocks = error.reshape(-1, 6)
        self.position = self.position + blocks[0, :3]
        self.orientation = rotated(self.orientation, blocks[0, 3:], True)
        self.velocity, self.turn_rate = self.velocity + blocks[1, :3], self.turn_rate + blocks[1, 3:]
        _correct_views(self.views, blocks[2:_FIRST_LANDMARK_BLOCK])
        if self.inertial is not None:
            self.inertial = self.inertial + error[INERTIAL]
        self.landmarks.y[:] += blocks[_FIRST_LANDMARK_BLOCK:]

    def rescale(self, factor: float) -> None:
        """Scale the whole state about the camera's position, and its covariance with it."""
        landmarks, centre = self.landmarks, self.position
        self.velocity = factor * self.velocity
        self.views[:, :3, 3] = centre + factor * (self.views[:, :3, 3] - centre)
        landmarks.y[:, :3] = centre + factor * (landmarks.y[:, :3] - centre)
        landmarks.y[:, 5] /= factor
        landmarks.external_sigma[:] /= factor
        factors = np.tile(np.repeat([factor, 1.0], 3), len(self.P) // 6)
        factors[_INVERSE_RANGES] = 1 / factor
        if self.inertial is not None:
            factors[INERTIAL] = 1
        self.P[:] *= np.outer(factors, factors)

    def move(self, T_new_old: Array) -> None:
        """Move the whole state rigidly, and turn its covariance with it."""
        R, t, landmarks = T_new_old[:3, :3], T_new_old[:3, 3], self.landmarks
        self.position, self.velocity = R @ self.position + t, R @ self.velocity
        self.orientation = rotated(self.orientation, Rotation.from_matrix(R).as_rotvec(), True)
        self.views[:] = T_new_old @ self.views
        landmarks.y[:, :3], landmarks.axes[:] = landmarks.y[:, :3] @ R.T + t, R @ landmarks.axes
        M = np.tile(np.kron(np.eye(2), R), (len(self.P) // 6, 1, 1))
        M[1, 3:, 3:] = M[_FIRST_LANDMARK_BLOCK:, 3:, 3:] = np.eye(3)  # The turn rate and the angles are in own axes.
        if self.inertial is not None:
            M[_FIRST_LANDMARK_BLOCK - 1, :3, :3] = np.eye(3)
            self.inertial = M[_FIRST_LANDMARK_BLOCK - 1] @ self.inertial
        self.transform(np.arange(len(M)), M)

    def add_scale_uncertainty(self, centre: Array, sigma: float) -> None:
        """Add the uncertainty of a scaling of the whole state about `centre`, with the relative deviation `sigma`."""
        scaling = self.unobservable_directions(np.ascontiguousarray(centre))[0]
        self.P[:] += sigma**2 * np.outer(scaling, scaling)

    def unobservable_directions(self, centre: Array) -> Array:
        """Return four directions in the error state, as rows: a scaling about `centre`, then three rotations."""
        positions = np.concatenate([[self.position, self.velocity + centre], self.views[:, :3, 3]])
        landmarks = self.landmarks
        directions = unobservable_directions(
            positions, centre, landmarks.y, landmarks.axes, landmarks.xyz, landmarks.external_sigma
        )
        if self.inertial is not None:  # Gravity turns with the world, and nothing else there changes.
            directions[:, INERTIAL] = 0
            directions[1:, INERTIAL][:, 3:] = skew(self.inertial[3:]).T
        return directions

    def _scale_and_rotation_weights(self) -> Array:
        """Return the four rows U for which U e is the scaling and the rotation of the whole state in an error e.

        The scaling is taken from the inverse ranges that the state estimates, and the rotation from the camera's.
        """
        estimated_rho = self.landmarks.y[:, 5] * (self.landmarks.external_sigma == 0) * ~self.landmarks.xyz
        U = np.zeros((4, len(self.P)))
        U[0, _INVERSE_RANGES] = scale_error_weights(estimated_rho, self.inverse_range_variances())
        U[1, 3] = U[2, 4] = U[3, 5] = 1
        return U


@kernel
def _propagated(P: Matrix, block: Indices, by_camera: Matrices, by_block: Matrices) -> tuple[Matrix, Matrix]:
    """Return J P Jᵀ and J P, for a J whose rows are zero except at the camera's pose and at one more `block`."""
    count, dim = by_camera.shape[:2]
    JP, JPJt = np.zeros((count * dim, len(P))), np.empty((count * dim, count * dim))
    for a in range(len(JP)):
        row = JP[a]
        for start, J in ((0, by_camera[a // dim, a % dim]), (6 * block[a // dim], by_block[a // dim, a % dim])):
            for k in range(0, 6, 3):
                p, q, r, x, y, z = P[start + k], P[start + k + 1], P[start + k + 2], J[k], J[k + 1], J[k + 2]
                for j in range(len(row)):
                    row[j] += x * p[j] + y * q[j] + z * r[j]
        for m in range(a // dim + 1):
            for d in range(dim):
                total, other = 0.0, row[6 * block[m] :]
                for k in range(6):
                    total += row[k] * by_camera[m, d, k] + other[k] * by_block[m, d, k]
                JPJt[a, m * dim + d] = JPJt[m * dim + d, a] = total
    return JPJt, JP


@short_kernel
def _correct_views(views: Matrices, errors: Matrix) -> None:
    """Add each error, a translation and then a rotation vector in the world's axes, to its view in place."""
    for n in range(len(views)):
        turn = errors[n].copy()
        turn[:3] = 0.0
        moved = compose(exp(turn), views[n])
        for i in range(3):
            for j in range(3):
                views[n, i, j] = moved[i, j]
            views[n, i, 3] += errors[n, i]
