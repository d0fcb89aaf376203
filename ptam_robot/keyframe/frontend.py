"""Keyframe mode's front end, which takes each frame through the tracking thread (Jia et al. 2016, Fig. 1)."""

from contextlib import closing
from functools import partial

from ptam_robot.estimate import Estimate, State
from ptam_robot.geometry.poses import invert
from ptam_robot.keyframe.mapping.mapper import Mapper
from ptam_robot.keyframe.settings import KeyframeSettings
from ptam_robot.keyframe.stages import TRANSITIONS, Event, Stage
from ptam_robot.keyframe.tracking.keyframe_selector import KeyframeSelector
from ptam_robot.keyframe.tracking.map_initializer import MapInitializer
from ptam_robot.keyframe.tracking.tracker import TrackedPose, Tracker, TrackerStart
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.initialization.reasons import BUILDING
from ptam_robot.mapping.uncertainty import pose_covariance
from ptam_robot.measure.frame import Frame, awaits_depth
from ptam_robot.measure.matching.localiser import Localiser
from ptam_robot.measure.registry import sensor_names
from ptam_robot.places.carry_check import CarryCheck, Verdict
from ptam_robot.places.floor_localiser import FloorLocaliser
from ptam_robot.places.hinted_search import HintedSearch
from ptam_robot.places.place_search import PlaceSearch
from ptam_robot.places.priors import Lost, Place
from ptam_robot.places.relocaliser import Relocaliser
from ptam_robot.sensors.motion_prior import MotionPrior
from ptam_robot.support.search_thread import SearchThread
from ptam_robot.system.frontend import Context
from ptam_robot.system.mapping_thread import MappingThread
from ptam_robot.system.state_machine import StateMachine

_LOST = "the view matches no part of the map"
# A loss of no more frames than this is not worth following corners for.
_MAX_BRIEF_LOSS_FRAMES = 2
# A hint overrules a tracked pose if its place finds at least this ratio of the share of points that the pose does.
_MIN_HINTED_SHARE_RATIO = 0.8
_SEARCHING = (Verdict.SEARCHING, Verdict.DOUBTED)
_BUILDING_STAGES = (Stage.BUILDING_FIRST_MAP, Stage.BUILDING_NEW_MAP)


class KeyframeFrontend:
    """Tracks every frame against the map, and hands some frames to the mapping thread."""

    settings_model = KeyframeSettings
    sensors = sensor_names()
    continues_maps = True

    def __init__(self, context: Context, settings: KeyframeSettings) -> None:
        self._context = context
        self._settings = settings
        self._machine = StateMachine(Stage.INITIALIZING, TRANSITIONS)
        self._thread = MappingThread(context.shared, context.realtime)
        self._mapper = Mapper(self._thread.map, context.rig, settings, tracked_live=context.realtime)
        searches = self._search_thread = SearchThread(context.realtime)
        self._initializer = MapInitializer(context, settings, self._mapper, self._thread, searches)
        self._search = PlaceSearch(searches, Relocaliser())
        self._floor = FloorLocaliser(context.shared.snapshot(), searches) if context.localize_only else None
        self._carry_check = CarryCheck(context.findings, PlaceSearch(searches, Relocaliser()))
        self._hinted_search = HintedSearch(context.findings, searches)
        self._last_measured: tuple[float, RelativePose] | None = None
        self._selector = KeyframeSelector(settings.tracking, has_imu=context.rig.imu is not None)
        self._tracker: Tracker | None = None

    @property
    def waited_s(self) -> float:
        return self._thread.waited_s

    def track(self, frame: Frame) -> Estimate:
        world = self._thread.next_frame()
        self._search_thread.next_frame()
        self._adopt_map(world)
        frame = frame._replace(pyramid=world.calibrated.applied_to(frame.pyramid))
        if self._settings.mapping.floor_scale and frame.right is None:
            frame = self._context.odometer.with_floor(frame, world.calibrated, refine=self._settings.calibration.refine)
        pose = self._find_pose(world, frame)
        self._calibrate_odometry(world, pose)
        self._machine.handle(self._tracking_event(pose))
        is_keyframe = self._extend_map(world, frame, pose)
        return self._report_pose(world, frame, pose, is_keyframe) if pose else self._report_no_pose(frame, is_keyframe)

    def close(self, finish: bool) -> None:
        with closing(self._search_thread):
            world = self._thread.close(self._mapper.finish if finish else None)
        if finish:
            self._adopt_map(world)

    def _adopt_map(self, world: Snapshot) -> None:
        """Take up what the mapper has done: a new piece of map to track in, or changes to the present one."""
        self._context.findings.extend(world.findings)
        if self._machine.stage in _BUILDING_STAGES and not self._thread.backlog:
            start = self._initializer.finish(world)
            if start:
                self._start_tracker(world, start)
            self._machine.handle(Event.MAP_BUILT if start else Event.MAP_REJECTED)
        if self._tracker and world is not self._tracker.world:
            self._tracker.adopt(world)

    def _find_pose(self, world: Snapshot, frame: Frame) -> TrackedPose | None:
        """Track from the last pose, and if that fails, search the whole map."""
        pose = self._tracker.track(frame) if self._tracker else None
        if pose and pose.slipped:
            pose = pose._replace(frame=pose.frame._replace(dead_reckoning=self._context.odometer.note_slip()))
        can_search = bool(world.keyframes) and self._machine.stage not in _BUILDING_STAGES
        # A hint is in the saved map's world, so a pose in another piece can neither bear it out nor overrule it.
        placed = pose if pose and world.segment[pose.relative.keyframe] == 0 else None
        measured = placed.relative if placed and placed.measured else None
        if can_search and self._hinted_search.is_pending(world, frame, measured):
            pose = self._follow_hint(world, frame, placed) or pose
        if can_search and pose is None:
            pose = self._relocalise(world, frame)
        elif can_search and pose and not pose.measured:
            pose = self._check_wheels(world, frame, pose)
        if pose and pose.measured:
            self._carry_check.fixed(frame)
            self._last_measured = frame.timestamp, pose.relative
        return pose

    def _follow_hint(self, world: Snapshot, frame: Frame, pose: TrackedPose | None) -> TrackedPose | None:
        """Return a pose near the user's hint, unless the present one fits clearly better."""
        if pose and not self._context.localize_only:
            return None  # A map that grows is corrected by a loop, since a jump would tear it.
        place = self._hinted_search.attempt(Localiser(world, self._settings.tracking), frame)
        if place is None or (pose and pose.fix and place.fix.share < _MIN_HINTED_SHARE_RATIO * pose.fix.share):
            return None
        return self._resume_at(world, frame, place)

    def _check_wheels(self, world: Snapshot, frame: Frame, pose: TrackedPose) -> TrackedPose | None:
        """Return the wheels' pose, unless the map shows that the robot is elsewhere."""
        place = self._carry_check.coasted(Localiser(world, self._settings.tracking), frame, pose.relative)
        if place or self._carry_check.verdict is Verdict.ELSEWHERE:
            frame = frame._replace(dead_reckoning=self._context.odometer.interrupt())
            return self._resume_at(world, frame, place) if place else None
        if self._carry_check.verdict is Verdict.DOUBTED:
            return None
        # Otherwise the wheels know better than a look-alike place where the robot is. But a map that must not grow
        # cannot be rejoined by a loop, so there the search goes on while the robot coasts.
        return (self._relocalise(world, frame) if self._context.localize_only else None) or pose

    def _calibrate_odometry(self, world: Snapshot, pose: TrackedPose | None) -> None:
        metric = self._tracker is not None and self._tracker.metric
        self._context.odometer.learn(pose.robot_twist if pose else None, metric, world.calibrated)

    def _tracking_event(self, pose: TrackedPose | None) -> Event:
        if pose and pose.measured:
            return Event.FIX
        lasting = self._tracker is not None and self._tracker.frames_without_fix > _MAX_BRIEF_LOSS_FRAMES
        return Event.LASTING_LOSS if lasting and not self._context.localize_only else Event.NO_FIX

    def _extend_map(self, world: Snapshot, frame: Frame, pose: TrackedPose | None) -> bool:
        """Give the frame to the part that builds the map at this stage, and return whether it went to the mapper."""
        if self._context.localize_only:
            return False
        match self._machine.stage:
            case Stage.INITIALIZING | Stage.REINITIALIZING if self._may_yet_be_found():
                pass
            case Stage.INITIALIZING | Stage.REINITIALIZING:
                if self._initializer.add_frame(world, frame, pose):
                    self._machine.handle(Event.VIEWS_FOUND)
                    return True
            case Stage.BUILDING_FIRST_MAP | Stage.BUILDING_NEW_MAP:
                self._initializer.follow(world, frame, pose)
            case Stage.TRACKING:
                self._initializer.reset()
                return self._offer_keyframe(pose)
            case Stage.RECOVERING:
                pass
        return False

    def _may_yet_be_found(self) -> bool:
        """Return whether a new piece of map must wait, because the search may still show that this place is mapped."""
        return self._carry_check.verdict in _SEARCHING or self._search_thread.awaits_first_result

    def _report_pose(self, world: Snapshot, frame: Frame, pose: TrackedPose, is_keyframe: bool) -> Estimate:
        inliers = pose.fix.fit.inliers if pose.fix else None
        for_refit = inliers if pose.fix and pose.fix.alone else None
        self._context.log.add(world, frame.timestamp, pose.relative, for_refit, pose.frame.pyramid.lens)
        T_world_camera, keyframe = invert(pose.T_camera_world), pose.relative.keyframe
        return Estimate(
            timestamp=frame.timestamp,
            state=State.TRACKING if pose.measured else State.COASTING,
            T_world_camera=T_world_camera,
            covariance=pose_covariance(world, keyframe, T_world_camera, pose.covariance),
            matches=len(inliers.point) if inliers else 0,
            keyframe=is_keyframe,
            segment=int(world.segment[keyframe]),
            scale_sigma=world.scale_sigma_at(keyframe),
            _rays=inliers.ray if inliers else None,
        )

    def _report_no_pose(self, frame: Frame, is_keyframe: bool) -> Estimate:
        match self._machine.stage:
            case Stage.INITIALIZING:
                state, reason = State.INITIALIZING, _LOST if self._context.localize_only else self._initializer.reason
            case Stage.BUILDING_FIRST_MAP:
                state, reason = State.INITIALIZING, BUILDING
            case _:
                state, reason = State.LOST, _LOST
        return Estimate(timestamp=frame.timestamp, state=state, keyframe=is_keyframe, reason=reason)

    def _relocalise(self, world: Snapshot, frame: Frame) -> TrackedPose | None:
        # A run on a saved map is taken to begin inside it.
        inside = self._context.localize_only or self._context.log.empty
        last_s, last = self._last_measured or (frame.timestamp, None)
        prior = Lost(inside, last, frame.timestamp - last_s)
        outcome = self._search.poll(Localiser(world, self._settings.tracking), frame, prior)
        if outcome and outcome.place:
            return self._resume_at(world, frame, outcome.place)
        if fix := self._floor and self._floor.search(frame):
            start = TrackerStart(MotionPrior(frame.timestamp, fix.T_camera_world), frame.dead_reckoning, fix.keyframe)
            return self._start_tracker(world, start).accept_floor(frame, fix)
        return None

    def _resume_at(self, world: Snapshot, frame: Frame, place: Place) -> TrackedPose:
        fit = place.fix.fit
        prior = MotionPrior(frame.timestamp, fit.T_camera_world)
        tracker = self._start_tracker(world, TrackerStart(prior, frame.dead_reckoning, place.keyframe, frame))
        return TrackedPose(
            fit.T_camera_world,
            tracker.relative_pose(),
            fit.covariance(),
            place.fix,
            None,
            frame.with_lens(place.fix.lens),
        )

    def _start_tracker(self, world: Snapshot, start: TrackerStart) -> Tracker:
        self._initializer.reset()
        self._tracker = Tracker(world, self._settings.tracking, start, self._search_thread, self._floor)
        return self._tracker

    def _offer_keyframe(self, pose: TrackedPose | None) -> bool:
        assert self._tracker and pose and pose.fix, "every frame in the tracking stage has a fix"
        if awaits_depth(pose.frame) and pose.fix.good:
            return False
        world, neighbourhood = self._tracker.world, self._tracker.neighbourhood()
        if not self._selector.select(world, neighbourhood, pose.relative, pose.fix, pose.frame.timestamp):
            return False
        inliers = pose.fix.fit.inliers
        job = partial(self._mapper.add_keyframe, pose.frame, pose.relative, inliers, self._thread.has_work_waiting)
        self._thread.submit(job, self._settings.mapping.join_frames)
        return True
