"""Choose the frames that the floor plan is made from, and scan them on a thread of their own."""

import math
from collections import deque
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np

from ptam_robot.estimate import Estimate
from ptam_robot.floor_plan.boundary import find_boundary
from ptam_robot.floor_plan.dense_depth import DenseDepth, DepthSource, depth_view
from ptam_robot.floor_plan.level_view import LevelCamera, LevelView
from ptam_robot.floor_plan.parallax import Parallax, measure_parallax
from ptam_robot.floor_plan.ranges import (
    TILT_SIGMA_RAD,
    proven_points,
    raised_edges,
    ranges_from_image,
    ranges_with_depth,
    stored,
)
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert, log, make_pose
from ptam_robot.geometry.shutter import with_motion
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.scans import Assumed, DepthView, Scan, Survey
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.frame_log import FrameLog
from ptam_robot.measure.frame import Frame, awaits_depth
from ptam_robot.rig import Rig

# A frame is scanned after this much travel or turn, but not sooner than this. A camera without a mount counts as
# being this high.
_STEP_HEIGHTS = 0.33
_STEP_RAD = np.radians(8)
_MIN_INTERVAL_S = 0.18
_UNMOUNTED_HEIGHT_M = 0.4
# A tall vehicle's plan is coarser, so it also waits this long for each metre of its camera's height.
_MIN_INTERVAL_S_PER_M = 0.17
# Parallax is measured against one of the last views that is at least this far away and has turned by less than this.
_BASELINE_HEIGHTS = 0.6
_MAX_PARALLAX_TURN_RAD = np.radians(25)
_KEPT_VIEWS = 4
_RECENT_KEYFRAMES = 5
# Of the views within this distance and angle of a new one, only so many stay. That keeps the memory to the area.
_SAME_PLACE_HEIGHTS = 0.6
_SAME_HEADING_RAD = np.radians(15)
_SCANS_A_PLACE = 4
_DEPTH_VIEWS_A_PLACE = 1
_SCANS_A_DEPTH_VIEW = 3
# These are the chances that a scan shows an obstacle above the floor, by parallax and by depth.
_PARALLAX_DETECTION = 0.3
_DEPTH_DETECTION = 0.6
# The robot has driven straight from one scan to the next, unless they are further apart than this.
_MAX_DRIVEN_HEIGHTS = 3.0
# With this many scans waiting, a replay waits and a run in real time leaves a frame out.
_MAX_WAITING = 2

_View = TypeVar("_View", Scan, DepthView)


class _Chosen(NamedTuple):
    frame: Frame
    turn_rate: Array
    follows: bool  # whether every frame since the last chosen one had a pose in the same segment


class Surveyor:
    """Keeps one map's `survey`, which any thread may read. It changes neither the map nor a pose."""

    def __init__(self, rig: Rig, frame_log: FrameLog, survey: Survey, realtime: bool, saved_keyframes: int = 0) -> None:
        self._survey_so_far = survey
        self._log = frame_log
        self._realtime = realtime
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="surveyor")
        self._jobs: deque[Future[None]] = deque()
        # These belong to the tracker's thread.
        self._chosen: deque[_Chosen] = deque()
        self._last_frame: Estimate | None = None
        self._last_chosen: Estimate | None = None
        self._follows = False
        # These belong to the surveyor's thread.
        self._depth_source = DepthSource(rig.stereo)
        self._views: deque[tuple[RelativePose, LevelView]] = deque(maxlen=_KEPT_VIEWS)
        self._saved_keyframes = saved_keyframes
        self._calibration: Calibration | None = None
        self._camera: LevelCamera | None = None  # for that calibration
        self._pattern = 0.0
        self._count = 0

    @property
    def survey(self) -> Survey:
        """The views so far. A replay waits for those that are being made, so that what it reads repeats exactly."""
        if not self._realtime and (jobs := self._jobs.copy()):
            with suppress(CancelledError):
                jobs[-1].exception()
        return self._survey_so_far

    def add(self, frame: Frame, estimate: Estimate) -> None:
        """Take a tracked frame. An exception in an earlier one's scan is raised here."""
        before, self._last_frame = self._last_frame, estimate
        if estimate.T_world_camera is None or estimate.scale_sigma is None:
            self._follows = False
        elif before and before.T_world_camera is not None and before.segment == estimate.segment:
            if self._is_due(frame, estimate):
                # A frame waits for the next, by when the mapper has adjusted the keyframes around it.
                self._submit_logged()
                turn = log(invert(before.T_world_camera) @ estimate.T_world_camera)[3:]
                self._chosen.append(_Chosen(frame, turn / (estimate.timestamp - before.timestamp), self._follows))
                self._last_chosen, self._follows = estimate, True
        else:
            self._follows = False

    def close(self, finish: bool) -> None:
        """Stop the thread. With `finish`, scan the frames that are waiting first."""
        try:
            if finish:
                self._submit_logged()
                while self._jobs:
                    self._jobs.popleft().result()
        finally:
            self._executor.shutdown(cancel_futures=True)

    def _is_due(self, frame: Frame, estimate: Estimate) -> bool:
        floor = self._log.world.calibrated.floor if self._log.world else None
        if awaits_depth(frame) or not (floor or frame.depth or frame.right is not None):
            return False
        if (last := self._last_chosen) is None or last.segment != estimate.segment:
            return True
        if estimate.timestamp - last.timestamp < max(_MIN_INTERVAL_S, _MIN_INTERVAL_S_PER_M * _height_m(floor)):
            return False
        assert last.T_world_camera is not None and estimate.T_world_camera is not None
        step = log(invert(last.T_world_camera) @ estimate.T_world_camera)
        return math.hypot(*step[:3]) > _STEP_HEIGHTS * _height_m(floor) or math.hypot(*step[3:]) > _STEP_RAD

    def _submit_logged(self) -> None:
        """Hand over the chosen frames whose poses have reached the log."""
        while self._chosen and (world := self._log.world) and self._log.has_reached(self._chosen[0].frame.timestamp):
            chosen = self._chosen.popleft()
            while self._jobs and (self._jobs[0].done() or (len(self._jobs) >= _MAX_WAITING and not self._realtime)):
                self._jobs.popleft().result()
            if len(self._jobs) < _MAX_WAITING and (pose := self._log.pose_at(chosen.frame.timestamp)):
                self._jobs.append(self._executor.submit(self._survey, world, chosen, pose))

    def _survey(self, world: Snapshot, chosen: _Chosen, pose: RelativePose) -> None:
        frame = chosen.frame._replace(pyramid=world.calibrated.applied_to(chosen.frame.pyramid))
        frame = frame.with_lens(with_motion(frame.pyramid.lens, chosen.turn_rate))
        survey, floor, self._count = self._survey_so_far, world.calibrated.floor, self._count + 1
        if world.calibrated is not self._calibration:
            self._calibration, self._camera = world.calibrated, floor and LevelCamera.of(frame.pyramid, floor)
        camera, keeps_depth = self._camera, self._count % _SCANS_A_DEPTH_VIEW == 1
        depth = self._depth_source.of(frame) if camera or keeps_depth else None
        if camera:
            if not chosen.follows:
                self._views.clear()
            scan = self._scan(world, camera.view(frame.pyramid), pose, depth, frame.pyramid.lens[1])
            survey = survey._replace(scans=_with_newest(world, survey.scans, scan, _SCANS_A_PLACE))
        if depth and keeps_depth:
            view = depth_view(pose, frame.pyramid, depth)
            survey = survey._replace(depth_views=_with_newest(world, survey.depth_views, view, _DEPTH_VIEWS_A_PLACE))
        self._survey_so_far = survey

    def _scan(
        self, world: Snapshot, view: LevelView, pose: RelativePose, depth: DenseDepth | None, focal_px: float
    ) -> Scan:
        camera, R_level_camera = view.camera, view.camera.R_camera_level.T
        pose = pose._replace(T_camera_keyframe=make_pose(R_level_camera, np.zeros(3)) @ pose.T_camera_keyframe)
        parallax = None if depth else self._parallax(world, view, pose)
        # What an older keyframe has seen may have been moved since.
        is_recent = pose.keyframe >= max(len(world.keyframes) - _RECENT_KEYFRAMES, self._saved_keyframes)
        points = proven_points(world, pose, camera.height_m) if is_recent else np.zeros((0, 3))
        if parallax:
            points = np.vstack([points, raised_edges(camera, parallax)])
        boundary = find_boundary(view, parallax, self._pattern)
        ranges, self._pattern = ranges_from_image(camera, boundary, points), boundary.pattern
        scan = Scan(
            pose,
            stored(ranges_with_depth(view, ranges, depth) if depth else ranges),
            camera.half_width,
            camera.horizon / camera.focal_px,
            sigma_per_m=depth.sigma_per_m if depth else TILT_SIGMA_RAD / camera.height_m,
            detection=_DEPTH_DETECTION if depth else _PARALLAX_DETECTION if parallax else 0.0,
            driven=self._driven(world, pose, R_level_camera),
            assumed=None if depth else Assumed(R_level_camera, camera.height_m, focal_px),
        )
        self._views.append((pose, view))
        return scan

    def _parallax(self, world: Snapshot, view: LevelView, pose: RelativePose) -> Parallax | None:
        T_world_view = invert(pose.pose_in(world))
        for other_pose, other in reversed(self._views):
            T_other_view = other_pose.pose_in(world) @ T_world_view
            if T_other_view[2, 2] < np.cos(_MAX_PARALLAX_TURN_RAD):
                return None
            if np.linalg.norm(T_other_view[:3, 3]) > _BASELINE_HEIGHTS * view.camera.height_m:
                return measure_parallax(view, other, T_other_view)
        return None

    def _driven(self, world: Snapshot, pose: RelativePose, R_level_camera: Array) -> Array:
        floor = world.calibrated.floor
        assert floor is not None
        here = before = R_level_camera @ invert(floor.T_robot_camera)[:3, 3]
        if self._views:
            T_view_before = pose.pose_in(world) @ invert(self._views[-1][0].pose_in(world))
            if np.linalg.norm(T_view_before[:3, 3]) < _MAX_DRIVEN_HEIGHTS * floor.height_m:
                before = T_view_before[:3, :3] @ here + T_view_before[:3, 3]
        return np.array([before[::2], here[::2]])


def _height_m(floor: Floor | None) -> float:
    return floor.height_m if floor else _UNMOUNTED_HEIGHT_M


def _with_newest(world: Snapshot, views: Sequence[_View], new: _View, limit: int) -> tuple[_View, ...]:
    """Return the views with a new one, and without the oldest of those in its place if that has more than `limit`."""
    keyframes = np.fromiter((view.pose.keyframe for view in views), int, len(views))
    T_camera_keyframe = np.array([view.pose.T_camera_keyframe for view in views]).reshape(-1, 4, 4)
    T_view_new = T_camera_keyframe @ (world.T_keyframe_world @ invert(new.pose.pose_in(world)))[keyframes]
    same = np.linalg.norm(T_view_new[:, :3, 3], axis=1) < _SAME_PLACE_HEIGHTS * _height_m(world.calibrated.floor)
    same &= T_view_new[:, 2, 2] > np.cos(_SAME_HEADING_RAD)
    rivals = np.flatnonzero(same & (world.segment[keyframes] == world.segment[new.pose.keyframe]))
    kept: list[_View] = list(views)
    for index in rivals[: max(len(rivals) + 1 - limit, 0)][::-1]:
        del kept[index]
    kept.append(new)
    return tuple(kept)
