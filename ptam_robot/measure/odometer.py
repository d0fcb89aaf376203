"""Dead reckoning from the wheels, the gyro and the floor's image, any of which may be missing or wrong at any time."""

import statistics
from collections import deque

import numpy as np

from ptam_robot.findings import Findings
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.floor_odometry.depth_turns import DepthTurns
from ptam_robot.measure.floor_odometry.lever_arm import LeverArm
from ptam_robot.measure.floor_odometry.reckoning import FloorReckoning
from ptam_robot.measure.floor_odometry.side_slip import SideSlip
from ptam_robot.measure.floor_or_wheels import FloorOrWheels, is_nearer, travels_alike
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.health import Health
from ptam_robot.measure.sensor_findings import SensorFindings
from ptam_robot.measure.sensor_models import GyroModel, SensorModel, WheelModel
from ptam_robot.rig import Rig
from ptam_robot.sensors.dead_reckoning import UNKNOWN_JITTER_S, UNKNOWN_STEP, DeadReckoning, Step
from ptam_robot.sensors.gyro import Gyro
from ptam_robot.sensors.wheels import Wheels

# The sensors are compared with the camera over windows long enough for jitter in the timestamps not to matter.
_WINDOW_S = 0.25
# The jitter itself is twice the median error, which is a little over one standard deviation. It belongs to the clocks,
# so it is taken over many frames, and a spell of wrong poses does not change it.
_JITTER_FRAMES = 900
_JITTER_UPDATE_FRAMES = 15
_MIN_JITTER_SPEED_M_S = 0.05
# A mount that has turned by more than this is another one, so what the camera has said of the sensors is void.
_REMOUNTED_COSINE = np.cos(np.radians(20))


class Odometer:
    """Keeps the totals of each source, and those of the best that each frame has."""

    def __init__(self, wheels: Wheels, gyro: Gyro, rig: Rig, findings: Findings) -> None:
        self._rig = rig
        self._findings = findings
        self.wheels = WheelModel(wheels)
        self.gyro = GyroModel(gyro)
        self._watchers: dict[SensorModel, SensorFindings] = {
            model: SensorFindings(rig, findings, model) for model in (self.wheels, self.gyro)
        }
        self._latest: DeadReckoning | None = None
        start = DeadReckoning(0.0, np.eye(4), 0.0, 0.0)
        self._before = start._replace(odometry=start, floor=start)  # at the frame before the latest
        self._sensed = UNKNOWN_STEP  # between the two, by the wheels and the gyro
        self._on_floor: Step | None = None  # and by the floor's image
        self._floor = FloorReckoning()
        self._floor_or_wheels = FloorOrWheels()
        self._depth_turns = DepthTurns()
        self._lever_arm: LeverArm | None = None
        self._calibration = Calibration.of(rig)
        self._seen_rate: Array | None = None  # the robot's twist for each second, as the camera last saw it
        self._floor_rate: Array | None = None  # and as the floor's image had it in the frame before
        self._window_start_s: float | None = None
        self._window_twist = np.zeros(6)  # the robot's motion in the window, as the camera saw it
        self._window_is_metric = True
        self._elapsed_s = 0.0  # between the last two frames
        self._timing_errors_s: deque[float] = deque(maxlen=_JITTER_FRAMES)
        self._timed_frames = 0
        self._jitter_s = UNKNOWN_JITTER_S

    def use_gyro(self, gyro: Gyro, is_imu: bool) -> None:
        """Read this gyro from the next frame on. An IMU has a check of its own, which gives the warnings."""
        if gyro is not self.gyro.sensor:
            self._watchers.pop(self.gyro, None)
            self.gyro = GyroModel(gyro)
            if not is_imu:
                self._watchers[self.gyro] = SensorFindings(self._rig, self._findings, self.gyro)

    def applied_to(self, rig: Rig) -> Rig:
        """Return the rig with what the camera has shown of the wheels and the gyro."""
        for model in self._watchers:
            rig = rig if model.sensor.empty else model.applied_to(rig)
        return rig

    def advance(self, timestamp: float) -> DeadReckoning:
        """Integrate up to the next frame. The wheels give the travel, and the gyro gives the turn where it can."""
        before = self._before = self._latest or self._before._replace(timestamp=timestamp)
        self._floor_rate = self._on_floor.twist / self._elapsed_s if self._on_floor and self._elapsed_s else None
        self._elapsed_s, self._on_floor = timestamp - before.timestamp, None
        wheels, gyro = (self._read(model, before.timestamp, timestamp) for model in (self.wheels, self.gyro))
        twist, sigma = (np.zeros(6), 0.0) if wheels is None else self.wheels.twist(wheels)
        if gyro is not None:
            twist[3:], sigma = self.gyro.turn(gyro, self._elapsed_s, wheels is not None and not wheels.any())
        self._sensed = Step(twist, sigma, wheels is not None, gyro is not None)
        return self._add(timestamp, self._sensed, self._sensed, UNKNOWN_STEP)

    def with_floor(
        self, frame: Frame, calibration: Calibration, through_spot_turns: bool = False, refine: bool = True
    ) -> Frame:
        """Return the latest frame with what the floor's image adds to its dead reckoning, if the view is plain.

        An estimator that loses its scale in turns on the spot gets the floor `through_spot_turns` in any view, unless
        it has wheels. Without `refine`, the mount's lever arm is held.
        """
        if (floor := calibration.floor) is None:
            return frame
        if refine and self._lever_arm is None:
            self._lever_arm = LeverArm(floor)
        sensed, lever_arm = self._sensed, self._lever_arm
        to_metres = np.repeat([calibration.wheel_scale, 1], 3)  # Whoever reads the totals applies the wheels' scale.
        wheels = sensed.twist * to_metres if sensed.has_travel else None
        in_turns = through_spot_turns and wheels is None
        guess = None if self._floor_or_wheels.has_slipped else wheels
        seen = self._floor.step(
            frame.pyramid, calibration, self._elapsed_s, guess, self._seen_rate, in_turns, lever_arm
        )
        if frame.depth_age_s < np.inf and not sensed.has_tilt:
            seen = self._depth_turns.corrected(frame, calibration, seen, lever_arm)
        if seen is None:
            return frame
        believed, confirmed = (True, False) if wheels is None else self._weigh(seen.twist, wheels, floor.height_m)
        if not believed:
            return frame
        self._on_floor, rates = seen, [rate for rate in (self._seen_rate, self._floor_rate) if rate is not None]
        if rates and not any(travels_alike(rate * self._elapsed_s, seen.twist, floor.height_m) for rate in rates):
            # To the floor, a camera that tips looks like one that leaps ahead. So the corners may overrule a leap.
            seen = seen._replace(floor_seen=confirmed, is_faint=not confirmed)
        best = seen._replace(twist=seen.twist / to_metres, has_tilt=sensed.has_tilt, by_floor=not confirmed)
        if confirmed:
            best.twist[:3] = sensed.twist[:3]
        if sensed.has_tilt or (confirmed and not sensed.twist.any()):
            best.twist[3:], best = sensed.twist[3:], best._replace(turn_sigma=sensed.turn_sigma)
        self._latest = self._add(frame.timestamp, best, sensed._replace(has_travel=confirmed), seen, calibration)
        if lever_arm and lever_arm.estimate_m is not None:
            self._latest = self._latest._replace(lever_arm_m=lever_arm.estimate_m)
            self._warn_of_lever_arm(lever_arm, frame.timestamp)
        return frame._replace(dead_reckoning=self._latest)

    def interrupt(self) -> DeadReckoning:
        """Declare the motion up to the latest frame unknown, as after being carried. Return that frame's totals."""
        assert self._latest is not None
        return self._add(self._latest.timestamp, UNKNOWN_STEP, UNKNOWN_STEP, UNKNOWN_STEP)

    def note_slip(self) -> DeadReckoning:
        """Record that the images have overruled the wheels at the latest frame, and return that frame's totals."""
        assert self._latest is not None
        self._latest = self._latest._replace(slips=self._latest.slips + 1)
        return self._latest

    def learn(self, seen: Array | None, metric: bool, calibration: Calibration) -> None:
        """Compare the sensors with the robot's twist since the last frame, as the camera has `seen` it.

        Call this once a frame, with None if the corners did not measure that twist. Then the floor's stands in.
        """
        assert self._latest is not None
        now_s, start_s = self._latest.timestamp, self._window_start_s
        self._seen_rate = seen / self._elapsed_s if seen is not None and metric and self._elapsed_s else None
        self._follow_mount(calibration)
        if not (models := [model for model in (self.wheels, self.gyro) if not model.sensor.empty]):
            return
        if seen is not None and metric and self._sensed.has_travel:
            self._measure_jitter(seen[0], self._latest.speed)
        if seen is None and self._on_floor:
            seen, metric = self._on_floor.twist, True
        if seen is not None and start_s is not None:
            self._window_twist += seen
            self._window_is_metric &= metric
            if now_s - start_s < _WINDOW_S:
                return
            height_m = calibration.floor.height_m if calibration.floor else 1.0
            for model in models:
                unit_m = calibration.wheel_scale if self._window_is_metric else None
                model.compare(start_s, now_s, self._window_twist, height_m, unit_m)
                if watcher := self._watchers.get(model):
                    watcher.after_window(now_s)
        self._window_start_s, self._window_twist, self._window_is_metric = now_s, np.zeros(6), True

    def _weigh(self, on_floor: Array, wheels: Array, height_m: float) -> tuple[bool, bool]:
        """Return whether the floor's step is to be believed, and whether the wheels' is. The corners have a veto."""
        believed = self._floor_or_wheels.weigh(on_floor, wheels, self._elapsed_s, height_m)
        if all(believed) or self._floor_or_wheels.has_slipped:
            return believed
        seen = None if self._seen_rate is None else self._seen_rate * self._elapsed_s
        # What spoils the floor's image spoils its travel. It has a check of its own for a false turn.
        is_spoilt = self._floor.is_in_doubt and not travels_alike(wheels, on_floor, height_m)
        outvoted = is_spoilt or (seen is not None and is_nearer(wheels, on_floor, seen, height_m))
        return (False, True) if outvoted else believed

    def _read(self, model: SensorModel, start: float, end: float) -> Array | None:
        """Return a sensor's motion over an interval, unless it has none or its switch is open."""
        if model.sensor.empty:
            return None
        change = model.advance(start, end)
        if watcher := self._watchers.get(model):
            watcher.after_frame(end, change is not None)
        if change is None and model is self.wheels:
            self._floor_or_wheels.note_gap()
        return change if model.health.is_sound else None

    def _add(
        self, timestamp: float, best: Step, sensed: Step, on_floor: Step, read_with: Calibration | None = None
    ) -> DeadReckoning:
        """Make these the steps that lead to the latest frame, and return its totals."""
        before, jitter_s = self._before, 0.0 if best.by_floor else self._jitter_s
        assert before.odometry and before.floor
        self._latest = best.added_to(before, timestamp, jitter_s)._replace(
            read_with=read_with,
            may_slide=self._floor.side_slip.is_likely,
            odometry=sensed.added_to(before.odometry, timestamp, self._jitter_s),
            floor=on_floor.added_to(before.floor, timestamp, 0.0),
        )
        return self._latest

    def _follow_mount(self, calibration: Calibration) -> None:
        old, new, self._calibration = self._calibration.floor, calibration.floor, calibration
        if old and new and old is not new:
            cosine = (np.vdot(old.T_robot_camera[:3, :3], new.T_robot_camera[:3, :3]) - 1) / 2
            if cosine < _REMOUNTED_COSINE:
                self.wheels.health, self.gyro.health, self._window_start_s = Health(), Health(), None
                self._floor.side_slip = SideSlip()

    def _measure_jitter(self, seen_m: float, speed: float) -> None:
        """Take the camera's travel in one frame, and express the wheels' error in it as an error of time."""
        if abs(speed) > _MIN_JITTER_SPEED_M_S:
            self._timing_errors_s.append(abs(seen_m / speed - self._elapsed_s))
            self._timed_frames += 1
            if self._timed_frames % _JITTER_UPDATE_FRAMES == 0:
                self._jitter_s = min(2 * statistics.median(self._timing_errors_s), UNKNOWN_JITTER_S)

    def _warn_of_lever_arm(self, lever_arm: LeverArm, timestamp: float) -> None:
        if self._rig.mount and lever_arm.is_surely_wrong:
            self._findings.report(
                "mount",
                timestamp,
                f"the camera is not where the rig says: its turns put it about {lever_arm.estimate_m:.2f} m ahead of "
                f"the axle, and the rig has {lever_arm.first_m:.2f}; the run corrects it roughly, so measure the x of "
                "mount.position from the middle of the driven axle",
            )
