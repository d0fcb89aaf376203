"""Apply the registered motion constraints, such as the wheels and the gyro, to the filter's prediction.

Each is a Kalman update on the motion since the last pose. What it measures overrules the far wider uncertainty of
constant velocity, and the rest of the motion stays as it was predicted.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from filter_frontend.measurements.motion_updates import MotionUpdate
from filter_frontend.state.prediction import ProcessNoise
from filter_frontend.state.vector import PREVIOUS_VIEW, Linearised, State, view_block
from filter_frontend.virtual_sensor import relative_motion
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.sources.base import FramePair
from ptam_robot.sensors.dead_reckoning import Motion

# Where sensors know the motion, constant velocity must not hold it back, since that would straighten every bend. So
# the process noise is widened by these factors.
_SENSED_TRAVEL_NOISE_RATIO = 4
_SENSED_TURN_NOISE_RATIO = 2
# While the filter coasts on the wheels, no image would make up for what constant velocity takes from their turn.
_BLIND_TURN_NOISE_RATIO = 10
# A measurement whose χ² for each row is larger than this is a fault, such as a wheel that slipped.
_MAX_CHI2_PER_ROW = 10


def widened_noise(noise: ProcessNoise, motion: Motion, metric: bool, blind: bool = False) -> ProcessNoise:
    """Return the process noise for a step over which dead reckoning has measured this `motion`."""
    if blind:
        noise = ProcessNoise(noise.linear, _BLIND_TURN_NOISE_RATIO * noise.angular)
    return ProcessNoise(
        noise.linear * (_SENSED_TRAVEL_NOISE_RATIO if motion.has_travel and metric else 1),
        noise.angular * (_SENSED_TURN_NOISE_RATIO if motion.has_turn else 1),
    )


class FrameConstraints(NamedTuple):
    """The constraints on one step of the filter. `before` is the frame of the state's previous pose."""

    constraints: Sequence[MotionUpdate]
    before: Frame
    after: Frame
    metric: bool
    calibration: Calibration
    blind: bool = False  # whether that pose is from dead reckoning too

    @property
    def motion(self) -> Motion:
        """What dead reckoning has measured over the step."""
        return self.after.dead_reckoning.since(self.before.dead_reckoning)

    def apply(self, state: State) -> bool:
        """Update the state with each constraint, and return whether any has passed the gate."""
        applied = False
        for measured in self._linearised(state):
            S, HP = state.innovation_covariance(measured)
            innovation = measured.innovation[0]
            if innovation @ np.linalg.solve(S, innovation) < _MAX_CHI2_PER_ROW * len(innovation):
                state.update(S, HP, measured.innovation)
                applied = True
        return applied

    def misfits(self, state: State) -> Array:
        """Return each measured row less what the state's motion makes of it, in standard deviations."""
        return np.concatenate([np.zeros(0), *(measured.innovation[0] for measured in self._linearised(state))])

    def surprise(self, state: State) -> float:
        """Return the largest in deviations of the difference, so that a state which is vague is never far off."""
        rows = ((m.innovation[0], state.innovation_covariance(m)[0].diagonal()) for m in self._linearised(state))
        return max(
            (np.abs(innovation / np.sqrt(variance)).max(initial=0) for innovation, variance in rows), default=0.0
        )

    def _linearised(self, state: State) -> Iterator[Linearised]:
        """Yield each constraint's whitened rows, at the state as it is by then."""
        for constraint in self.constraints:
            T_before_after, by_poses = relative_motion(state.views[PREVIOUS_VIEW], state.T_world_camera)
            pair = FramePair(0, 1, self.before, self.after, T_before_after, self.metric, False, self.calibration)
            if (measured := constraint.linearise(pair, self.blind)) is None:
                continue
            known = np.isfinite(measured.sigma)
            H = (measured.jacobian @ by_poses / measured.sigma[:, None])[None, known]
            innovation = (measured.innovation / measured.sigma)[None, known]
            yield Linearised(view_block(np.array([PREVIOUS_VIEW])), H[..., :6], H[..., 6:], innovation)
