"""One run of the estimator: its map, its sensors and its front end.

This is the internal interface. Commands, viewers and experiments use it directly, and `Slam` is its public face.
"""

import math
import time
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, cast

import numpy as np
from typing_extensions import Self

from ptam_robot.estimate import NO_POSES, Estimate, Finding, FloorPlan, State, Trajectory
from ptam_robot.findings import Findings
from ptam_robot.floor_plan.plan import draw_plan
from ptam_robot.floor_plan.surveyor import Surveyor
from ptam_robot.kernels.arrays import Array
from ptam_robot.kernels.loading import load_kernels
from ptam_robot.kernels.thread_limits import single_threaded_libraries
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.scans import Survey
from ptam_robot.map.shared import Map
from ptam_robot.map.storage import StoredMap
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.frame_log import FrameLog
from ptam_robot.mapping.uncertainty import with_drift
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.odometer import Odometer
from ptam_robot.measure.registry import sampled_sensors
from ptam_robot.rig import Rig
from ptam_robot.sensors.depth_camera import DepthCamera
from ptam_robot.sensors.gyro import Gyro
from ptam_robot.sensors.hint import PoseHint
from ptam_robot.sensors.imu import ImuSensor
from ptam_robot.sensors.timeline import Timeline
from ptam_robot.sensors.wheels import Wheels
from ptam_robot.support.errors import InputError
from ptam_robot.system.checks.imu_stream import ImuStreamCheck
from ptam_robot.system.checks.registry import CHECKS
from ptam_robot.system.frame_stamps import FrameStamps
from ptam_robot.system.frontend import Context, find_frontend, settings_for
from ptam_robot.system.images import Capture, Images, grey_image
from ptam_robot.system.map_keeper import MapKeeper, MapState
from ptam_robot.system.saved_world import SavedWorld
from ptam_robot.system.unused_kernels import unused_modules
from ptam_robot.system.wheel_start import WheelStart
from ptam_robot.vision.pyramid import PyramidBuilder

# An estimate of the readout time that is shorter than this is noise about the zero of its prior.
_MIN_SHOWN_READOUT_S = 0.004
_DOUBTFUL_STAMP = "its timestamp leaps, and the next frame will show whether that is right"


class System:
    """Takes the arguments of `Slam`. One thread drives it, and any thread may read its `rig` and its `snapshot`."""

    def __init__(
        self,
        rig: Rig,
        mode: str = "keyframe",
        *,
        settings: Mapping[str, Any] | None = None,
        realtime: bool = False,
        map: StoredMap | None = None,
        localize_only: bool = False,
        sensors: Collection[str] | None = None,
    ) -> None:
        """A caller that knows which `sensors` it will feed saves loading the kernels of the others."""
        frontend = find_frontend(mode)
        checked_settings = settings_for(mode, settings or {})
        if localize_only and map is None:
            raise InputError("there is no map to localise in; give one with --map")
        if map is not None and not frontend.continues_maps:
            raise InputError(f"{mode} mode cannot use a saved map; use keyframe mode")
        load_kernels(unused=unused_modules(rig, sensors, map is not None))
        self.rig = rig
        self._mode = mode
        world = map.for_rig(rig) if map else Snapshot(calibration=Calibration.of(rig))
        self._shared = Map(with_drift(world))
        self._stamps = FrameStamps()
        self.findings = Findings(self._stamps.stamp_at)
        self._log = FrameLog()
        self._pyramids = PyramidBuilder(self.snapshot().calibrated.rig.camera)
        self._depth_camera = DepthCamera(rig)
        self._imu_check = ImuStreamCheck(rig, self.findings, new_map=map is None)
        self._checks = [*(check(rig, self.findings) for check in CHECKS), self._imu_check]
        self._sensors = {name: sensor(rig) for name, sensor in sampled_sensors().items()}
        self.odometer = Odometer(
            cast(Wheels, self._sensors[Wheels.name]), cast(Gyro, self._sensors[Gyro.name]), rig, self.findings
        )
        context = Context(rig, self._shared, self._log, self.odometer, realtime, localize_only, self.findings)
        self.frontend = frontend(context, checked_settings)
        self._surveyor = Surveyor(rig, self._log, map.survey if map else Survey(), realtime, len(world.keyframes))
        self._localize_only = localize_only
        self._realtime = realtime
        self._saved_world = SavedWorld(self.findings) if map else None
        self._wheel_start = WheelStart()
        self.timeline: Timeline[Images] = Timeline(self._sensors)
        self.keeper = MapKeeper(rig, self._map_state)
        self.steady_s = 0.0
        """The steady time of the latest frame."""
        self._hint: PoseHint | None = None
        self._closed = False
        self._thread_limits = ExitStack()
        self._thread_limits.enter_context(single_threaded_libraries())

    def track(
        self,
        image: Array,
        timestamp: float,
        right: Array | None = None,
        depth: Array | None = None,
        depth_timestamp: float | None = None,
    ) -> Estimate:
        """Track one frame for a caller that needs one answer to each, also to a frame whose stamp is in doubt."""
        capture = Capture(image, timestamp, right, depth, depth_timestamp)
        estimates = self.take(capture, arrived_s=time.monotonic() if self._realtime else None)
        if not estimates:
            state = State.LOST if self.has_tracked else State.INITIALIZING
            return Estimate(timestamp=float(timestamp), state=state, reason=_DOUBTFUL_STAMP)
        *earlier, estimate = estimates
        return replace(estimate, warnings=earlier[0].warnings + estimate.warnings) if earlier else estimate

    def take(self, capture: Capture, steady_s: float | None = None, arrived_s: float | None = None) -> list[Estimate]:
        """Track a frame at the `steady_s` that its source gives, or else at the time that its stamp leads to.

        A frame whose stamp is in doubt has no estimate yet. If the next frame bears it out, both estimates come then.
        Images that are refused change nothing.
        """
        if self._closed:
            raise RuntimeError("this Slam is closed; make a new one")
        self.keeper.is_tracking = True
        try:
            images = self._checked(capture)
            if steady_s is not None:
                return [self._track(images, steady_s)]
            frames = self.timeline.add_frame(images.stamp, images, math.nan if arrived_s is None else arrived_s)
            return [self._track(believed, time_s) for time_s, believed in frames]
        finally:
            self.keeper.is_tracking = False

    def add_sample(self, name: str, timestamp: float, *values: float, is_steady: bool = False) -> None:
        """Take one sample of the sensor with this name. Its source may have put it on steady time already."""
        sensor = self._sensors[name]
        self._require(name, sensor.is_placed(self.rig), sensor.rig_requirement)
        if is_steady:
            sensor.add(timestamp, values)
        else:
            sensor.check(timestamp, values)
            self.timeline.add_sample(name, timestamp, values)

    def hint(self, hint: PoseHint) -> None:
        """Say roughly where in the saved map the next frame is."""
        self._hint = hint

    def snapshot(self) -> Snapshot:
        """Return the whole map as it has reached the tracker."""
        return self._shared.snapshot()

    def survey(self) -> Survey:
        """Return the scans and the depth views so far."""
        return self._surveyor.survey

    @property
    def has_tracked(self) -> bool:
        """Whether any frame has had a pose, also in a piece that is not joined to a saved map."""
        return not self._log.empty

    def floor_plan(
        self, resolution_m: float, robot_height_m: float | None = None, segment: int | None = None
    ) -> FloorPlan | None:
        """Draw the plan of a segment, by default the main one. Any thread may call this."""
        segment = self.main_segment() if segment is None else segment
        plan = draw_plan(self.snapshot(), self.survey(), segment, resolution_m, robot_height_m)
        return plan.dense() if plan else None

    def main_segment(self) -> int:
        """Return the segment of the map that `trajectory` and `points` belong to."""
        return self._log.main_segment(self.snapshot())

    def trajectory(self) -> Trajectory:
        return next(iter(self.segments()), NO_POSES)

    def segments(self) -> list[Trajectory]:
        pieces = self._log.trajectories(self.snapshot())
        return [Trajectory(self._stamps.stamps_at(times), poses) for times, poses in pieces]

    def points(self) -> Array:
        world = self.snapshot()
        return world.cloud(self._log.main_segment(world))

    @property
    def scale_source(self) -> str | None:
        world = self.snapshot()
        return world.scale_source(self._log.main_segment(world)) if world.keyframes else None

    @property
    def scale_sigma(self) -> float | None:
        """The median deviation of the main segment's scale, as a share of it, or None if it is not in metres."""
        world = self.snapshot()
        sigmas = map(world.scale_sigma_at, np.flatnonzero(world.segment == self._log.main_segment(world)).tolist())
        return float(np.median([sigma for sigma in sigmas if sigma is not None])) if self.scale_source else None

    @property
    def z_up(self) -> bool:
        """Whether the world's z axis is the vertical, and not the first camera's optical axis."""
        return self.rig.mount is not None or self._imu_check.has_given_vertical or self.scale_source == ImuSensor.name

    def refined_rig(self) -> Rig:
        """Return the rig as the run has estimated it so far."""
        calibration = self.snapshot().calibration
        rig = self.odometer.applied_to(calibration.rig if calibration else self.rig)
        if chain := self.snapshot().inertial:
            rig = replace(rig, imu=chain.errors.applied_to(self.rig))
        # A rig that states a readout time holds it, so one that the motion has not shown is left unstated.
        if self.rig.readout_s is None and abs(rig.readout_s or 0.0) < _MIN_SHOWN_READOUT_S:
            return replace(rig, readout_s=None)
        return rig

    def close(self, finish: bool = True) -> None:
        """Stop the threads, unless that is done. With `finish`, complete the map first."""
        if not self._closed:
            self._closed = True
            # Checkpoints end last, since completing a large map takes a while.
            with self._thread_limits, ExitStack() as threads:
                threads.callback(self.keeper.stop)
                threads.callback(self._surveyor.close, finish)
                self.frontend.close(finish)
            self._new_warnings()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self.close(finish=error_type is None)

    def _checked(self, capture: Capture) -> Images:
        began, (image, stamp, right, depth, depth_stamp) = time.perf_counter(), capture
        grey = grey_image(image, self.rig.camera.size)
        if right is not None:
            stereo = self.rig.stereo
            self._require("stereo", stereo is not None, "a stereo section")
            assert stereo is not None
            # The mapper reads this image later, when the caller may have reused its buffer.
            right = grey_image(right, stereo.camera.size).copy()
        depth_image = None
        if depth is not None:
            self._require("depth", True, "")
            depth_image = self._depth_camera.image(depth, float(stamp), depth_stamp)
        pyramid = self._pyramids.build(grey)
        for check in self._checks:
            check.inspect(stamp, pyramid, right)
        return Images(float(stamp), pyramid, right, depth_image, time.perf_counter() - began)

    def _track(self, images: Images, steady_s: float) -> Estimate:
        began = time.perf_counter() - images.checking_s
        self._stamps.add(steady_s, images.stamp)
        self.steady_s = steady_s
        frame = self._make_frame(images, steady_s)
        for check in self._checks:
            frame = check.screen(frame)
        estimate = self.frontend.track(frame)
        for check in self._checks:
            estimate = check.review(estimate)
        track_ms = 1e3 * (time.perf_counter() - began - self.frontend.waited_s)
        if not self._localize_only:
            self._surveyor.add(frame, estimate)
        if self._saved_world:
            estimate = self._saved_world.screen(estimate)
        else:
            estimate = self._wheel_start.screen(estimate, frame.dead_reckoning, self.snapshot().calibrated.floor)
        return replace(estimate, timestamp=images.stamp, track_ms=track_ms, warnings=self._new_warnings())

    def _make_frame(self, images: Images, timestamp: float) -> Frame:
        readings = {
            name: reading
            for name, sensor in self._sensors.items()
            if (reading := sensor.reading(timestamp)) is not None
        }
        gyro = self._best_gyro()
        self.odometer.use_gyro(gyro, is_imu=gyro is not self._sensors[Gyro.name])
        hint, self._hint = self._hint, None
        return Frame(images.pyramid, images.right, self.odometer.advance(timestamp), readings, images.depth, hint=hint)

    def _new_warnings(self) -> tuple[Finding, ...]:
        self.findings.extend(self.timeline.log.findings.all)
        self.keeper.report(self.findings, self.steady_s)
        return self.findings.announce()

    def _map_state(self) -> MapState:
        survey = self.survey()  # The map is read after it, so that it has every keyframe that a scan is tied to.
        world = self.snapshot()
        return MapState(world, survey, self._log.main_segment(world))

    def _best_gyro(self) -> Gyro:
        """Return the sensor `gyro`, unless it has no samples and a working IMU can stand in for it."""
        gyro, imu = cast(Gyro, self._sensors[Gyro.name]), cast(ImuSensor, self._sensors[ImuSensor.name])
        return imu.gyro if gyro.empty and self._imu_check.is_working else gyro

    def _require(self, sensor: str, is_placed: bool, rig_requirement: str) -> None:
        """Refuse a sensor that the mode cannot use, or that the rig does not place."""
        if sensor not in self.frontend.sensors:
            raise InputError(f"{self._mode} mode cannot use the sensor {sensor}; leave it out")
        if not is_placed:
            raise InputError(f"the sensor {sensor} needs {rig_requirement} in the rig; add it, or leave the sensor out")
