"""Hybrid mode: the filter tracks every frame, and the mapping thread adjusts its keyframes and closes their loops.

This is the decoupled global process of Munguía and Grau 2012, 2.7. Nothing flows back into the filter: a pose is
the filter's motion since a keyframe, laid on that keyframe as the map has it.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from filter_frontend.frontend import FilterFrontend
from filter_frontend.settings import HybridSettings
from ptam_robot.estimate import Estimate, State
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.frame_log import FrameLog
from ptam_robot.estimation.frontend import Context
from ptam_robot.estimation.initialization.initializer import BUILDING
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.mapper import Mapper
from ptam_robot.keyframe.mapping.thread import MAX_PENDING_KEYFRAMES, MappingThread
from ptam_robot.keyframe.tracking.keyframe_rule import novelty
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot

_RECENT_KEYFRAMES = 10  # the filter's drift makes it no judge of whether an older one is near


class _Handed(NamedTuple):
    keyframe: int
    T_keyframe_world: Array  # in the filter's world

    def relative_pose(self, T_camera_world: Array) -> RelativePose:
        return RelativePose(self.keyframe, T_camera_world @ invert(self.T_keyframe_world), 1.0)


class HybridFrontend:
    settings_model = HybridSettings
    sensors = FilterFrontend.sensors
    continues_maps = False

    def __init__(self, context: Context, settings: HybridSettings) -> None:
        self._log, self._settings = context.log, settings
        self._own = context._replace(shared=Map(Snapshot()), log=FrameLog())
        self._filter = FilterFrontend(self._own, settings)
        self._mapper = Mapper(context.shared, context.rig, settings)
        self._thread = MappingThread(context.shared, context.realtime)
        self._handed: dict[int, list[_Handed]] = {}  # by the filter's segment
        self._count = 0
        self._unlogged: list[tuple[float, RelativePose]] = []  # their keyframes are not in the map yet

    @property
    def waited_s(self) -> float:
        return self._thread.waited_s

    def track(self, frame: Frame) -> Estimate:
        estimate, world = self._filter.track(frame), self._thread.next_frame()
        if estimate.T_world_camera is None or estimate.covariance is None:
            return estimate
        pose, handed = invert(estimate.T_world_camera), self._handed.setdefault(estimate.segment, [])
        keyframe = self._hand_over(frame, estimate, pose, handed, len(world.keyframes))
        self._unlogged.append((frame.timestamp, handed[-1].relative_pose(pose)))
        self._flush(world)
        joined = next((earlier for earlier in reversed(handed) if earlier.keyframe < len(world.keyframes)), None)
        if joined is None:
            state = State.LOST if world.keyframes else State.INITIALIZING
            return Estimate(timestamp=frame.timestamp, state=state, keyframe=keyframe, reason=BUILDING)
        relative_pose = joined.relative_pose(pose)
        T_world_camera = invert(relative_pose.pose_in(world))
        carry = np.kron(np.diag([relative_pose.scale_change(world), 1]), T_world_camera[:3, :3] @ pose[:3, :3])
        covariance, segment = carry @ estimate.covariance @ carry.T, int(world.segment[joined.keyframe])
        return replace(
            estimate, T_world_camera=T_world_camera, covariance=covariance, keyframe=keyframe, segment=segment
        )

    def close(self, finish: bool) -> None:
        world = self._thread.close(self._mapper.finish if finish else None)
        if finish:
            self._flush(world)

    def _hand_over(self, frame: Frame, estimate: Estimate, pose: Array, handed: list[_Handed], mapped: int) -> bool:
        own, rho = self._own.shared.snapshot(), 1.5 * self._filter.inverse_range  # the nearer part of the scene
        if handed:
            recent = np.array([earlier.T_keyframe_world for earlier in handed[-_RECENT_KEYFRAMES:]])
            busy = self._count - mapped >= MAX_PENDING_KEYFRAMES
            if busy or not estimate.matches or novelty(recent, pose, rho, self._settings.tracking) < 1:
                return False
        origin = handed[-1].relative_pose(pose) if handed else pose
        source, interrupted = own.scale_sources[estimate.segment], self._thread.has_work_waiting
        job = partial(self._mapper.add_estimated, frame, origin, rho, source, interrupted)
        self._thread.submit(job, self._settings.mapping.join_frames if handed else 1)
        handed.append(_Handed(self._count, pose))
        self._count += 1
        if len(handed) == 1:  # the frames that the filter spent starting
            times, poses = next(
                piece for piece in self._own.log.trajectories(own) if piece.timestamps[-1] == frame.timestamp
            )
            self._unlogged += [
                (time, handed[0].relative_pose(T)) for time, T in zip(times[:-1], invert(poses), strict=False)
            ]
        return True

    def _flush(self, world: Snapshot) -> None:
        while self._unlogged and self._unlogged[0][1].keyframe < len(world.keyframes):
            self._log.add(world, *self._unlogged.pop(0))
