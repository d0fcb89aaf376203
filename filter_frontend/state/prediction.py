"""The prediction step, at constant velocity. Equations are those of Munguía and Grau 2012, section 2.3."""

from typing import NamedTuple

import numpy as np

from filter_frontend.state.quaternions import rotated
from filter_frontend.state.vector import State
from ptam_robot.geometry.poses import exp
from ptam_robot.kernels.arrays import Array, Matrix, Vector
from ptam_robot.kernels.compiled import short_kernel


class ProcessNoise(NamedTuple):
    """The standard deviations of the camera's unknown accelerations."""

    linear: float  # m/s², or map units/s² if the scale is unknown
    angular: float  # rad/s²


def advance(state: State, elapsed_s: float) -> Array:
    """Move the camera at constant velocity (eq. 2.19), and return the 12x12 Jacobian by its pose and velocities."""
    turn = state.turn_rate * elapsed_s
    F = _transition_jacobian(state.T_world_camera, turn, float(elapsed_s))
    state.position = state.position + state.velocity * elapsed_s
    state.orientation = rotated(state.orientation, turn, False)
    return F


@short_kernel
def _transition_jacobian(T_world_camera: Matrix, turn: Vector, elapsed_s: float) -> Matrix:
    """Return the identity with ∂r/∂v = Δt I and ∂δ/∂ω = Δt R J_l(ω Δt), where `turn` is ω Δt."""
    F, twist = np.zeros((12, 12)), np.zeros(6)
    # The translation of exp(v, turn) is the left Jacobian J_l(turn) times v, so each axis v gives one column of it.
    for j in range(3):
        for i in range(3):
            twist[i], twist[3 + i] = elapsed_s * (i == j), turn[i]
        screw = exp(twist)
        F[j, 6 + j] = elapsed_s
        for i in range(3):
            for k in range(3):
                F[3 + i, 9 + j] += T_world_camera[i, k] * screw[k, 3]
    for i in range(12):
        F[i, i] = 1.0
    return F


def predict(state: State, elapsed_s: float, process_noise: ProcessNoise) -> None:
    """Move the camera and propagate the covariance (eq. 2.23), of which only the camera's rows and columns change."""
    F = advance(state, elapsed_s)
    P = state.P
    # An unknown acceleration adds an impulse to the velocities, so its Jacobian is their columns of F.
    by_impulse = F[:, 6:] * (elapsed_s * np.repeat(process_noise, 3))
    P_camera = F @ P[:12, :12] @ F.T + by_impulse @ by_impulse.T
    P[:12] = F @ P[:12]
    P[:, :12] = P[:12].T
    P[:12, :12] = (P_camera + P_camera.T) / 2
