"""Keyframe mode without a fix: find the map again, or plant a new piece of it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.frontend import Context
from ptam_robot.estimation.initialization.initial_map import log_initial_frames
from ptam_robot.estimation.initialization.initializer import BUILDING, TOO_FEW_CORNERS, Initializer
from ptam_robot.estimation.matching.localiser import Fix, Localiser
from ptam_robot.estimation.places.relocaliser import Relocaliser
from ptam_robot.estimation.sensors.motion_prior import MotionPrior
from ptam_robot.estimation.sensors.odometer import DeadReckoning
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.keyframe.mapping.mapper import Mapper, Origin
from ptam_robot.keyframe.mapping.thread import MappingThread
from ptam_robot.keyframe.settings import KeyframeSettings
from ptam_robot.keyframe.tracking.tracker import Tracker
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import T_sensors_camera


class MapInitializer:
    def __init__(self, context: Context, settings: KeyframeSettings, mapper: Mapper, thread: MappingThread) -> None:
        self._context, self._settings, self._mapper, self._thread = context, settings, mapper, thread
        self._T_robot_camera = context.rig.mount.T_robot_camera if context.rig.mount else None
        floor = None if self._T_robot_camera is None else Floor(self._T_robot_camera)
        self._starter = Initializer(floor, settings.start, settings.tracking.fast_threshold, turning=True)
        self._origins: dict[float, Origin] = {}  # of the frames that a start may yet be made from
        self._unmapped: list[DeadReckoning] = []  # the frames before the first map, for as long as wheels cover them
        self._planting: tuple[int, Frame | None] | None = None  # its first keyframe, and its stereo frame
        self._reckonings: dict[float, DeadReckoning] = {}
        self._relocaliser = Relocaliser()

    @property
    def planting(self) -> bool:
        return self._planting is not None

    @property
    def reason(self) -> str:
        return BUILDING if self.planting else self._starter.reason

    def reset(self) -> None:
        self._starter.reset()
        self._origins, self._reckonings, self._unmapped = {}, {}, []

    def relocalise(self, world: Snapshot, frame: Frame) -> tuple[Tracker, Fix] | None:
        inside = self._context.localize_only or self._context.log.empty  # a run on a saved map starts in it
        place = self._relocaliser.attempt(Localiser(world, self._settings.tracking), frame.pyramid, inside)
        if place is None:
            return None
        prior = MotionPrior(frame.timestamp, place.fix.fit.T_camera_world)
        return self._tracker(world, prior, frame.dead_reckoning, place.keyframe), place.fix

    def work(self, world: Snapshot, frame: Frame, coasted: RelativePose | None) -> bool:
        """Take a frame towards a start, which is in the same world frame if the robot has `coasted` here.

        Returns whether the frame went to the mapper.
        """
        self._origins[frame.timestamp] = coasted or self._fresh_origin(world, frame)
        self._reckonings[frame.timestamp] = frame.dead_reckoning
        if self.planting:
            self._starter.follow(frame)
            return False
        start = self._starter.add(frame)
        oldest = self._starter.history[0][0] if self._starter.history else frame.timestamp
        while (timestamp := next(iter(self._origins))) < oldest:
            del self._origins[timestamp], self._reckonings[timestamp]
        if self._thread.backlog:
            return False
        if start:
            return self._plant(
                world, partial(self._mapper.begin, start, self._origins[start.frames[0].timestamp]), None
            )
        if frame.right is not None and self._starter.reason != TOO_FEW_CORNERS:
            return self._plant(world, partial(self._mapper.begin_stereo, frame, self._origins[frame.timestamp]), frame)
        return False

    def harvest(self, world: Snapshot) -> Tracker | None:
        """A tracker in the new piece, once the mapper has planted it."""
        if self._planting is None or self._thread.backlog:
            return None
        (first, stereo), self._planting = self._planting, None
        if len(world.keyframes) == first:
            return None
        log, began = self._context.log, world.keyframes[first].timestamp
        if self._T_robot_camera is not None:
            for dead_reckoning in (r for r in self._unmapped if r.timestamp < began):
                T_camera_first = (
                    invert(self._T_robot_camera) @ self._reckonings[began].since(dead_reckoning).T_before_after
                )
                log.add(
                    world,
                    dead_reckoning.timestamp,
                    RelativePose(first, T_camera_first @ self._T_robot_camera, world.local_scale[first]),
                )
        prior = log_initial_frames(world, first, [(began, None)] if stereo else self._starter.history, log)
        return self._tracker(world, prior, self._reckonings[prior.timestamp], len(world.keyframes) - 1)

    def _fresh_origin(self, world: Snapshot, frame: Frame) -> Origin:
        """The world starts under the robot: where it was first seen, if the wheels have followed it since."""
        if self._T_robot_camera is None:
            return np.eye(4)
        if world.keyframes or (self._unmapped and not frame.dead_reckoning.since(self._unmapped[-1]).has_travel):
            self._unmapped = []
        self._unmapped.append(frame.dead_reckoning)
        return invert(frame.dead_reckoning.since(self._unmapped[0]).T_before_after @ self._T_robot_camera)

    def _plant(self, world: Snapshot, job: Callable[[], Snapshot], stereo: Frame | None) -> bool:
        self._planting = len(world.keyframes), stereo
        self._thread.submit(job, join_frames=1)
        return True

    def _tracker(self, world: Snapshot, prior: MotionPrior, dead_reckoning: DeadReckoning, keyframe: int) -> Tracker:
        self.reset()
        return Tracker(
            world, self._settings.tracking, T_sensors_camera(self._context.rig), prior, dead_reckoning, keyframe
        )
