"""Filter mode's front end, which starts the EKF, runs it, and starts it again when it is lost."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from filter_frontend import virtual_sensor
from filter_frontend.association.update import Association
from filter_frontend.ekf import Ekf
from filter_frontend.initialization.initializer import MIN_RELOCALISATION_INLIERS, FilterInitializer
from filter_frontend.map_writer import MapWriter
from filter_frontend.settings import FilterSettings
from filter_frontend.stages import TRANSITIONS, Event, Stage
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.vector import PREVIOUS_VIEW
from filter_frontend.supervisor import Supervisor
from ptam_robot.estimate import Estimate, State
from ptam_robot.geometry.poses import invert, log
from ptam_robot.geometry.shutter import with_motion
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.mapping.refinement.refiner import Options
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.measure.registry import sensor_names
from ptam_robot.places.carry_check import CarryCheck, Verdict
from ptam_robot.places.place_search import PlaceSearch
from ptam_robot.places.relocaliser import Relocaliser
from ptam_robot.sensors.mount import robot_motion
from ptam_robot.settings import TrackingSettings
from ptam_robot.support.search_thread import SearchThread
from ptam_robot.system.frontend import Context
from ptam_robot.system.state_machine import StateMachine
from ptam_robot.vision.pyramid import PyramidBuilder

_LOST = "too few landmarks match: go back to a mapped place, or drive on to start anew"
# After this long without a pose, the search ellipses hold too much of the image to trust a match in them.
_MAX_RECOVERY_S = 0.5


class Revision(NamedTuple):
    """One camera pose in the filter's world before and after its map was replaced."""

    T_camera_before: Array
    T_camera_after: Array
    scale: float  # the new length of one old unit


class FilterFrontend:
    """Runs one filter at a time, and writes its poses and landmarks to the shared map."""

    settings_model = FilterSettings
    sensors = sensor_names()
    continues_maps = False

    def __init__(self, context: Context, settings: FilterSettings, refine_lens: bool = True, axes: bool = True) -> None:
        stereo = context.rig.stereo
        self._context = context
        self._machine = StateMachine(Stage.INITIALIZING, TRANSITIONS)
        self._map_writer = MapWriter(context.shared)
        searches = self._search_thread = SearchThread(context.realtime)
        self._initializer = FilterInitializer(context, settings, self._map_writer, searches)
        self._right = (PyramidBuilder(stereo.camera), stereo.T_left_right) if stereo else None
        refine = self._refine = settings.calibration.refine
        options = Options(
            refine and refine_lens, refine, settings.filter.floor_scale, axes and settings.filter.building_axes
        )
        self._supervisor = Supervisor(context, self._map_writer, options)
        self._follows_floor = settings.filter.floor_scale
        self._right_view: list[CameraView] = []
        self._carry_check = CarryCheck(context.findings, PlaceSearch(searches, Relocaliser(MIN_RELOCALISATION_INLIERS)))
        self.ekf: Ekf | None = None
        self.frame: Frame | None = None
        """The latest frame, with the lens and the dead reckoning that the filter has settled on."""
        self.revision: Revision | None = None
        """How the filter's world has changed at the latest frame, if it has."""

    @property
    def waited_s(self) -> float:
        return self._supervisor.waited_s

    @property
    def calibration(self) -> Calibration:
        """The calibration that the filter works with."""
        return self._map_writer.draft.calibrated

    @property
    def wheel_scale(self) -> float | None:
        """The filter's length for one metre of the wheels', or None unless it has its scale from them."""
        return self.calibration.wheel_scale if self.ekf and self.ekf.on_wheels else None

    @property
    def inverse_range(self) -> float:
        """The typical inverse range of the landmarks in view."""
        return self.ekf.inverse_range if self.ekf else 1.0

    def track(self, frame: Frame) -> Estimate:
        self._supervisor.next_frame()
        self._search_thread.next_frame()
        self.revision = None
        frame = self._through_lens(frame)
        if self._follows_floor and frame.right is None:
            frame = self._context.odometer.with_floor(
                frame, self.calibration, through_spot_turns=True, refine=self._refine
            )
        self._right_view = self._view_of_right(frame)
        cameras = self._camera_views(frame)
        association = self._update_filter(frame, cameras) or self._start_filter(frame, cameras)
        if self.ekf and association:
            frame, association = self._check_wheels(self.ekf, self.ekf.frame, association)
        if self.ekf and association and self._supervisor.has_news():
            frame, association = self._revise(self.ekf, frame) or (frame, association)
        self.frame = frame
        if self.ekf is None or association is None:
            self._machine.handle(Event.NO_POSE)
            return self._report_no_pose(frame)
        self._calibrate_odometry(self.ekf, association)
        coasting = self.ekf.has_stepped and len(association.found) == 0
        self._machine.handle(Event.DEAD_RECKONING if coasting else Event.FIX)
        is_keyframe = self._extend_map(self.ekf, frame, self._camera_views(frame), association)
        return self._report_pose(self.ekf, frame, association, is_keyframe)

    def close(self, finish: bool) -> None:
        with closing(self._search_thread):
            self._retire_filter()
            self._supervisor.close(finish)

    def _through_lens(self, frame: Frame) -> Frame:
        """Return the frame as seen through the calibration, by a camera that goes on turning as it did."""
        if self.ekf:
            frame = frame.with_lens(with_motion(frame.pyramid.lens, self.ekf.state.turn_rate))
        return frame._replace(pyramid=self.calibration.applied_to(frame.pyramid))

    def _check_wheels(self, ekf: Ekf, frame: Frame, association: Association) -> tuple[Frame, Association | None]:
        """Leave a filter that has coasted as it is, unless the map shows that the robot is elsewhere."""
        if ekf.slipped:
            frame = frame._replace(dead_reckoning=self._context.odometer.note_slip())
        if len(association.found):
            self._carry_check.fixed(frame)
            return frame, association
        localiser = Localiser(self._context.shared.snapshot(), TrackingSettings())
        place = self._carry_check.coasted(localiser, frame, self._map_writer.relative_pose(ekf.state))
        if place is None and self._carry_check.verdict is not Verdict.ELSEWHERE:
            return frame, None if self._carry_check.verdict is Verdict.DOUBTED else association
        frame = frame._replace(dead_reckoning=self._context.odometer.interrupt())
        self._retire_filter()
        if place is None:
            self._machine.handle(Event.DIVERGENCE)
            return frame, None
        self._carry_check.fixed(frame)
        return self._restart(frame, place.fix, place.keyframe)

    def _revise(self, old: Ekf, frame: Frame) -> tuple[Frame, Association] | None:
        """Act on what the adjusted copy of the map shows. If a new filter starts in it, return its first frame."""
        writer, T_camera_before = self._map_writer, invert(old.state.T_world_camera)
        pose = writer.relative_pose(old.state)
        fix = self._supervisor.locate(frame.pyramid, pose) if self._supervisor.needs_revision() else None
        if fix is None:
            # On wheels, the filter's scale is theirs at every frame, and so surer than the copy's.
            factor = None if old.on_wheels else self._supervisor.scale_correction(old.floor_measurement)
            T_new_old = self._supervisor.levelling()
            # Without the floor, the copy may have no other ruler to measure the wheels by.
            if old.on_wheels and self._follows_floor and (calibration := self._supervisor.with_wheel_scale()):
                writer.draft.calibration = old.calibration = calibration
            if factor:
                old.state.rescale(factor)
            if T_new_old is not None:
                old.state.move(T_new_old)
                writer.move_keyframe(T_new_old)
                if self._supervisor.has_building_heading:
                    old.forget_drift()  # The copy's drift and the filter's distance from the copy cover it.
            if factor or T_new_old is not None:
                self.revision = Revision(T_camera_before, invert(old.state.T_world_camera), factor or 1.0)
            return None
        self._supervisor.revise()
        self.revision = Revision(T_camera_before, fix.fit.T_camera_world, pose.scale_change(writer.draft))
        started = self._restart(frame._replace(pyramid=self.calibration.applied_to(frame.pyramid)), fix, pose.keyframe)
        assert self.ekf is not None
        state = self.ekf.state
        state.velocity = (
            self.revision.scale * state.T_world_camera[:3, :3] @ T_camera_before[:3, :3] @ old.state.velocity
        )
        state.turn_rate = old.state.turn_rate
        return started

    def _restart(self, frame: Frame, fix: Fix, keyframe: int) -> tuple[Frame, Association]:
        frame = frame.with_lens(fix.lens)
        self.ekf, association, *_ = self._initializer.restart(frame, self._camera_views(frame), fix.fit, keyframe)
        return frame, association

    def _view_of_right(self, frame: Frame) -> list[CameraView]:
        if self._right is None or frame.right is None:
            return []
        pyramids, T_left_right = self._right
        return [CameraView(pyramids.build(frame.right), T_left_right)]

    def _camera_views(self, frame: Frame) -> list[CameraView]:
        return [CameraView(frame.pyramid, shake_sigma=self.calibration.shake_sigma), *self._right_view]

    def _update_filter(self, frame: Frame, cameras: list[CameraView]) -> Association | None:
        """Run the filter on a frame, if there is a filter. Return what it matched, or None if it has no pose."""
        if self.ekf is None:
            return None
        if self.ekf.seconds_without_pose > _MAX_RECOVERY_S:
            self._carry_check.end_search(frame)
            self._retire_filter()
            self._machine.handle(Event.TIMEOUT)
            return None
        try:
            return self.ekf.step(frame, cameras, self._supervisor.imu_estimate())
        except np.linalg.LinAlgError:
            # The state is worthless now, but the map still holds what was good.
            self.ekf = None
            self._machine.handle(Event.DIVERGENCE)
            return None

    def _start_filter(self, frame: Frame, cameras: list[CameraView]) -> Association | None:
        """Try to start a new filter, and return its first landmarks. While the old one lives, only the map will do."""
        new_segment = self._machine.stage in (Stage.INITIALIZING, Stage.REINITIALIZING)
        started = self._initializer.attempt(frame, cameras, new_segment)
        if started is None:
            return None
        if self.ekf:
            # So soon after a loss, the old velocity is a better guess than rest.
            started.ekf.state.velocity = self.ekf.state.velocity
        self.ekf = started.ekf
        if started.keyframes:
            # A mount that is far off shows in the first two views, and is best corrected before any pose is reported.
            self._supervisor.submit(started.keyframes, started.views, wait=True)
        return started.association

    def _calibrate_odometry(self, ekf: Ekf, association: Association) -> None:
        """Show the odometer the robot's motion, if one filter has matched landmarks in this frame and in the last."""
        odometer, twist = self._context.odometer, None
        measured = self._machine.stage is Stage.TRACKING and ekf.has_stepped and len(association.found) > 0
        if measured and (T_robot_camera := self.calibration.T_sensors_camera) is not None:
            T_previous_camera = invert(ekf.state.views[PREVIOUS_VIEW]) @ ekf.state.T_world_camera
            twist = log(robot_motion(T_robot_camera, T_previous_camera))
        odometer.learn(twist, ekf.metric, self.calibration)

    def _extend_map(self, ekf: Ekf, frame: Frame, cameras: list[CameraView], association: Association) -> bool:
        """Write proven landmarks to the map, then remove and add landmarks. Return whether a keyframe was made."""
        left_matches = association.matches[0]
        is_keyframe = self._map_writer.offer(
            ekf.state, frame.pyramid, frame.timestamp, left_matches, ekf.floor, ekf.inverse_range
        )
        if is_keyframe:
            self._supervisor.submit([frame])
        if self._carry_check.verdict is Verdict.TRUSTED:  # New landmarks would confirm any pose, also a wrong one.
            ekf.manage_landmarks(cameras, association, self._map_writer.release)
        return is_keyframe

    def _report_pose(self, ekf: Ekf, frame: Frame, association: Association, is_keyframe: bool) -> Estimate:
        state, found = ekf.state, len(association.found)
        world, keyframe = self._context.shared.snapshot(), self._map_writer.keyframe
        self._context.log.add(world, frame.timestamp, self._map_writer.relative_pose(state))
        reading = virtual_sensor.read(state)
        ekf.keep_pose(frame)
        return Estimate(
            timestamp=frame.timestamp,
            state=State.TRACKING if found else State.COASTING,
            T_world_camera=state.T_world_camera,
            covariance=self._supervisor.covariance(keyframe, state.T_world_camera, ekf.pose_covariance),
            matches=found,
            keyframe=is_keyframe,
            segment=self._map_writer.segment,
            scale_sigma=world.scale_sigma_at(keyframe),
            reading=reading,
            _rays=association.matches[0].ray,
        )

    def _report_no_pose(self, frame: Frame) -> Estimate:
        if self._machine.stage is Stage.INITIALIZING:
            return Estimate(timestamp=frame.timestamp, state=State.INITIALIZING, reason=self._initializer.reason)
        return Estimate(timestamp=frame.timestamp, state=State.LOST, reason=_LOST, segment=self._map_writer.segment)

    def _retire_filter(self) -> None:
        """Write the filter's landmarks to the map as they were last estimated, and drop the filter."""
        if self.ekf:
            self._map_writer.release(self.ekf.state, np.ones(len(self.ekf.state.landmarks.y), bool))
            self._map_writer.commit()
            self.ekf = None
