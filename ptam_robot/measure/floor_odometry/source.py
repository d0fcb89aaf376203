"""Give the floor's odometer its calibration and its guess, judge its steps, and bridge a frame that fails."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.floor_odometry.lever_arm import LEVER_ARM_TURN_SHARE, LeverArm
from ptam_robot.measure.floor_odometry.odometer import FloorOdometer, Measured
from ptam_robot.vision.pyramid import Pyramid

# What is not floor pulls the alignment along. If nothing were floor, it would pull by this share of a turn, and by this
# much for each camera height driven.
_TURN_SIGMA_SHARE = 0.025
_HEADING_SIGMA_RAD_PER_HEIGHT = 0.0015
_MIN_OFF_FLOOR_SHARE = 0.15
# The floor confirms the wheels if their travels differ by less than a share plus a constant, and so do their turns.
_CONFIRMING_SHARE = 0.35
_CONFIRMING_HEIGHTS = 0.025
_CONFIRMING_RAD = 0.01
# The speed is smoothed with this time constant, so that jitter in the timestamps does not enter the next guess.
_SMOOTHING_S = 0.03
# Between frames that are further apart than this, a moving robot may have stopped, which the search does not cover.
_MAX_STEP_S = 0.25
# Constant velocity stands in for frames that fail, for up to this long, and this share of the time that was measured.
# Meanwhile the turn rate may change by about the third figure.
_MAX_BRIDGED_S = 0.15
_BRIDGED_SHARE = 0.15
_BRIDGED_TURN_SIGMA_RAD_S = 0.1
# After this many failures in a row, only every so many frames is tried, since a wide search costs time.
_MAX_FAILURES = 4
_RETRY_FRAMES = 8


class FloorStep(NamedTuple):
    """The robot's motion since the last frame."""

    twist: Array
    turn_sigma: float


class FloorSource:
    """Gives one run's steps over the floor."""

    def __init__(self, lever_arm: LeverArm | None = None) -> None:
        """Without a `lever_arm` to estimate, the mount's is held."""
        self._lever_arm = lever_arm
        self._odometer: FloorOdometer | None = None
        self._rate = np.zeros(6)
        self._failures = 0
        self._bridgeable_s = 0.0

    def forbid_bridging(self) -> None:
        """Let no failure be bridged until more steps have been measured."""
        self._bridgeable_s = 0.0

    def skip(self, pyramid: Pyramid) -> None:
        """Take an image whose step is not needed."""
        self._rate = np.zeros(6)
        if self._odometer:
            self._odometer.restart(pyramid._replace(lens=self._odometer.lens))

    def step(
        self, pyramid: Pyramid, calibration: Calibration, elapsed_s: float, wheels: Array | None, tracked: Array | None
    ) -> FloorStep | None:
        """Return the step that ends at this image, if it is known.

        `wheels` is the same step as they have it, and `tracked` is the robot's last rate as the corners had it.
        """
        floor = calibration.floor
        assert floor is not None
        lever_arm = self._lever_arm
        floor = lever_arm.applied_to(floor) if lever_arm else floor
        if wheels is not None:
            self._rate, self._bridgeable_s = wheels / (elapsed_s or 1.0), 0.0
        elif tracked is not None and self._failures:
            self._rate = tracked
        # A rolling shutter skews two frames in a row alike, so both are taken as if it were global.
        seen = self._measure(calibration.applied_to(pyramid)._replace(lens=calibration.lens), floor, elapsed_s)
        if seen is None:
            return self._bridge(elapsed_s)
        twist, score_share, lever_arm_m = seen
        if lever_arm and lever_arm_m is not None:
            lever_arm.add(lever_arm_m)
        self._failures = 0
        self._bridgeable_s = min(self._bridgeable_s + _BRIDGED_SHARE * elapsed_s, _MAX_BRIDGED_S)
        self._rate = self._rate + (twist / elapsed_s - self._rate) * (1 - math.exp(-elapsed_s / _SMOOTHING_S))
        if wheels is not None and not _agree(wheels, twist, floor):
            return None
        pull = _TURN_SIGMA_SHARE * abs(twist[5]) + _HEADING_SIGMA_RAD_PER_HEIGHT * abs(twist[0]) / floor.height_m
        doubt = LEVER_ARM_TURN_SHARE * abs(twist[5]) if lever_arm and lever_arm.estimate_m is not None else 0.0
        return FloorStep(twist, max(1 - score_share, _MIN_OFF_FLOOR_SHARE) * pull + doubt)

    def _measure(self, pyramid: Pyramid, floor: Floor, elapsed_s: float) -> Measured | None:
        odometer, seen = self._odometer, None
        resting = self._failures >= _MAX_FAILURES and self._failures % _RETRY_FRAMES
        if odometer and (resting or (elapsed_s > _MAX_STEP_S and self._rate.any())):
            odometer.restart(pyramid._replace(lens=odometer.lens))
        elif odometer:
            with_lever_arm = bool(self._lever_arm and not self._lever_arm.is_settled)
            seen = odometer.measure(pyramid._replace(lens=odometer.lens), self._rate * elapsed_s, with_lever_arm)
            if seen is None and odometer.is_covered:
                self._bridgeable_s = 0.0
        if odometer is None or floor is not odometer.floor:
            self._odometer = FloorOdometer(floor, pyramid)
        return seen

    def _bridge(self, elapsed_s: float) -> FloorStep | None:
        self._failures += 1
        if 0 < elapsed_s <= self._bridgeable_s:
            self._bridgeable_s -= elapsed_s
            return FloorStep(self._rate * elapsed_s, _BRIDGED_TURN_SIGMA_RAD_S * elapsed_s)
        self._bridgeable_s = 0.0
        if self._failures >= _MAX_FAILURES:
            self._rate = np.zeros(6)
        return None


def _agree(wheels: Array, seen: Array, floor: Floor) -> bool:
    allowed = _CONFIRMING_SHARE * np.abs(wheels[[0, 5]]) + [_CONFIRMING_HEIGHTS * floor.height_m, _CONFIRMING_RAD]
    return bool((np.abs(wheels - seen)[[0, 5]] < allowed).all())
