"""Combine the floor's steps with those of the wheels and the gyro."""

import math

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.floor_odometry.lever_arm import LeverArm
from ptam_robot.measure.floor_odometry.plain_view import is_plain, resolves_floor
from ptam_robot.measure.floor_odometry.source import FloorSource
from ptam_robot.sensors.dead_reckoning import Step
from ptam_robot.vision.pyramid import Pyramid

# A turn on the spot is this fast, and of a radius under the second figure. New depths settle within the third.
_MIN_SPOT_TURN_RAD_S = 0.1
_MAX_SPOT_TURN_RADIUS_HEIGHTS = 0.3
_SETTLING_HEIGHTS = 3.0
# People who cross a plain view fill it with corners. So it stays plain for this share of the time that it has been so,
# up to a limit.
_LINGERING_SHARE = 0.15
_MAX_LINGERING_S = 3.0


class FloorReckoning:
    """Follows the floor for as long as the view is plain."""

    def __init__(self) -> None:
        self._plain = False
        self._lingering_s = 0.0
        self._travel_since_turn_m = math.inf
        self._source: FloorSource | None = None

    def combined(
        self,
        pyramid: Pyramid,
        calibration: Calibration,
        sensed: Step,
        elapsed_s: float,
        tracked: Array | None,
        through_spot_turns: bool,
        lever_arm: LeverArm | None = None,
    ) -> Step | None:
        """Return the step that ends at this image, or None if the floor adds nothing to the `sensed` one.

        The floor gives the turn unless a gyro does, and the travel unless wheels do. `tracked` is the robot's last rate
        as the corners had it. An estimator that loses its scale in turns on the spot gets the floor
        `through_spot_turns` in any view.
        """
        if calibration.floor is None or not resolves_floor(calibration):
            return None
        self._judge_view(pyramid, elapsed_s)
        turned = (
            through_spot_turns and not sensed.has_travel and self._has_turned(calibration.floor, elapsed_s, tracked)
        )
        if not (turned or self._plain):
            self._source = None
            return None
        source = self._source = self._source or FloorSource(lever_arm)
        if not self._plain:
            source.forbid_bridging()
        if sensed.has_travel and not sensed.twist.any():
            source.skip(pyramid)
            return None
        to_metres = np.repeat([calibration.wheel_scale, 1], 3)  # Whoever reads the totals applies the wheels' scale.
        wheels = sensed.twist * to_metres if sensed.has_travel else None
        if (seen := source.step(pyramid, calibration, elapsed_s, wheels, tracked)) is None:
            return None
        twist, turn_sigma = seen.twist / to_metres, seen.turn_sigma
        if sensed.has_travel:
            twist[:3] = sensed.twist[:3]
        if sensed.has_tilt:
            twist[3:], turn_sigma = sensed.twist[3:], sensed.turn_sigma
        return Step(twist, turn_sigma, True, sensed.has_tilt, by_floor=not sensed.has_travel, floor_seen=True)

    def _judge_view(self, pyramid: Pyramid, elapsed_s: float) -> None:
        if is_plain(pyramid, self._plain):
            self._plain = True
            self._lingering_s = min(self._lingering_s + _LINGERING_SHARE * elapsed_s, _MAX_LINGERING_S)
        else:
            self._lingering_s = max(self._lingering_s - elapsed_s, 0.0)
            self._plain = self._lingering_s > 0

    def _has_turned(self, floor: Floor, elapsed_s: float, tracked: Array | None) -> bool:
        """Return whether the robot is turning on the spot, or has driven only a little since."""
        if tracked is not None:
            speed, turn_rate = np.abs(tracked[[0, 5]])
            self._travel_since_turn_m += speed * elapsed_s
            if turn_rate > max(_MIN_SPOT_TURN_RAD_S, speed / (_MAX_SPOT_TURN_RADIUS_HEIGHTS * floor.height_m)):
                self._travel_since_turn_m = 0.0
        return self._travel_since_turn_m < _SETTLING_HEIGHTS * floor.height_m
