"""The tracking thread's part in starting a piece of map: choose its first views, and say where in the world it lies."""

import math
from functools import partial
from typing import NamedTuple

from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.mapper import Mapper, Origin
from ptam_robot.keyframe.settings import KeyframeSettings
from ptam_robot.keyframe.tracking.tracker import TrackedPose, TrackerStart
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.initialization.from_depth import can_start_from_depth
from ptam_robot.mapping.initialization.initial_map import log_initial_frames
from ptam_robot.mapping.initialization.initializer import Initializer
from ptam_robot.mapping.initialization.reasons import MOVING_VIEW, MOVING_VIEW_WARNING, TOO_FEW_CORNERS
from ptam_robot.measure.frame import Frame, felt_gravity, seen_floor
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.sensors.mount import camera_motion, first_camera_pose, mounted_floor
from ptam_robot.support.search_thread import SearchThread
from ptam_robot.system.frontend import Context
from ptam_robot.system.mapping_thread import MappingThread


class _Candidate(NamedTuple):
    """A frame that may yet become the first keyframe of the new piece."""

    origin: Origin
    slide_m: float  # as in `Links`
    dead_reckoning: DeadReckoning
    imu_pose: Array | None  # `T_camera_world`, if the robot has coasted to it on the IMU


class MapInitializer:
    """Feeds frames to the `Initializer`, sends its result to the mapper, and picks up what the mapper makes of it."""

    def __init__(
        self,
        context: Context,
        settings: KeyframeSettings,
        mapper: Mapper,
        thread: MappingThread,
        searches: SearchThread,
    ) -> None:
        self._log = context.log
        self._findings = context.findings
        self._mapper = mapper
        self._thread = thread
        self._fast_threshold = settings.tracking.fast_threshold
        floor = mounted_floor(context.rig)
        self._initializer = Initializer(floor, settings.start, settings.tracking.fast_threshold, searches, turning=True)
        self._candidates: dict[float, _Candidate] = {}  # by timestamp, the oldest first
        self._before_map: list[DeadReckoning] = []  # the frames before the first map, as far back as the wheels reach
        self._first_keyframe = 0  # the number that the first keyframe of the requested piece will have
        self._only_frame: Frame | None = None  # if the requested piece starts from one frame

    @property
    def reason(self) -> str:
        """Why no views have been found yet, in words for the user."""
        return self._initializer.reason

    def reset(self) -> None:
        """Forget the frames so far."""
        self._initializer.reset()
        self._candidates = {}
        self._before_map = []

    def add_frame(self, world: Snapshot, frame: Frame, dead_reckoned: TrackedPose | None) -> bool:
        """Take a frame, and return whether it completed views that have now gone to the mapper.

        If the frame's pose has been `dead_reckoned` from the map, the new piece joins that map's world.
        """
        self._initializer.floor, self._initializer.mount_is_proven = world.calibrated.floor, bool(world.keyframes)
        self._add_candidate(world, frame, dead_reckoned)
        views = self._initializer.add(frame)
        if self.reason == MOVING_VIEW and world.keyframes:
            self._findings.report("moving_view", frame.timestamp, MOVING_VIEW_WARNING)
        history = self._initializer.history
        self._drop_candidates_before(history[0][0] if history else frame.timestamp)
        if self._thread.backlog:
            return False
        origin, slide_m, *_ = self._candidates[(views.frames[0] if views else frame).timestamp]
        if views:
            imu_pose = self._candidates[views.frames[1].timestamp].imu_pose
            if isinstance(origin, RelativePose) and imu_pose is not None:
                travel = (imu_pose @ invert(origin.pose_in(world)))[:3, 3]
                views = views._replace(travel_m=math.hypot(*travel))
            job = partial(self._mapper.initialize, views, origin, slide_m)
        elif frame.right is not None and self.reason != TOO_FEW_CORNERS:
            job = partial(self._mapper.initialize_from_stereo, frame, origin, slide_m)
        elif can_start_from_depth(frame, world.calibrated.floor, self._fast_threshold, first=not world.keyframes):
            job = partial(self._mapper.initialize_from_depth, frame, origin, slide_m)
        else:
            return False
        self._first_keyframe = len(world.keyframes)
        self._only_frame = None if views else frame
        self._thread.submit(job, join_frames=1)
        return True

    def follow(self, world: Snapshot, frame: Frame, dead_reckoned: TrackedPose | None) -> None:
        """Keep the corners tracked while the mapper works, so that this frame gets a pose afterwards too."""
        self._add_candidate(world, frame, dead_reckoned)
        self._initializer.follow(frame)

    def finish(self, world: Snapshot) -> TrackerStart | None:
        """Log the frames that led to the new piece, and return where tracking starts in it.

        Call this once the mapper is done. It returns None if the mapper has rejected the views.
        """
        first = self._first_keyframe
        if len(world.keyframes) == first:
            return None
        self._log_frames_before_map(world, first)
        history = [(world.keyframes[first].timestamp, None)] if self._only_frame else self._initializer.history
        prior = log_initial_frames(world, first, history, self._initializer.lens, self._log)
        dead_reckoning = self._candidates[prior.timestamp].dead_reckoning
        return TrackerStart(prior, dead_reckoning, len(world.keyframes) - 1, self._only_frame)

    def _add_candidate(self, world: Snapshot, frame: Frame, dead_reckoned: TrackedPose | None) -> None:
        origin = dead_reckoned.relative if dead_reckoned else self._pose_in_new_world(world, frame)
        slide_m = dead_reckoned.slide_m if dead_reckoned else 0.0
        imu_pose = dead_reckoned.T_camera_world if dead_reckoned and dead_reckoned.by_imu else None
        self._candidates[frame.timestamp] = _Candidate(origin, slide_m, frame.dead_reckoning, imu_pose)

    def _drop_candidates_before(self, oldest: float) -> None:
        while (timestamp := next(iter(self._candidates))) < oldest:
            del self._candidates[timestamp]

    def _pose_in_new_world(self, world: Snapshot, frame: Frame) -> Array:
        """Return `T_camera_world` in a world that starts where the robot first stood, if it is the run's first."""
        if (floor := world.calibrated.floor) is None:
            return first_camera_pose(seen_floor(frame), down=felt_gravity(frame))
        now = frame.dead_reckoning
        if world.keyframes or (self._before_map and not now.since(self._before_map[-1]).has_travel):
            self._before_map = []
        self._before_map.append(now)
        return first_camera_pose(floor, None if world.keyframes else now.T_world_robot)

    def _log_frames_before_map(self, world: Snapshot, first: int) -> None:
        """Give the frames before the first keyframe the poses that the wheels measured."""
        if (floor := world.calibrated.floor) is None:
            return
        at_keyframe = self._candidates[world.keyframes[first].timestamp].dead_reckoning
        for earlier in self._before_map:
            if earlier.timestamp < at_keyframe.timestamp:
                T_camera_first = camera_motion(floor.T_robot_camera, at_keyframe.since(earlier).T_before_after)
                self._log.add(world, earlier.timestamp, RelativePose(first, T_camera_first, world.local_scale[first]))
