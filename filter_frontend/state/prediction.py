"""Prediction at constant velocity (Munguía and Grau 2012, 2.3)."""

from typing import NamedTuple

import numpy as np

from filter_frontend.state.quaternions import turned
from filter_frontend.state.vector import State
from ptam_robot.geometry.poses import exp
from ptam_robot.kernels.arrays import Array, Matrix, Vector
from ptam_robot.kernels.compiled import short_kernel


class ProcessNoise(NamedTuple):
    """Deviations of the unknown accelerations."""

    linear: float  # m/s², or map units
    angular: float  # rad/s²


def advance(state: State, elapsed_s: float) -> Array:
    """Move the camera by eq. 2.19, and return the 12x12 Jacobian of that."""
    turn = state.turn_rate * elapsed_s
    F = _jacobian(state.T_world_camera, turn, float(elapsed_s))
    state.position, state.orientation = (
        state.position + state.velocity * elapsed_s,
        turned(state.orientation, turn, False),
    )
    return F


@short_kernel
def _jacobian(T_world_camera: Matrix, turn: Vector, elapsed_s: float) -> Matrix:
    F, twist = np.zeros((12, 12)), np.zeros(6)
    for j in range(3):  # a screw's translation is the rotation's left Jacobian times its velocity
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
    """Eq. 2.23, on the camera's rows and columns only."""
    F, P = advance(state, elapsed_s), state.P
    by_impulse = F[:, 6:] * (elapsed_s * np.repeat(process_noise, 3))  # an impulse acts as a velocity does
    camera = F @ P[:12, :12] @ F.T + by_impulse @ by_impulse.T
    P[:12] = F @ P[:12]
    P[:, :12] = P[:12].T
    P[:12, :12] = (camera + camera.T) / 2
