"""The one test by which a new factor is switched off: a wheel has slipped, or the robot has left a habit."""

import numpy as np

from ptam_robot.geometry.poses import invert, log
from ptam_robot.graph.factors.base import Factors
from ptam_robot.graph.variables import Values
from ptam_robot.map.calibration import WHEEL_SCALE

GATE_CHI2 = 20.0
# The images' own step may be off, which is what the other factors are there to correct. Its scale errs by a share. So
# does its turn, of which a rolling shutter or a wrong lens makes a swing of some camera heights for each radian.
_SCALE_SIGMA_SHARE = 0.07
_TURN_SIGMA_SHARE = 0.04
_SWING_SIGMA_HEIGHTS = 0.1


def contradicts_map(factor: Factors, values: Values) -> bool:
    """Return whether one factor between two keyframes is too far from a relative pose that the images have fixed."""
    if (keyframes := factor.keyframes()).shape != (1, 2):
        return False
    (residual,), ((by_first,), *_) = factor.linearise(values)
    T_a_world, T_b_world = values.T_keyframe_world[keyframes[0]]
    (travel, turn), calibration = log(T_a_world @ invert(T_b_world)).reshape(2, 3), values.calibrated
    height_m = calibration.floor.height_m if calibration.floor else 0.0
    sigmas = np.linalg.norm(turn) * np.repeat([_SWING_SIGMA_HEIGHTS * height_m, _TURN_SIGMA_SHARE], 3)
    covariance = np.diag(sigmas**2)
    # The calibration may be what is wrong, and then it must not shut out the measurements that would put it right.
    scale_sigma = np.hypot(_SCALE_SIGMA_SHARE, calibration.offsets[WHEEL_SCALE] / 2)
    covariance[:3, :3] += scale_sigma**2 * np.outer(travel, travel)
    innovation_covariance = np.eye(len(residual)) + by_first @ covariance @ by_first.T
    return bool(residual @ np.linalg.solve(innovation_covariance, residual) > GATE_CHI2)
