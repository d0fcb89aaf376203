"""Keyframe mode: a tracking thread and a mapping thread over one map (Jia et al. 2016, Fig. 1)."""

from functools import partial

import numpy as np

from ptam_robot.estimate import Estimate, State
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.frontend import Context
from ptam_robot.estimation.matching.localiser import Fix
from ptam_robot.geometry.poses import invert
from ptam_robot.keyframe.mapping.mapper import Mapper
from ptam_robot.keyframe.mapping.thread import MAX_PENDING_KEYFRAMES, MappingThread
from ptam_robot.keyframe.settings import KeyframeSettings
from ptam_robot.keyframe.tracking.keyframe_rule import REVISIT_KEYFRAMES, wants_keyframe
from ptam_robot.keyframe.tracking.map_initializer import MapInitializer
from ptam_robot.keyframe.tracking.tracker import Step, Tracker
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot

_LOST = "the view matches no part of the map"
_PATIENCE_FRAMES = 2  # a shorter loss is not worth following corners for


class KeyframeFrontend:
    settings_model = KeyframeSettings
    sensors = ("camera", "stereo", "odometry", "gyro")
    continues_maps = True

    def __init__(self, context: Context, settings: KeyframeSettings) -> None:
        self._context, self._settings = context, settings
        self._mapper = Mapper(context.shared, context.rig, settings)
        self._thread = MappingThread(context.shared, context.realtime)
        self._restarter = MapInitializer(context, settings, self._mapper, self._thread)
        self._tracker: Tracker | None = None
        self._pending: dict[int, RelativePose] = {}  # keyframes on their way, by their number in the map

    @property
    def waited_s(self) -> float:
        return self._thread.waited_s

    def track(self, frame: Frame) -> Estimate:
        world, restarter, mapping = self._thread.next_frame(), self._restarter, not self._context.localize_only
        self._join(world)
        step = self._tracker.track(frame) if self._tracker else None
        # Wheels know better than a look-alike place where the robot is, unless they are all that is left.
        searching = world.keyframes and not restarter.planting and (step is None or not (step.fix or mapping))
        if searching and (found := restarter.relocalise(world, frame)):
            self._tracker, fix = found
            step = Step(fix.fit.T_camera_world, fix.fit.covariance(), fix, None)
        tracker, keyframe = self._tracker, False
        self._context.odometer.learn(step.seen if step else None, metric=tracker is not None and tracker.metric)
        relative_pose = tracker.relative_pose() if tracker and step else None
        if restarter.planting or (mapping and (tracker is None or tracker.failures > _PATIENCE_FRAMES)):
            keyframe = restarter.work(world, frame, relative_pose)
        elif tracker and relative_pose and step and step.fix:
            restarter.reset()
            keyframe = mapping and self._offer_keyframe(tracker, frame, relative_pose, step.fix)
        if step is None or relative_pose is None:
            state, reason = (
                State.LOST if tracker else State.INITIALIZING,
                _LOST if tracker or not mapping else restarter.reason,
            )
            return Estimate(timestamp=frame.timestamp, state=state, keyframe=keyframe, reason=reason)
        self._context.log.add(world, frame.timestamp, relative_pose, step.fix.fit.inliers if step.fix else None)
        return Estimate(
            timestamp=frame.timestamp,
            state=State.TRACKING if step.fix else State.COASTING,
            T_world_camera=invert(step.T_camera_world),
            covariance=step.covariance,
            matches=step.fix.found if step.fix else 0,
            _rays=step.fix.fit.inliers.ray if step.fix else None,
            keyframe=keyframe,
            segment=int(world.segment[relative_pose.keyframe]),
        )

    def close(self, finish: bool) -> None:
        world = self._thread.close(self._mapper.finish if finish else None)
        if finish:
            self._join(world)

    def _join(self, world: Snapshot) -> None:
        self._tracker = self._restarter.harvest(world) or self._tracker
        if self._tracker and world is not self._tracker.world:
            self._tracker.adopt(world)
        self._pending = {
            index: relative_pose for index, relative_pose in self._pending.items() if index >= len(world.keyframes)
        }

    def _offer_keyframe(self, tracker: Tracker, frame: Frame, relative_pose: RelativePose, fix: Fix) -> bool:
        world, pending = tracker.world, self._pending
        if len(pending) >= MAX_PENDING_KEYFRAMES:
            return False
        near = tracker.neighbourhood()
        poses, revisited = world.T_keyframe_world.take(near, 0), near < len(world.keyframes) - REVISIT_KEYFRAMES
        if pending:
            poses = np.concatenate([poses, [other.pose_in(world) for other in pending.values()]])
            revisited = np.append(revisited, [False] * len(pending))
        if not wants_keyframe(fix, poses, revisited, self._settings.tracking):
            return False
        pending[len(world.keyframes) + len(pending)] = relative_pose
        job = partial(self._mapper.add, frame, relative_pose, fix.fit.inliers, self._thread.has_work_waiting)
        self._thread.submit(job, self._settings.mapping.join_frames)
        return True
