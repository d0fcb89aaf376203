"""Wheel odometry, which gives the robot's pose on the floor in a frame of its own."""

import math
from collections.abc import Sequence

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig
from ptam_robot.sensors.base import MAX_GAP_S, IntegratingSensor
from ptam_robot.sensors.gyro import MAX_TURN_RATE_RAD_S
from ptam_robot.support.errors import InputError

# An increment is a reset or a correction of the odometry, and no motion, if it exceeds the sum of three allowances:
# a fixed one (metres ahead, metres left, radians), a multiple of the last rate, and the hardest acceleration.
_JUMP_ALLOWANCE = np.array([0.08, 0.08, 0.2])
_JUMP_RATE_RATIO = 2
_JUMP_PER_S2 = 5
# Samples often arrive in bursts, so a rate is never taken over less than this.
_MIN_RATE_SPAN_S = 0.05
# A sample belongs to a burst if it follows the last within a share of the mean period, which is taken over so many. A
# burst is spread over the time since the sample before it, but no wider than a multiple of that period.
_BURST_SHARE = 0.25
_PERIOD_SAMPLES = 200
_MAX_SPREAD_RATIO = 1.5
# A yaw that has been through a quaternion differs in its last bit, and a run amplifies that to millimetres. With the
# increments rounded to nanometres and nanoradians, a bag and a table of the same drive give the same trajectory.
_INCREMENT_DECIMALS = 9

# A file's units are judged from samples this far apart, so that a burst of timestamps is not a burst of speed.
_UNIT_CHECK_SPAN_S = 0.1
# This is a car at 200 km/h, in camera heights a second. A faster file is in centimetres or millimetres.
_MAX_SPEED_HEIGHTS_S = 35.0
# A few implausible steps may be glitches, so it takes more than this many to refuse a file.
_MAX_GLITCHES = 3
# A step counts as driving if it is longer than this share of the file's long steps.
_DRIVING_SHARE = 0.3
# A robot drives where it points. If its yaw is in degrees it seems to slide: in more than the first share of its
# steps, more than the second share of the travel is sideways.
_MAX_SLIDING_STEPS_SHARE = 0.3
_MAX_SIDEWAYS_SHARE = 0.5
# A step in yaw that is within this of a full turn is the angle wrapping round.
_WRAP_TOLERANCE_RAD = 1
# A yaw that never passes a full turn, with a margin for rounding, is taken for radians.
_MAX_WRAPPED_YAW_RAD = 2 * np.pi + 0.1


class Wheels(IntegratingSensor):
    """Integrates the poses into travel ahead, travel to the left, and turn."""

    name = "odometry"
    columns = ("x", "y", "yaw")
    rig_requirement = "a mount"

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        scale, veer = rig.odometry_scale, rig.odometry_veer_rad_m
        self._gains = np.array(
            [[scale, 0, 0], [0, scale * rig.odometry_side_gain, 0], [scale * veer, 0, rig.odometry_turn_gain]]
        )
        self._rate: Array | None = None
        self._period_s = 0.0  # the mean of the latest intervals between samples
        self._intervals = 0
        self._burst = 1  # the number of samples in the latest burst

    @staticmethod
    def is_placed(rig: Rig) -> bool:
        return rig.mount is not None

    @staticmethod
    def time_offset_s(rig: Rig) -> float:
        return rig.odometry_offset_s

    @staticmethod
    def check_units(table: Array, height_m: float) -> None:
        samples = table[:: max(round(_UNIT_CHECK_SPAN_S / np.median(np.diff(table[:, 0]))), 1)]
        if len(samples) < 3:
            return
        elapsed, dx, dy, turn = np.diff(samples, axis=0).T
        travel = np.hypot(dx, dy)
        speeds = (travel / elapsed)[travel > 0]
        if len(speeds) > _MAX_GLITCHES and (speed := np.percentile(speeds, 75)) > _MAX_SPEED_HEIGHTS_S * height_m:
            raise InputError(f"the robot moves {speed:.0f} a second, so its units are wrong; give metres")
        heading = samples[:-1, 3] + ((turn + np.pi) % (2 * np.pi) - np.pi) / 2
        driving = travel > _DRIVING_SHARE * np.percentile(travel, 90)
        sideways = np.abs(dy * np.cos(heading) - dx * np.sin(heading))[driving] > _MAX_SIDEWAYS_SHARE * travel[driving]
        slides = sideways.sum() > _MAX_SLIDING_STEPS_SHARE * driving.sum()
        too_fast = np.abs(turn) / elapsed > MAX_TURN_RATE_RAD_S
        spins = (too_fast & (np.abs(np.abs(turn) - 2 * np.pi) > _WRAP_TOLERANCE_RAD)).sum() > _MAX_GLITCHES
        largest_yaw = np.abs(table[:, 3]).max()
        if largest_yaw > _MAX_WRAPPED_YAW_RAD and (spins or slides):
            raise InputError(f"its yaw reaches {largest_yaw:.0f}; give it in radians, not degrees")

    def add(self, timestamp: float, values: Sequence[float]) -> None:
        """Wheels are read at a steady rate. So samples that are stamped in a burst get their times back from that."""
        super().add(timestamp, values)
        times = self.samples[:, 0]
        if len(times) < 2 or (interval_s := times[-1] - times[-2]) > MAX_GAP_S:
            self._burst = 1
            return
        self._intervals = min(self._intervals + 1, _PERIOD_SAMPLES)
        self._period_s += (interval_s - self._period_s) / self._intervals
        self._burst = min(self._burst + 1, len(times) - 1) if interval_s < _BURST_SHARE * self._period_s else 1
        if (count := self._burst) > 1:
            step_s = min((times[-1] - times[-count - 1]) / count, _MAX_SPREAD_RATIO * self._period_s)
            times[-count:] = times[-1] - step_s * np.arange(count)[::-1]

    def _increment(self, before: Array, after: Array, elapsed_s: float) -> Array | None:
        dx, dy = (after - before)[:2]
        turn = (after[2] - before[2] + math.pi) % math.tau - math.pi
        c, s = math.cos(before[2] + turn / 2), math.sin(before[2] + turn / 2)
        increment = (self._gains @ [c * dx + s * dy, c * dy - s * dx, turn]).round(_INCREMENT_DECIMALS)
        rate, self._rate = self._rate, None
        if elapsed_s > MAX_GAP_S:
            # Some robots fall silent while they stand, and such a gap is no break.
            return None if increment.any() else increment
        span_s = max(elapsed_s, _MIN_RATE_SPAN_S)
        if rate is not None:
            allowance = _JUMP_ALLOWANCE + _JUMP_RATE_RATIO * np.abs(rate) * span_s + _JUMP_PER_S2 * span_s**2
            if (np.abs(increment) > allowance).any():
                return None
        self._rate = increment / span_s
        return increment
