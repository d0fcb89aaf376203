"""Keyframe mode: a tracking thread and a mapping thread over one map (Jia et al. 2016, Fig. 1)."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.estimate import Estimate, State, Trajectory
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.map.neighbourhood import Tether
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.mapper import Mapper
from ptam_robot.mapping.thread import MappingThread
from ptam_robot.rig import Rig
from ptam_robot.settings import KeyframeSettings
from ptam_robot.tracking.first_map import pose_the_start
from ptam_robot.tracking.frame_log import FrameLog
from ptam_robot.tracking.keyframe_rule import wants_keyframe
from ptam_robot.tracking.starter import Starter
from ptam_robot.tracking.tracker import Tracker
from ptam_robot.vision.pyramid import Pyramid, PyramidBuilder

_LOST = "the view matches no part of the map: go back to a mapped place"
_MOST_PENDING_KEYFRAMES = 2


class KeyframeFrontend:
    settings_model = KeyframeSettings
    sensors = ("camera",)

    def __init__(self, rig: Rig, settings: KeyframeSettings, shared: Map, realtime: bool) -> None:
        floor = Floor(rig.mount.T_robot_camera) if rig.mount else None
        self._settings, self._shared = settings, shared
        self._pyramids = PyramidBuilder(rig.camera)
        self._starter = Starter(floor, settings.start, settings.tracking.fast_threshold)
        self._mapper = Mapper(shared, floor, settings)
        self._thread = MappingThread(shared, realtime)
        self._tracker: Tracker | None = None
        self._log = FrameLog()
        self._submitted: list[Tether] = []  # every keyframe after the first two

    def track(self, image: Array, timestamp: float) -> Estimate:
        began = time.perf_counter()
        pyramid = self._pyramids.build(image)
        tracker = self._join(self._thread.next_frame())
        estimate = self._track(tracker, pyramid, timestamp) if tracker else self._start(pyramid, timestamp)
        return replace(estimate, track_ms=1e3 * (time.perf_counter() - began - self._thread.waited_s))

    def trajectories(self) -> dict[int, Trajectory]:
        return self._log.trajectories(self._shared.snapshot())

    def close(self, finish: bool) -> None:
        try:
            if finish:
                self._thread.submit(self._mapper.finish, 0)
                self._join(self._thread.drain())
        finally:
            self._thread.stop()

    def _join(self, world: Snapshot) -> Tracker | None:
        if self._tracker is None:
            if world.keyframes:
                self._tracker = Tracker(
                    world, self._settings.tracking, pose_the_start(world, 0, self._starter.history, self._log), 0
                )
        elif world is not self._tracker.world:
            self._tracker.adopt(world)
        return self._tracker

    def _start(self, pyramid: Pyramid, timestamp: float) -> Estimate:
        start = None
        if self._thread.backlog:
            self._starter.follow(pyramid, timestamp)
        elif start := self._starter.add(pyramid, timestamp):
            self._thread.submit(partial(self._mapper.begin, start), join_frames=1)
        reason = self._starter.reason
        return Estimate(timestamp=timestamp, state=State.INITIALIZING, keyframe=start is not None, reason=reason)

    def _track(self, tracker: Tracker, pyramid: Pyramid, timestamp: float) -> Estimate:
        fix = tracker.track(pyramid, timestamp)
        if fix is None:
            return Estimate(timestamp=timestamp, state=State.LOST, reason=_LOST)
        world, tether = tracker.world, tracker.tether()
        self._log.add(world, timestamp, tether, fix.fit.inliers)
        pending = [tether.pose_in(world) for tether in self._submitted[len(world.keyframes) - 2 :]]
        poses = np.concatenate([world.T_keyframe_world, np.reshape(pending, (-1, 4, 4))])
        keyframe = len(pending) < _MOST_PENDING_KEYFRAMES and wants_keyframe(fix, poses, self._settings.tracking)
        if keyframe:
            self._submitted.append(tether)
            job = partial(self._mapper.add, timestamp, pyramid, tether, fix.fit.inliers, self._thread.has_work_waiting)
            self._thread.submit(job, self._settings.mapping.join_frames)
        return Estimate(
            timestamp=timestamp,
            state=State.TRACKING,
            T_world_camera=invert(fix.fit.T_camera_world),
            covariance=fix.fit.covariance(),
            matches=fix.found,
            keyframe=keyframe,
        )
