"""Hybrid mode: the filter tracks every frame, and the mapping thread adjusts its keyframes and closes their loops.

This is the decoupled global process of Munguía and Grau 2012, 2.7. Nothing flows back from the mapper. A pose is the
filter's motion since a keyframe, laid on that keyframe as the adjusted map has it.
"""

from collections import defaultdict, deque
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from filter_frontend.frontend import FilterFrontend, Revision
from filter_frontend.settings import HybridSettings
from ptam_robot.estimate import Estimate, State
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.mapper import EstimatedPose, Mapper
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.frame_log import FrameLog
from ptam_robot.mapping.initialization.reasons import BUILDING
from ptam_robot.mapping.keyframe_distance import NEAR_SCENE_RATIO, keyframe_distance
from ptam_robot.mapping.uncertainty import pose_covariance
from ptam_robot.measure.frame import Frame
from ptam_robot.system.frontend import Context
from ptam_robot.system.mapping_thread import MAX_PENDING_KEYFRAMES, MappingThread

# A frame is compared with only this many keyframes, since the filter's drift hides whether an older one is near.
_RECENT_KEYFRAMES = 10
# At least this share of the filter's variance counts as new since the last keyframe.
_MIN_NEW_VARIANCE_SHARE = 0.01


class _Keyframe(NamedTuple):
    """A keyframe that has gone to the mapper."""

    number: int
    T_keyframe_world: Array  # in the filter's world
    variances: Array  # of the filter's pose at that time
    scale: float = 1.0  # the factor by which that world has grown since

    def relative_pose(self, T_camera_world: Array) -> RelativePose:
        """Return one of the filter's poses with this keyframe as its reference."""
        return RelativePose(self.number, T_camera_world @ invert(self.T_keyframe_world), self.scale)

    def revised(self, revision: Revision) -> "_Keyframe":
        """Return the same keyframe in the filter's new world."""
        T_keyframe_camera = scaled(self.T_keyframe_world @ invert(revision.T_camera_before), revision.scale)
        return self._replace(
            T_keyframe_world=T_keyframe_camera @ revision.T_camera_after, scale=self.scale * revision.scale
        )


class HybridFrontend:
    """Runs filter mode on a map and a log of its own, and feeds its keyframes to the mapper of the shared map."""

    settings_model = HybridSettings
    sensors = FilterFrontend.sensors
    continues_maps = False

    def __init__(self, context: Context, settings: HybridSettings) -> None:
        self._log = context.log
        self._findings = context.findings
        self._settings = settings
        self._filter_context = context._replace(shared=Map(context.shared.snapshot()), log=FrameLog())
        mapping = settings.mapping
        self._filter = FilterFrontend(self._filter_context, settings, mapping.refine_lens, mapping.building_axes)
        self._thread = MappingThread(context.shared, context.realtime)
        self._mapper = Mapper(self._thread.map, context.rig, settings)
        self._keyframes: defaultdict[int, list[_Keyframe]] = defaultdict(list)  # by the filter's segment
        self._keyframe_count = 0
        self._unlogged: deque[tuple[float, RelativePose]] = deque()  # frames whose keyframe is not in the map yet

    @property
    def waited_s(self) -> float:
        return self._thread.waited_s + self._filter.waited_s

    def track(self, frame: Frame) -> Estimate:
        estimate = self._filter.track(frame)
        world = self._thread.next_frame()
        self._findings.extend(world.findings)
        if revision := self._filter.revision:
            self._keyframes[estimate.segment] = [
                keyframe.revised(revision) for keyframe in self._keyframes[estimate.segment]
            ]
        if estimate.T_world_camera is None:
            return estimate
        T_camera_world = invert(estimate.T_world_camera)
        is_keyframe = self._needs_keyframe(world, estimate, T_camera_world)
        if is_keyframe:
            self._submit_keyframe(frame, estimate, T_camera_world)
        self._log_frame(world, estimate, T_camera_world)
        return self._in_adjusted_map(world, estimate, T_camera_world, is_keyframe)

    def close(self, finish: bool) -> None:
        try:
            self._filter.close(finish=False)
        finally:
            world = self._thread.close(self._mapper.finish if finish else None)
        self._findings.extend(world.findings)
        if finish:
            self._flush_log(world)

    @property
    def _near_inverse_depth(self) -> float:
        return NEAR_SCENE_RATIO * self._filter.inverse_range

    @property
    def _pose_variances(self) -> Array:
        return self._filter.ekf.state.P.diagonal()[:6].copy() if self._filter.ekf else np.zeros(6)

    def _needs_keyframe(self, world: Snapshot, estimate: Estimate, T_camera_world: Array) -> bool:
        keyframes = self._keyframes[estimate.segment]
        if not keyframes:
            return True
        if self._keyframe_count - len(world.keyframes) >= MAX_PENDING_KEYFRAMES or not estimate.matches:
            return False
        recent = np.array([keyframe.T_keyframe_world for keyframe in keyframes[-_RECENT_KEYFRAMES:]])
        return keyframe_distance(recent, T_camera_world, self._near_inverse_depth, self._settings.tracking) >= 1

    def _submit_keyframe(self, frame: Frame, estimate: Estimate, T_camera_world: Array) -> None:
        keyframes, filter_map = self._keyframes[estimate.segment], self._filter_context.shared.snapshot()
        if self._keyframe_count == 0:
            self._mapper.start_with(self._filter.calibration)
        estimated = EstimatedPose(
            keyframes[-1].relative_pose(T_camera_world) if keyframes else T_camera_world,
            self._near_inverse_depth,
            filter_map.scale_sources[estimate.segment],
            estimate.scale_sigma or 0.0,
            self._filter.wheel_scale,
        )
        job = partial(
            self._mapper.add_estimated_keyframe, self._filter.frame or frame, estimated, self._thread.has_work_waiting
        )
        # A segment has no pose to report until its first keyframe is in the map, so that one joins at once.
        self._thread.submit(job, self._settings.mapping.join_frames if keyframes else 1)
        keyframes.append(_Keyframe(self._keyframe_count, T_camera_world, self._pose_variances))
        self._keyframe_count += 1
        if len(keyframes) == 1:
            self._queue_initial_frames(filter_map, keyframes[0], frame.timestamp)

    def _queue_initial_frames(self, filter_map: Snapshot, first: _Keyframe, now: float) -> None:
        """Take over the frames that the filter spent initialising this segment."""
        pieces = self._filter_context.log.trajectories(filter_map)
        times, poses = next(piece for piece in pieces if piece.timestamps[-1] == now)
        self._unlogged += zip(times[:-1], map(first.relative_pose, invert(poses)), strict=False)

    def _log_frame(self, world: Snapshot, estimate: Estimate, T_camera_world: Array) -> None:
        reference = self._keyframes[estimate.segment][-1]
        self._unlogged.append((estimate.timestamp, reference.relative_pose(T_camera_world)))
        self._flush_log(world)

    def _flush_log(self, world: Snapshot) -> None:
        while self._unlogged and self._unlogged[0][1].keyframe < len(world.keyframes):
            self._log.add(world, *self._unlogged.popleft())

    def _in_adjusted_map(
        self, world: Snapshot, estimate: Estimate, T_camera_world: Array, is_keyframe: bool
    ) -> Estimate:
        """Carry the filter's pose and covariance into the adjusted map, by the newest keyframe that has reached it."""
        keyframes = reversed(self._keyframes[estimate.segment])
        reference = next((keyframe for keyframe in keyframes if keyframe.number < len(world.keyframes)), None)
        if reference is None:
            state = State.LOST if world.keyframes else State.INITIALIZING
            return Estimate(timestamp=estimate.timestamp, state=state, keyframe=is_keyframe, reason=BUILDING)
        relative = reference.relative_pose(T_camera_world)
        T_map_camera = invert(relative.pose_in(world))
        # The filter's drift up to that keyframe is no error in the adjusted map.
        variances = self._pose_variances
        local = np.diag(np.maximum(variances - reference.variances, _MIN_NEW_VARIANCE_SHARE * variances))
        J = np.kron(np.diag([relative.scale_change(world), 1]), T_map_camera[:3, :3] @ T_camera_world[:3, :3])
        return replace(
            estimate,
            T_world_camera=T_map_camera,
            covariance=pose_covariance(world, reference.number, T_map_camera, J @ local @ J.T),
            scale_sigma=world.scale_sigma_at(reference.number),
            keyframe=is_keyframe,
            segment=int(world.segment[reference.number]),
        )
