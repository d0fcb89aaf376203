"""Give the floor's odometer its calibration and its guess, state its errors, and bridge a frame that fails."""

import math

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.floor_odometry.lever_arm import LeverArm
from ptam_robot.measure.floor_odometry.odometer import FloorOdometer, Measured
from ptam_robot.measure.floor_odometry.side_slip import SLIDING_SHARE
from ptam_robot.sensors.dead_reckoning import Step
from ptam_robot.vision.pyramid import Pyramid

# What is not floor pulls the alignment along. If nothing were floor, it would pull by this share of a turn, and by this
# much for each camera height driven.
_TURN_SIGMA_SHARE = 0.025
_HEADING_SIGMA_RAD_PER_HEIGHT = 0.0015
_MIN_OFF_FLOOR_SHARE = 0.15
# The speed is smoothed with this time constant, so that jitter in the timestamps does not enter the next guess.
_SMOOTHING_S = 0.03
# Between frames that are further apart than this, a moving robot may have stopped, which the search does not cover.
_MAX_STEP_S = 0.25
# Constant velocity stands in for frames that fail, for up to this long, and this share of the time that was measured.
# Meanwhile the turn rate may change by about the third figure.
_MAX_BRIDGED_S = 0.15
_BRIDGED_SHARE = 0.15
_BRIDGED_TURN_SIGMA_RAD_S = 0.1
# Below either of these, the floor's own texture is too faint to hold the travel against reflections.
_FAINT_PEAK = 9
_FAINT_SCORE_SHARE = 0.48
# Reflections score well once they have taken over. So a floor stays faint while this share of its latest steps were.
_FAINT_FLOOR_SHARE = 0.15
_FAINT_MEMORY_S = 3.0
# Something may hide the floor if the peak is below a share of the usual one, which rises and falls over these times.
_HIDDEN_PEAK_SHARE = 0.55
_PEAK_MEMORY_S = (1.0, 10.0)
# After this many failures in a row, only every so many frames is tried, since a wide search costs time.
_MAX_FAILURES = 4
_RETRY_FRAMES = 8


class FloorFollower:
    """Gives one run's steps over the floor."""

    def __init__(self, lever_arm: LeverArm | None = None) -> None:
        """Without a `lever_arm` to estimate, the mount's is held."""
        self._lever_arm = lever_arm
        self._odometer: FloorOdometer | None = None
        self._rate = np.zeros(6)
        self._failures = 0
        self._bridgeable_s = 0.0
        self._usual_peak = 0.0
        self._faint_share = 0.0
        self.is_in_doubt = False
        """Whether the floor is so faint, or shows so much less than usual, that something else may be followed."""

    def forbid_bridging(self) -> None:
        """Let no failure be bridged until more steps have been measured."""
        self._bridgeable_s = 0.0

    def allow_slide(self) -> None:
        """Measure the next step without the habit of an arc."""
        if self._odometer:
            self._odometer.slides = True

    def step(
        self, pyramid: Pyramid, calibration: Calibration, elapsed_s: float, wheels: Array | None, tracked: Array | None
    ) -> Step | None:
        """Return the step that ends at this image, if it is known.

        `wheels` is the same step as they have it, and `tracked` is the robot's last rate as the corners had it.
        """
        floor = calibration.floor
        assert floor is not None
        lever_arm = self._lever_arm
        floor = lever_arm.applied_to(floor) if lever_arm else floor
        if wheels is not None:
            self._bridgeable_s = 0.0
        if tracked is not None and self._failures:
            self._rate = tracked
        # A rolling shutter skews two frames in a row alike, so both are taken as if it were global.
        seen = self._measure(calibration.applied_to(pyramid)._replace(lens=calibration.lens), floor, elapsed_s, wheels)
        if seen is None:
            return self._bridge(elapsed_s)
        twist, score_share, peak, lever_arm_m = seen
        self._usual_peak += (peak - self._usual_peak) * min(elapsed_s / _PEAK_MEMORY_S[int(peak < self._usual_peak)], 1)
        is_faint = peak < _FAINT_PEAK or score_share < _FAINT_SCORE_SHARE
        self._faint_share += (is_faint - self._faint_share) * min(elapsed_s / _FAINT_MEMORY_S, 1)
        is_faint, is_hidden = (
            is_faint or self._faint_share > _FAINT_FLOOR_SHARE,
            peak < _HIDDEN_PEAK_SHARE * self._usual_peak,
        )
        self.is_in_doubt = is_hidden or self._faint_share > _FAINT_FLOOR_SHARE
        if is_hidden and self._odometer and self._odometer.slides and abs(twist[1]) > SLIDING_SHARE * abs(twist[0]):
            # Without the habit of an arc, any near surface can pass for a floor.
            return self._bridge(elapsed_s)
        doubt = lever_arm.follow(twist[5], elapsed_s, lever_arm_m) if lever_arm else 0.0
        self._failures = 0
        self._bridgeable_s = min(self._bridgeable_s + _BRIDGED_SHARE * elapsed_s, _MAX_BRIDGED_S)
        self._rate = self._rate + (twist / elapsed_s - self._rate) * (1 - math.exp(-elapsed_s / _SMOOTHING_S))
        pull = (
            _TURN_SIGMA_SHARE * abs(twist[5]) + _HEADING_SIGMA_RAD_PER_HEIGHT * math.hypot(*twist[:2]) / floor.height_m
        )
        step = _step(twist, max(1 - score_share, _MIN_OFF_FLOOR_SHARE) * pull + doubt)
        return step._replace(is_faint=is_faint)

    def _measure(self, pyramid: Pyramid, floor: Floor, elapsed_s: float, wheels: Array | None) -> Measured | None:
        odometer, seen = self._odometer, None
        resting = self._failures >= _MAX_FAILURES and self._failures % _RETRY_FRAMES
        if odometer and (resting or (elapsed_s > _MAX_STEP_S and self._rate.any())):
            odometer.restart(pyramid._replace(lens=odometer.lens))
        elif odometer:
            with_lever_arm = bool(self._lever_arm and not self._lever_arm.is_settled)
            # A floor that is in doubt cannot overrule the wheels, so it is looked for only where they put it.
            guesses = [] if wheels is None else [wheels]
            if wheels is None or not self.is_in_doubt:
                guesses.append(self._rate * elapsed_s)
            odometer.is_in_doubt = self.is_in_doubt
            seen = odometer.measure(pyramid._replace(lens=odometer.lens), guesses, with_lever_arm)
            if seen is None and odometer.is_covered:
                self._bridgeable_s = 0.0
        if odometer is None or floor is not odometer.floor:
            self._odometer = FloorOdometer(floor, pyramid, slides=bool(odometer and odometer.slides))
        return seen

    def _bridge(self, elapsed_s: float) -> Step | None:
        self._failures += 1
        if 0 < elapsed_s <= self._bridgeable_s:
            self._bridgeable_s -= elapsed_s
            return _step(self._rate * elapsed_s, _BRIDGED_TURN_SIGMA_RAD_S * elapsed_s)
        self._bridgeable_s = 0.0
        if self._failures >= _MAX_FAILURES:
            self._rate = np.zeros(6)
        return None


def _step(twist: Array, turn_sigma: float) -> Step:
    return Step(twist, turn_sigma, has_travel=True, has_tilt=False, by_floor=True, floor_seen=True)
