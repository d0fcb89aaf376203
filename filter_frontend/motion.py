"""Prediction at constant velocity (Munguía and Grau 2012, 2.3)."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from filter_frontend.state import State
from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import skew


class Agility(NamedTuple):
    """Deviations of the unknown accelerations."""

    linear: float  # m/s², or map units
    angular: float  # rad/s²


def advance(state: State, elapsed_s: float) -> Array:
    """Move the camera by eq. 2.19, and return the 12x12 Jacobian of that."""
    turn = state.turn_rate * elapsed_s
    angle, K = max(float(np.linalg.norm(turn)), 1e-5), skew(turn)
    left_jacobian = np.eye(3) + (1 - np.cos(angle)) / angle**2 * K + (angle - np.sin(angle)) / angle**3 * K @ K
    F = np.eye(12)
    F[:3, 6:9] = elapsed_s * np.eye(3)
    F[3:6, 9:] = elapsed_s * state.orientation.as_matrix() @ left_jacobian
    state.position = state.position + state.velocity * elapsed_s
    state.orientation = state.orientation * Rotation.from_rotvec(turn)
    return F


def predict(state: State, elapsed_s: float, agility: Agility) -> None:
    """Eq. 2.23, on the camera's rows and columns only."""
    F, P = advance(state, elapsed_s), state.P
    by_impulse = F[:, 6:] * (elapsed_s * np.repeat(agility, 3))  # an impulse acts as a velocity does
    camera = F @ P[:12, :12] @ F.T + by_impulse @ by_impulse.T
    P[:12] = F @ P[:12]
    P[:, :12] = P[:12].T
    P[:12, :12] = (camera + camera.T) / 2
