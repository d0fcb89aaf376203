"""Dead reckoning from the wheels and the gyro, either of which may be missing at any time."""

import statistics
from collections import deque

import numpy as np

from ptam_robot.findings import Findings, wheel_scale_message
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.floor_odometry.depth_turns import DepthTurns
from ptam_robot.measure.floor_odometry.lever_arm import LeverArm
from ptam_robot.measure.floor_odometry.reckoning import FloorReckoning
from ptam_robot.measure.frame import Frame
from ptam_robot.rig import Rig
from ptam_robot.sensors.calibration import LinearErrors
from ptam_robot.sensors.dead_reckoning import UNKNOWN_JITTER_S, DeadReckoning, Step
from ptam_robot.sensors.gyro import Gyro
from ptam_robot.sensors.wheels import Wheels

# The priors allow for a cheap gyro and for wheels that were never calibrated. Each error drifts by a share of its
# prior in each square root of a second.
_GYRO_BIAS_SIGMA_RAD_S = 0.04
_GYRO_BIAS_DRIFT_SHARE = 0.003
_WHEEL_TURN_GAIN_SIGMA = 0.1
_WHEEL_CURVATURE_SIGMA_RAD_M = 0.05
_WHEEL_DRIFT_SHARE = 0.01
# These errors remain however well the sensors are calibrated. The wheels' is a share of the turn, and also radians
# for each metre driven.
_WHEEL_NOISE_SHARE = 0.02
_GYRO_GAIN_SIGMA = 0.01
_GYRO_NOISE_RAD_S = 0.01
# While the wheels stand, a rate below this, plus a few deviations of the bias, is bias and not a turn.
_MAX_STILL_RATE_RAD_S = 0.02
_STILL_BIAS_SIGMAS = 3

# The sensors are compared with the camera over windows long enough for jitter in the timestamps not to matter.
_CALIBRATION_WINDOW_S = 0.7
# The camera's turn over a window is uncertain by itself, and because the window's ends are.
_CAMERA_TURN_SIGMA_RAD = 0.002
_TIMESTAMP_SIGMA_S = 0.02

# The jitter itself is twice the median error, which is a little over one standard deviation. It belongs to the clocks,
# so it is taken over many frames, and a spell of wrong poses does not change it.
_JITTER_FRAMES = 900
_JITTER_UPDATE_FRAMES = 15
_MIN_JITTER_SPEED_M_S = 0.05

# Over a shorter travel, the ratio of the wheels' distance to the camera's is mostly noise.
_MIN_COMPARED_TRAVEL_M = 0.05
# Wheels whose ratio lies outside these bounds have wrong units or a wrong clock, which no slip explains.
_MIN_TRAVEL_RATIO = 0.6
_MAX_TRAVEL_RATIO = 1.6
# The wheels are left out after this many such windows in a row, and are used again after a few good ones.
_WINDOWS_TO_REJECT_WHEELS = 8
_WINDOWS_TO_ACCEPT_WHEELS = 3
# If one of the two measures less than this share of the other's motion, the wheels are dead or spinning. That needs
# fewer windows. A turn counts if it is this large.
_MAX_IDLE_SHARE = 0.15
_WINDOWS_TO_REJECT_IDLE_WHEELS = 2
_MIN_COMPARED_TURN_RAD = 0.1


class Odometer:
    """Integrates both sensors from frame to frame, and calibrates them against the camera as it goes."""

    def __init__(self, wheels: Wheels, gyro: Gyro, rig: Rig, findings: Findings) -> None:
        self._rig = rig
        self._findings = findings
        self.wheels = wheels
        self.gyro = gyro
        self.gyro_bias = LinearErrors((_GYRO_BIAS_SIGMA_RAD_S,) * 3, _GYRO_BIAS_DRIFT_SHARE)
        self.wheel_errors = LinearErrors((_WHEEL_TURN_GAIN_SIGMA, _WHEEL_CURVATURE_SIGMA_RAD_M), _WHEEL_DRIFT_SHARE)
        self._latest: DeadReckoning | None = None
        self._before = DeadReckoning(0.0, np.eye(4), 0.0, 0.0, np.zeros(3, np.int64))  # at the frame before that
        self._step = Step(np.zeros(6), 0.0, False, False)  # between the two, by the sensors alone
        self._floor = FloorReckoning()
        self._depth_turns = DepthTurns()
        self._lever_arm: LeverArm | None = None
        self._seen_rate: Array | None = None  # the robot's twist for each second, as the camera last saw it
        self._window_start: DeadReckoning | None = None
        self._window_twist = np.zeros(6)  # the robot's motion in the window, as the camera saw it
        self._travel_ratios: deque[float] = deque(maxlen=_WINDOWS_TO_REJECT_WHEELS)
        self._elapsed_s = 0.0  # between the last two frames
        self._timing_errors_s: deque[float] = deque(maxlen=_JITTER_FRAMES)
        self._timed_frames = 0
        self._jitter_s = UNKNOWN_JITTER_S
        self._wheels_trusted = True
        self._working: set[str] = set()  # the sensors that covered the last frame

    @property
    def in_use(self) -> bool:
        """Whether either sensor has ever given a sample."""
        return not (self.wheels.empty and self.gyro.empty)

    def use_gyro(self, gyro: Gyro) -> None:
        """Read this gyro from the next frame on. Changing it is no gap in its samples."""
        if gyro is not self.gyro:
            self.gyro = gyro
            self._working.discard(gyro.name)

    def advance(self, timestamp: float) -> DeadReckoning:
        """Integrate up to the next frame. The wheels give the travel, and the gyro gives the turn where it can."""
        before = self._latest or self._before._replace(timestamp=timestamp)
        wheels = gyro = None
        if self.in_use:
            wheels = self.wheels.advance(before.timestamp, timestamp) if self._wheels_trusted else None
            gyro = self.gyro.advance(before.timestamp, timestamp)
            if self._wheels_trusted:
                self._warn_of_first_gap(self.wheels.name, wheels is not None, timestamp)
            self._warn_of_first_gap(self.gyro.name, gyro is not None, timestamp)
        self._elapsed_s = timestamp - before.timestamp
        twist, turn_sigma = self._fuse(wheels, gyro, self._elapsed_s)
        self._before, self._step = before, Step(twist, turn_sigma, wheels is not None, gyro is not None)
        self._latest = self._step.added_to(before, timestamp, self._jitter_s)
        return self._latest

    def with_floor(
        self, frame: Frame, calibration: Calibration, through_spot_turns: bool = False, refine: bool = True
    ) -> Frame:
        """Return the latest frame with what the floor's image adds to its dead reckoning, if the view is plain.

        Without `refine`, the mount's lever arm is held.
        """
        if refine and self._lever_arm is None and calibration.floor:
            self._lever_arm = LeverArm(calibration.floor)
        sensed, elapsed_s, lever_arm = self._step, self._elapsed_s, self._lever_arm
        step = self._floor.combined(
            frame.pyramid, calibration, sensed, elapsed_s, self._seen_rate, through_spot_turns, lever_arm
        )
        if frame.depth_age_s < np.inf:
            step = self._depth_turns.corrected(frame, calibration, step, lever_arm)
        if step is None:
            return frame
        # The floor's image has the camera's own clock.
        self._latest = step.added_to(self._before, frame.timestamp, self._jitter_s if sensed.has_travel else 0.0)
        if lever_arm and lever_arm.estimate_m is not None:
            self._latest = self._latest._replace(lever_arm_m=lever_arm.estimate_m)
            self._warn_of_lever_arm(lever_arm, frame.timestamp)
        return frame._replace(dead_reckoning=self._latest)

    def interrupt(self) -> DeadReckoning:
        """Declare the motion up to the latest frame unknown, as after being carried. Return that frame's totals."""
        assert self._latest is not None
        self._latest = self._latest._replace(gaps=self._latest.gaps + 1)
        return self._latest

    def note_slip(self) -> DeadReckoning:
        """Record that the images have overruled the wheels at the latest frame, and return that frame's totals."""
        assert self._latest is not None
        self._latest = self._latest._replace(slips=self._latest.slips + 1)
        return self._latest

    def learn(self, seen: Array | None, metric: bool) -> None:
        """Calibrate the sensors against the robot's twist since the last frame, as the camera has `seen` it.

        Call this once a frame, with None if the camera did not measure that twist.
        """
        assert self._latest is not None
        now, start = self._latest, self._window_start
        self._seen_rate = seen / self._elapsed_s if seen is not None and metric and self._elapsed_s else None
        if not self.in_use:
            return
        if seen is not None and metric and self._step.has_travel:
            self._measure_jitter(seen[0], now.speed)
        if seen is not None and start is not None:
            self._window_twist += seen
            if now.timestamp - start.timestamp < _CALIBRATION_WINDOW_S:
                return
            self._calibrate(start.timestamp, now.timestamp, now.since(start).turn_rate_change, metric)
        self._window_start = now
        self._window_twist = np.zeros(6)

    def _fuse(self, wheels: Array | None, gyro: Array | None, elapsed_s: float) -> tuple[Array, float]:
        """Return the robot's twist from the calibrated increments of both sensors, and the deviation of its turn."""
        twist, sigma = np.zeros(6), 0.0
        if wheels is not None:
            turn_and_travel = wheels[[2, 0]]
            twist[:2] = wheels[:2]
            twist[5] = wheels[2] + self.wheel_errors.x @ turn_and_travel
            sigma = float((self.wheel_errors.sigmas + _WHEEL_NOISE_SHARE) @ np.abs(turn_and_travel))
        if gyro is not None:
            turn = gyro - self.gyro_bias.x * elapsed_s
            bias_sigma = self.gyro_bias.sigmas.max()
            standing = wheels is not None and not wheels.any()
            if standing and np.abs(turn).max() <= (_MAX_STILL_RATE_RAD_S + _STILL_BIAS_SIGMAS * bias_sigma) * elapsed_s:
                # This is a zero-velocity update: all that the gyro reads is its bias.
                self.gyro_bias.update(elapsed_s * np.eye(3), gyro, _GYRO_NOISE_RAD_S * elapsed_s + 1e-9, elapsed_s)
            else:
                twist[3:] = turn
                sigma = bias_sigma * elapsed_s + _GYRO_GAIN_SIGMA * float(np.linalg.norm(turn))
        return twist, sigma

    def _measure_jitter(self, seen_m: float, speed: float) -> None:
        """Take the camera's travel in one frame, and express the wheels' error in it as an error of time."""
        if abs(speed) > _MIN_JITTER_SPEED_M_S:
            self._timing_errors_s.append(abs(seen_m / speed - self._elapsed_s))
            self._timed_frames += 1
            if self._timed_frames % _JITTER_UPDATE_FRAMES == 0:
                self._jitter_s = min(2 * statistics.median(self._timing_errors_s), UNKNOWN_JITTER_S)

    def _calibrate(self, start: float, end: float, turn_rate_change: float, metric: bool) -> None:
        """Update both error models from the window that has just ended."""
        elapsed_s = end - start
        turn, travel = self._window_twist[3:], self._window_twist[0]
        sigma = (
            _CAMERA_TURN_SIGMA_RAD + (float(np.linalg.norm(turn)) / elapsed_s + turn_rate_change) * _TIMESTAMP_SIGMA_S
        )
        if (gyro := self.gyro.over(start, end)) is not None:
            self.gyro_bias.update(elapsed_s * np.eye(3), gyro - turn, sigma, elapsed_s)
        if (wheels := self.wheels.over(start, end)) is not None:
            self.wheel_errors.update(wheels[None, [2, 0]], turn[2:] - wheels[2], sigma, elapsed_s)
            if metric and max(abs(travel), abs(wheels[0])) > _MIN_COMPARED_TRAVEL_M:
                self._compare(wheels[0] / (travel or 1e-9), end)
            elif abs(turn[2]) > _MIN_COMPARED_TURN_RAD and abs(wheels[2]) < _MAX_IDLE_SHARE * abs(turn[2]):
                self._compare(0.0, end)

    def _warn_of_first_gap(self, sensor: str, covered: bool, timestamp: float) -> None:
        if covered:
            self._working.add(sensor)
        elif sensor in self._working:
            self._working.remove(sensor)
            self._findings.report(
                "wheels" if sensor == self.wheels.name else "gyro",
                timestamp,
                f"the {sensor} has a gap or a jump: its samples stopped or were reset, and constant velocity stands in "
                "for it there; check its driver and its clock",
            )

    def _warn_of_lever_arm(self, lever_arm: LeverArm, timestamp: float) -> None:
        if self._rig.mount and lever_arm.is_surely_wrong:
            self._findings.report(
                "mount",
                timestamp,
                f"the camera is not where the rig says: its turns put it about {lever_arm.estimate_m:.2f} m ahead of "
                f"the axle, and the rig has {lever_arm.first_m:.2f}; the run corrects it roughly, so measure the x of "
                "mount.position from the middle of the driven axle",
            )

    def _compare(self, ratio: float, timestamp: float) -> None:
        """Decide whether to trust the wheels, given one more ratio of their motion to the camera's."""
        self._travel_ratios.append(ratio)
        ratios = np.array(self._travel_ratios)
        plausible = (ratios > _MIN_TRAVEL_RATIO) & (ratios < _MAX_TRAVEL_RATIO)
        if fault := self._wheels_trusted and _fault(ratios, plausible, self._rig):
            self._findings.report("wheels", timestamp, fault)
            self._wheels_trusted = False
        self._wheels_trusted |= bool(plausible[-_WINDOWS_TO_ACCEPT_WHEELS:].all())


def _fault(ratios: Array, plausible: Array, rig: Rig) -> str | None:
    """Return what these ratios of the wheels' motion to the camera's say is wrong, if anything is."""
    latest = ratios[-_WINDOWS_TO_REJECT_IDLE_WHEELS:]
    if len(latest) == _WINDOWS_TO_REJECT_IDLE_WHEELS and (np.abs(latest) < _MAX_IDLE_SHARE).all():
        return (
            "the wheels report no motion while the camera moves: they are left out until they agree again; unless "
            "the robot was pushed or carried, check the encoders and their driver"
        )
    if len(latest) == _WINDOWS_TO_REJECT_IDLE_WHEELS and (np.abs(latest) * _MAX_IDLE_SHARE > 1).all():
        return (
            "the wheels report far more motion than the camera sees: they are left out until they agree again; unless "
            "the robot is stuck or lifted, check that the odometry is in metres"
        )
    if len(ratios) == _WINDOWS_TO_REJECT_WHEELS and not plausible.any():
        return wheel_scale_message(float(np.median(ratios)), rig)
    return None
