"""Fit the scale, gravity, the biases and the velocities to keyframes whose poses are held (Campos et al. 2020).

The scale's deviation comes from the same fit. At constant speed the velocities explain any scale, so it is large.
"""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.graph.inertial.steps import (
    BIAS_A,
    BIAS_SIGMAS,
    SHARED,
    SHARED_SIGMAS,
    VELOCITY_A,
    VELOCITY_B,
    InertialSteps,
)
from ptam_robot.graph.scale import ScaleMeasurement
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.inertial import InertialChain
from ptam_robot.sensors.imu import GRAVITY_M_S2

# The images give a step's turn and its travel to these deviations. The last is a tilt that has built up in the map.
_TURN_SIGMA_RAD = 0.001
_TRAVEL_SIGMA_SHARE = 0.005
_TRAVEL_SIGMA_DEPTHS = 0.0005
_TILT_SIGMA_RAD = 0.001
# An image's timestamp scatters by this much, which adds the motion in that time to both.
_JITTER_S = 0.003
# Once the adjustment estimates them, the biases and what is shared are known this well.
KNOWN_BIAS_SIGMAS = np.repeat([0.002, 0.03], 3)
_KNOWN_SHARED_SIGMAS = np.array([0.003, 0.003, 0.002, 0.003, 0.003, 0.003])
# The first guess of the scale, which only weighs the images' errors, puts the near scene this far away.
_GUESSED_DEPTH_M = 2.0
_ITERATIONS = 4
# The unknowns are the scale, the biases, the shared block, and then the velocities.
_BIAS, _SHARED, _FIRST_VELOCITY = slice(1, 7), slice(7, 13), 13


class Alignment(NamedTuple):
    """The result of a fit."""

    chain: InertialChain  # with the fitted estimates
    scale: ScaleMeasurement  # negative if the accelerations are the reverse of the camera's
    misfit: float  # the root mean square of the residuals, in standard deviations, at that scale


def align(draft: Draft, chain: InertialChain, rho: float) -> Alignment:
    """Fit a chain of which nothing is known yet. `rho` is the inverse depth of the near scene.

    In a metric map the estimates are those for its own scale, and the fitted scale is only reported.
    """
    poses, metric = draft.T_keyframe_world, draft.is_metric(chain.keyframes[0])
    chain = chain._replace(gravity=poses[chain.keyframes[0], :3, :3] @ _mean_gravity(draft, chain))
    scale, sigmas = 1.0 if metric else _GUESSED_DEPTH_M * rho, np.append(BIAS_SIGMAS, SHARED_SIGMAS)
    for _ in range(_ITERATIONS):
        steps = InertialSteps.of(draft, chain, np.arange(len(chain.samples)))
        system = _System.of(steps, poses[chain.keyframes], scale, rho, np.append(steps.bias[0], steps.shared), sigmas)
        measurement, misfit, change = system.solve(scale)
        if metric:
            change = np.append(0.0, np.linalg.solve(system.H[1:, 1:], system.g[1:]))
        steps = steps.moved(change[_FIRST_VELOCITY:].reshape(-1, 3), change[_BIAS], change[_SHARED])
        chain, scale = steps.written_to(chain, poses, np.ones(len(steps.rows), bool)), scale + change[0]
    return Alignment(chain, measurement, misfit)


def measure_scale(draft: Draft, chain: InertialChain, rho: float) -> Alignment:
    """Fit the scale of a short chain that the adjustment estimates. The chain is returned as it is."""
    steps = InertialSteps.of(draft, chain, np.arange(len(chain.samples)))
    sigmas = np.append(KNOWN_BIAS_SIGMAS, _KNOWN_SHARED_SIGMAS)
    system = _System.of(steps, draft.T_keyframe_world[chain.keyframes], 1.0, rho, np.zeros(12), sigmas)
    return Alignment(chain, *system.solve(1.0)[:2])


class _System(NamedTuple):
    """The normal equations H change = g."""

    H: Array
    g: Array
    cost: float
    redundancy: int

    @staticmethod
    def of(steps: InertialSteps, poses: Array, scale: float, rho: float, offsets: Array, sigmas: Array) -> "_System":
        """Linearise. The biases and the shared block are at `offsets` from the centres of priors with `sigmas`."""
        count, T = len(steps.a), steps.motion.elapsed_s
        travel = (poses[:-1] @ invert(poses[1:]))[:, :3, 3]
        position = abs(scale) * (_TRAVEL_SIGMA_SHARE * np.linalg.norm(travel, axis=1) + _TRAVEL_SIGMA_DEPTHS / rho)
        position = np.hypot(position, abs(scale) * np.linalg.norm(travel, axis=1) / T * _JITTER_S)
        turn = np.hypot(_TURN_SIGMA_RAD, np.linalg.norm(steps.motion.turn_rate, axis=1) * _JITTER_S)
        by_tilt = GRAVITY_M_S2 * _TILT_SIGMA_RAD * T
        added = np.column_stack([turn, by_tilt, np.hypot(position, by_tilt * T / 2)])
        weights, poses = steps.weights(added.repeat(3, axis=1) ** 2), scaled(poses, scale)
        blocks, rows = steps.jacobians(poses), np.zeros((count, 9, _FIRST_VELOCITY + 3 * count + 3))
        rows[:, 6:, 0], rows[:, :, _BIAS], rows[:, :, _SHARED] = travel, blocks[:, :, BIAS_A], blocks[:, :, SHARED]
        by_velocities = np.concatenate([blocks[:, :, end][:, :, :3] for end in (VELOCITY_A, VELOCITY_B)], axis=2)
        for i, at in enumerate(range(_FIRST_VELOCITY, _FIRST_VELOCITY + 3 * count, 3)):
            rows[i, :, at : at + 6] = by_velocities[i]
        J, errors = (weights @ rows).reshape(9 * count, -1), (weights @ steps.residuals(poses)[:, :, None]).ravel()
        prior, centred = np.full((2, J.shape[1]), [[1e-9], [0.0]])
        prior[1:_FIRST_VELOCITY], centred[1:_FIRST_VELOCITY] = sigmas**-2 + 1e-9, offsets
        H, g = J.T @ J + np.diag(prior), -J.T @ errors - prior * centred
        return _System(H, g, float(errors @ errors + prior @ centred**2), 6 * int(steps.measured.sum()) - 6)

    def solve(self, scale: float) -> tuple[ScaleMeasurement, float, Array]:
        """Return the scale, the misfit and the change of all unknowns, after one Gauss-Newton step."""
        change, by_scale = np.linalg.solve(self.H, np.column_stack([self.g, np.eye(len(self.g), 1)])).T
        misfit = float(np.sqrt(max(self.cost - self.g @ change, 0.0) / max(self.redundancy, 1)))
        fitted = float(scale + change[0])
        sigma = np.sqrt(abs(by_scale[0])) * max(misfit, 1.0) / (abs(fitted) + 1e-12)
        return ScaleMeasurement(fitted, float(sigma)), misfit, change


def _mean_gravity(draft: Draft, chain: InertialChain) -> Array:
    """Return gravity in the world, if the accelerations add up to nothing."""
    steps = InertialSteps.of(draft, chain, np.arange(len(chain.samples)))
    force = np.einsum("nji,nj->i", draft.T_keyframe_world[chain.keyframes[:-1], :3, :3], steps.motion.velocity)
    return -GRAVITY_M_S2 * force / np.linalg.norm(force)
