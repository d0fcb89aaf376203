"""Apply the registered motion constraints, such as the wheels and the gyro, to the filter's prediction.

Each is a Kalman update on the motion since the last pose. What it measures overrules the far wider uncertainty of
constant velocity, and the rest of the motion stays as it was predicted.
"""

from collections.abc import Sequence

import numpy as np

from filter_frontend.state.prediction import ProcessNoise
from filter_frontend.state.vector import PREVIOUS_VIEW, Linearised, State, view_block
from filter_frontend.virtual_sensor import relative_motion
from ptam_robot.estimation.constraints.base import FramePair, MotionConstraint
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.sensors.dead_reckoning import Motion
from ptam_robot.map.calibration import Calibration

# Where sensors know the motion, constant velocity must not hold it back, since that would straighten every bend. So
# the process noise is widened by these factors.
_SENSED_TRAVEL_NOISE_RATIO = 4
_SENSED_TURN_NOISE_RATIO = 2
# A measurement whose χ² for each row is larger than this is a fault, such as a wheel that slipped.
_MAX_CHI2_PER_ROW = 10


def widened_noise(noise: ProcessNoise, motion: Motion, metric: bool) -> ProcessNoise:
    """Return the process noise for a step over which dead reckoning has measured this `motion`."""
    return ProcessNoise(
        noise.linear * (_SENSED_TRAVEL_NOISE_RATIO if motion.has_travel and metric else 1),
        noise.angular * (_SENSED_TURN_NOISE_RATIO if motion.has_turn else 1),
    )


def apply_constraints(
    state: State,
    constraints: Sequence[MotionConstraint],
    before: Frame,
    after: Frame,
    metric: bool,
    calibration: Calibration,
) -> None:
    """Update the state with each constraint. `before` is the frame of the state's previous pose."""
    for constraint in constraints:
        T_before_after, by_poses = relative_motion(state.views[PREVIOUS_VIEW], state.T_world_camera)
        measured = constraint.linearise(
            FramePair(before, after, T_before_after, metric, well_tracked=False, calibration=calibration)
        )
        if measured is None:
            continue
        known = np.isfinite(measured.sigma)
        H = (measured.jacobian @ by_poses / measured.sigma[:, None])[None, known]
        innovation = (measured.innovation / measured.sigma)[None, known]
        S, HP = state.innovation_covariance(
            Linearised(view_block(np.array([PREVIOUS_VIEW])), H[..., :6], H[..., 6:], innovation)
        )
        if innovation[0] @ np.linalg.solve(S, innovation[0]) < _MAX_CHI2_PER_ROW * known.sum():
            state.update(S, HP, innovation)
