"""The IMU's residuals between keyframes, as the adjustment and the alignment both use them.

With (R, t) the pose of keyframe b in a, u their velocities, r the IMU's position, g gravity in a and T the interval:

    rotation: log(R ΔRᵀ)     velocity: R u_b - u_a - g T - Δv     position: t + R r - r - u_a T - g T² / 2 - Δp

The unknowns are in blocks of six: a keyframe's pose, its velocity (three are unused), its biases, and what all share.
That is gravity's tilt about two axes, the time offset and the IMU's rotation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.poses import invert, skews
from ptam_robot.graph.inertial.preintegration import Preintegrated, preintegrate
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.inertial import ImuErrors, InertialChain
from ptam_robot.rig import Imu

# These are the columns of a step's Jacobian.
POSE_A, POSE_B, VELOCITY_A, VELOCITY_B, BIAS_A, SHARED = (slice(at, at + 6) for at in range(0, 36, 6))
# The priors allow for a cheap part that nobody has calibrated, and for a driver's latency.
BIAS_SIGMAS = np.repeat([0.1, 0.15], 3)
SHARED_SIGMAS = np.array([np.inf, np.inf, 0.03, *[np.radians(1.0)] * 3])
# A step without samples is integrated from these, and given no weight.
_AT_REST = np.zeros((1, 7))


@dataclass(frozen=True, eq=False)
class InertialSteps:
    """Some of a chain's steps, with the estimates at their ends. Those are numbered from zero, as `rows` has them."""

    imu: Imu
    rows: Array  # the chain's row of each end
    a: Array  # each step's earlier end, whose successor is its later one
    measured: Array  # whether each step has samples
    motion: Preintegrated
    velocity: Array
    bias: Array
    gravity: Array  # in the world
    errors: ImuErrors
    integrated_with: Array  # each step's biases, time offset and rotation, from which the motion is extrapolated

    @staticmethod
    def of(draft: Draft, chain: InertialChain, steps: Array) -> "InertialSteps":
        """Preintegrate these steps of a chain with its present estimates."""
        imu, errors, rows = draft.calibrated.given.imu or Imu(), chain.errors, np.union1d(steps, steps + 1)
        motions = []
        for i in steps.tolist():
            start, end = (draft.keyframes[k].timestamp for k in chain.keyframes[i : i + 2])
            samples = chain.samples[i] if len(chain.samples[i]) else _AT_REST
            motions.append(preintegrate(samples, start, end, chain.bias[i], imu, errors))
        return InertialSteps(
            imu,
            rows,
            np.searchsorted(rows, steps),
            np.array([len(chain.samples[i]) > 0 for i in steps]),
            Preintegrated(*map(np.array, zip(*motions, strict=True))),
            chain.velocity[rows],
            chain.bias[rows],
            chain.gravity_in_world(draft.T_keyframe_world),
            errors,
            _parameters(chain.bias[steps], errors),
        )

    @property
    def shared(self) -> Array:
        """The shared block's offsets from the centre of its prior."""
        return np.array([0, 0, self.errors.time_offset_s, *self.errors.rotation])

    @cached_property
    def walk_sigmas(self) -> Array:
        """How far each bias may drift over each step."""
        return np.sqrt(self.motion.elapsed_s)[:, None] * np.repeat([self.imu.gyro_walk, self.imu.accel_walk], 3)

    def weights(self, added_variances: Array | None = None) -> Array:
        """Return the matrices that turn the residuals into standard deviations, given any (N, 9) further errors."""
        covariance = self.motion.covariance
        if added_variances is not None:
            covariance = covariance + added_variances[:, None] * np.eye(9)
        return np.linalg.inv(np.linalg.cholesky(covariance)) * self.measured[:, None, None]

    def residuals(self, T_end_world: Array) -> Array:
        """Return the (N, 9) residuals for these poses of the ends."""
        R, change, shift, _ = self._seen(T_end_world)
        motion, T = self.motion, self.motion.elapsed_s[:, None]
        turn = Rotation.from_matrix(R @ motion.rotation.transpose(0, 2, 1)).as_rotvec()
        velocity = self.velocity[self.a]
        shift = shift - self.imu.position - velocity * T
        errors = np.hstack([turn, change - velocity - motion.velocity, shift - motion.position])
        moved = _parameters(self.bias[self.a], self.errors) - self.integrated_with
        return errors - np.einsum("nij,nj->ni", motion.jacobian, moved)

    def jacobians(self, T_end_world: Array) -> Array:
        """Return the (N, 9, 36) Jacobians. A pose's unknown is a twist on the left of `T_end_world`."""
        R, change, shift, R_a_world = self._seen(T_end_world)
        T, identity = self.motion.elapsed_s[:, None, None], np.eye(3)
        J = np.zeros((len(R), 9, 36))
        a, b, shared = J[:, :, POSE_A], J[:, :, POSE_B], J[:, :, SHARED]
        a[:, :3, 3:], a[:, 3:6, 3:], a[:, 6:, 3:], a[:, 6:, :3] = identity, -skews(change), -skews(shift), identity
        b[:, :3, 3:], b[:, 6:, :3] = -R, -R
        b[:, 3:6, 3:], b[:, 6:, 3:] = R @ skews(self.velocity[self.a + 1]), R @ skews(np.array([self.imu.position]))
        J[:, 3:6, VELOCITY_A][:, :, :3], J[:, 6:, VELOCITY_A][:, :, :3] = -identity, -T * identity
        J[:, 3:6, VELOCITY_B][:, :, :3] = R
        J[:, :, BIAS_A], shared[:, :, 2:] = -self.motion.jacobian[:, :, :6], -self.motion.jacobian[:, :, 6:]
        by_tilt = R_a_world @ np.cross(self._level_axes, self.gravity).T
        shared[:, 3:6, :2], shared[:, 6:, :2] = -T * by_tilt, -(T**2) / 2 * by_tilt
        return J

    def moved(self, velocity: Array, bias: Array, shared: Array) -> "InertialSteps":
        """Return the same steps with these changes of the estimates."""
        errors = self.errors._replace(
            time_offset_s=self.errors.time_offset_s + float(shared[2]), rotation=self.errors.rotation + shared[3:]
        )
        gravity = Rotation.from_rotvec(shared[:2] @ self._level_axes).apply(self.gravity)
        return replace(self, velocity=self.velocity + velocity, bias=self.bias + bias, gravity=gravity, errors=errors)

    def written_to(self, chain: InertialChain, T_keyframe_world: Array, ends: Array) -> InertialChain:
        """Return the chain with what is shared, and with the estimates at the `ends` that this mask marks."""
        velocity, bias = chain.velocity.copy(), chain.bias.copy()
        velocity[self.rows[ends]], bias[self.rows[ends]] = self.velocity[ends], self.bias[ends]
        gravity = T_keyframe_world[chain.keyframes[0], :3, :3] @ self.gravity
        return chain._replace(velocity=velocity, bias=bias, gravity=gravity, errors=self.errors)

    @cached_property
    def _level_axes(self) -> Array:
        """Two horizontal axes, as rows."""
        return np.linalg.svd(self.gravity[None])[2][1:]

    def _seen(self, T_end_world: Array) -> tuple[Array, Array, Array, Array]:
        """Return R, the terms of the velocity's and the position's residuals that turn with a, and `R_a_world`."""
        T_a_world, T = T_end_world[self.a], self.motion.elapsed_s[:, None]
        T_a_b = T_a_world @ invert(T_end_world[self.a + 1])
        R, gravity = T_a_b[:, :3, :3], T_a_world[:, :3, :3] @ self.gravity
        change = np.einsum("nij,nj->ni", R, self.velocity[self.a + 1]) - gravity * T
        return R, change, T_a_b[:, :3, 3] + R @ self.imu.position - gravity * T**2 / 2, T_a_world[:, :3, :3]


def _parameters(bias: Array, errors: ImuErrors) -> Array:
    """Return the values that the columns of `Preintegrated.jacobian` refer to, for each row of biases."""
    return np.hstack([bias, np.tile([errors.time_offset_s, *errors.rotation], (len(bias), 1))])
