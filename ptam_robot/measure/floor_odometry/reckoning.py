"""Decide when the floor is followed."""

import math

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.floor_odometry.follower import FloorFollower
from ptam_robot.measure.floor_odometry.lever_arm import LeverArm
from ptam_robot.measure.floor_odometry.plain_view import is_plain, resolves_floor
from ptam_robot.measure.floor_odometry.side_slip import SideSlip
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
        self._follower: FloorFollower | None = None
        self.side_slip = SideSlip()

    @property
    def is_in_doubt(self) -> bool:
        """Whether the latest step may have been measured on something else than the floor."""
        return self._follower is not None and self._follower.is_in_doubt

    def step(
        self,
        pyramid: Pyramid,
        calibration: Calibration,
        elapsed_s: float,
        wheels: Array | None,
        tracked: Array | None,
        through_spot_turns: bool,
        lever_arm: LeverArm | None = None,
    ) -> Step | None:
        """Return the step that ends at this image, if the floor is followed and has shown it.

        `wheels` is the same step as they have it, and `tracked` is the robot's last rate as the corners had it. Both
        only guide the search. With `through_spot_turns`, the floor is followed in those in any view.
        """
        if calibration.floor is None:
            return None
        if (known := wheels if tracked is None else tracked * elapsed_s) is not None:
            self.side_slip.add(known, elapsed_s, calibration.floor.height_m)
        if not resolves_floor(calibration):
            return None
        self._judge_view(pyramid, elapsed_s)
        turned = through_spot_turns and self._has_turned(calibration.floor, elapsed_s, tracked)
        if not (turned or self._plain):
            self._follower = None
            return None
        follower = self._follower = self._follower or FloorFollower(lever_arm)
        if not self._plain:
            follower.forbid_bridging()
        if self.side_slip.is_likely:
            follower.allow_slide()
        return follower.step(pyramid, calibration, elapsed_s, wheels, tracked)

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
