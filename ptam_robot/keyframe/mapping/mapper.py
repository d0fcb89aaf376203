"""What the mapping thread does with each keyframe (Jia et al. 2016, 2.4)."""

from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from ptam_robot.estimation.floor_scale import FloorScaleEstimator
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.initialization.initial_map import add_initial_map
from ptam_robot.estimation.initialization.initializer import InitialViews
from ptam_robot.estimation.matching.localiser import Localiser, near_inverse_depth
from ptam_robot.estimation.matching.matcher import Predictions, predict
from ptam_robot.estimation.matching.pose_solver import solve_pose
from ptam_robot.estimation.places.relocaliser import Relocaliser
from ptam_robot.estimation.sensors.odometer import DeadReckoning
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.bundle import schur
from ptam_robot.keyframe.mapping.bundle.adjustment import Solver, adjust_keyframes
from ptam_robot.keyframe.mapping.lens import refine_lens
from ptam_robot.keyframe.mapping.loops import close_loop, find_loop
from ptam_robot.keyframe.mapping.new_points import View, find_new_points, insert_points
from ptam_robot.keyframe.mapping.rejection import off_the_floor
from ptam_robot.keyframe.mapping.reobservation import find_all, observe_across_loop, observe_right
from ptam_robot.keyframe.mapping.scale import constrain_motion, hold_motion, measure_floor
from ptam_robot.keyframe.settings import KeyframeSettings
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose, anchors_of, around, nearest_keyframes, points_seen_by
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Matches, Snapshot
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.vision.pyramid import Pyramid, PyramidBuilder
from ptam_robot.vision.thumbnail import make_thumbnail

_IMAGES_KEPT = 24  # points carry their own patches; images serve only to find new points again
_NEIGHBOURS = 4
_GLOBAL_GROWTH = 1.5  # adjusting everything each time the map has grown by this keeps the mean cost flat
_LEAST_STEREO_POINTS = 60

Origin = RelativePose | Array
"""Where a start's first camera is: coasted to from a keyframe, or `T_camera_world` in a new segment."""


class Mapper:
    """The map's only writer. Each method commits its result, and returns what it committed."""

    def __init__(self, shared: Map, rig: Rig, settings: KeyframeSettings) -> None:
        self._shared, self._settings, self._draft = shared, settings, Draft(shared.snapshot())
        self._camera = self._draft.camera or rig.camera
        self._floor = Floor(rig.mount.T_robot_camera) if rig.mount else None
        if settings.mapping.ground_only and rig.mount is None:
            raise InputError("mapping.ground_only needs to know the floor; add a mount to the rig")
        self._right_pyramids = PyramidBuilder(rig.stereo.camera) if rig.stereo else None
        if rig.stereo:
            self._draft.T_right_left = invert(rig.stereo.T_left_right)
        self._images: OrderedDict[int, Pyramid] = OrderedDict()
        self._relocaliser = Relocaliser(least_found=80)
        self._gauge: FloorScaleEstimator | None = None
        self._previous: tuple[int, DeadReckoning] | None = None
        self._next_global = _GLOBAL_GROWTH * len(self._draft.keyframes)
        self._steps_taken = 0  # of the global adjustment that is due
        self._solver: Solver = schur.adjust
        if settings.mapping.solver == "g2o":
            from ptam_robot.keyframe.mapping.bundle import g2o_solver

            self._solver = g2o_solver.adjust

    def begin(self, start: InitialViews, origin: Origin) -> Snapshot:
        """Plant a first map from two views. If its patches do not bear the start out, nothing changes."""
        draft, first = self._draft, len(self._draft.keyframes)
        if not add_initial_map(draft, start, self._floor, *self._placed(origin)):
            return self._shared.snapshot()
        self._images[first], self._images[first + 1] = (frame.pyramid for frame in start.frames)
        self._bridge(first, start.frames[0], origin)
        adjust_keyframes(draft, np.array([first, first + 1]), self._solver, 10)
        return self._grow(first + 1, start.frames[1], bool)

    def begin_stereo(self, frame: Frame, origin: Origin) -> Snapshot:
        """Plant a first map from one stereo pair, if it matches well enough."""
        draft, keyframe, views = self._draft, len(self._draft.keyframes), self._right_view(frame)
        new = find_new_points(frame.pyramid, keyframe, None, views, self._floor, self._settings, 1.0)
        if (new.points.sigma < 0.2 * new.points.xy_rho[:, 2]).sum() < _LEAST_STEREO_POINTS:
            return self._shared.snapshot()
        pose, segment = self._placed(origin)
        self._add_keyframe(frame, pose, draft.add_segment("stereo") if segment is None else segment)
        insert_points(draft, keyframe, frame.pyramid, new)
        self._bridge(keyframe, frame, origin)
        return self._commit()

    def add(
        self, frame: Frame, relative_pose: RelativePose, matches: Matches, interrupted: Callable[[], bool]
    ) -> Snapshot:
        draft, pyramid = self._draft, frame.pyramid
        pose = solve_pose(draft, matches, relative_pose.pose_in(draft)).T_camera_world
        rho = near_inverse_depth(predict(pyramid, draft.points, draft.T_keyframe_world, pose, matches.point))
        near = nearest_keyframes(draft, around(draft, anchors_of(draft, matches), with_newest=True), pose, rho)
        # The tracker looked for only some of the points, in an older map.
        seen, found = find_all(draft, pyramid, pose, points_seen_by(draft, near[: self._settings.mapping.window]), 2.0)
        fit = solve_pose(draft, found, pose)
        keyframe = self._add_keyframe(frame, fit.T_camera_world, draft.segment[near[0]])
        draft.observe(keyframe, fit.inliers)
        draft.link(keyframe, near[:_NEIGHBOURS])
        draft.points.misses[np.setdiff1d(seen.point, fit.inliers.point, assume_unique=True)] += 1
        return self._grow(keyframe, frame, interrupted)

    def add_estimated(
        self, frame: Frame, origin: Origin, rho: float, scale_source: str | None, interrupted: Callable[[], bool]
    ) -> Snapshot:
        """Add a keyframe that another estimator has posed, and whose near scene it puts at inverse depth `rho`.

        A keyframe's stretch is then the map's length for one of that estimator's.
        """
        draft, (guess, segment) = self._draft, self._placed(origin)
        if segment is None or not isinstance(origin, RelativePose):
            return self._grow(
                self._add_keyframe(frame, guess, draft.add_segment(scale_source)), frame, interrupted, rho
            )
        before, growth = np.array([origin.keyframe]), origin.scale_change(draft)
        fix = Localiser(draft, self._settings.tracking).locate(
            frame.pyramid, around(draft, before), guess, rho / growth
        )
        if not fix.good:
            keyframe = self._add_keyframe(frame, guess, segment)
            draft.local_scale[keyframe] = growth
            draft.link(keyframe, before, dead_reckoned=len(draft.keyframes[origin.keyframe].matches.point) > 0)
            hold_motion(draft, keyframe, origin.keyframe, rho / growth)
            return self._grow(keyframe, frame, interrupted, rho / growth)
        self.add(
            frame, RelativePose.from_world(draft, origin.keyframe, fix.fit.T_camera_world), fix.fit.inliers, interrupted
        )
        T = draft.T_keyframe_world[-1] @ invert(draft.T_keyframe_world[origin.keyframe])
        ours, theirs = (float(np.linalg.norm(pose[:3, 3])) for pose in (T, origin.T_camera_keyframe))
        draft.local_scale[-1] = ours / theirs if theirs * rho > 0.05 else growth
        return self._commit()

    def finish(self) -> Snapshot:
        if self._previous is None:  # nothing was added
            return self._shared.snapshot()
        self._steps_taken = 0
        self._adjust_all(7, bool)
        if self._settings.mapping.refine_lens and refine_lens(self._draft, self._camera, self._solver):
            self._adjust_all(5, bool)
        return self._commit()

    def _grow(self, keyframe: int, frame: Frame, interrupted: Callable[[], bool], rho: float = 1.0) -> Snapshot:
        """`rho` stands in for the near scene's inverse depth if the keyframe sees no point yet."""
        draft, pyramid, settings = self._draft, frame.pyramid, self._settings
        if self._floor and self._previous:
            constrain_motion(
                draft, self._previous[0], keyframe, frame.dead_reckoning.since(self._previous[1]), self._floor
            )
        self._previous = keyframe, frame.dead_reckoning
        seen, pose = self._view(keyframe), draft.T_keyframe_world[keyframe]
        order = nearest_keyframes(draft, around(draft, np.array([keyframe])), pose, near_inverse_depth(seen))
        neighbours = self._neighbours(keyframe, order)
        segment = draft.segment[keyframe]
        views = self._right_view(frame) if draft.scale_sources[segment] else []
        for right in views:
            observe_right(draft, keyframe, right.pyramid)
        views += [View(k, image, draft.T_keyframe_world[k] @ invert(pose)) for k, image in neighbours]
        new = find_new_points(pyramid, keyframe, seen, views, self._floor, settings, rho)
        insert_points(draft, keyframe, pyramid, new)
        adjust_keyframes(draft, order[: settings.mapping.window], self._solver, 4)
        if self._floor and settings.mapping.ground_only and draft.scale_sources[segment]:
            ids = points_seen_by(draft, order[: settings.mapping.window])
            draft.cull(ids[off_the_floor(draft.points.xy_rho[ids], self._floor)], range(len(draft.keyframes)))
        in_stereo = len(draft.keyframes[keyframe].right.point) >= _LEAST_STEREO_POINTS
        if self._floor and settings.mapping.floor_scale and not in_stereo:
            self._gauge, rho = (
                self._gauge or FloorScaleEstimator(self._floor, pyramid),
                near_inverse_depth(self._view(keyframe)),
            )
            measure_floor(draft, self._gauge, keyframe, pyramid, neighbours[:2], rho)
        self._commit()  # a tracker in real time need not wait for the rest
        closure = settings.mapping.loops and find_loop(draft, keyframe, pyramid, self._relocaliser, settings.tracking)
        if closure:
            close_loop(draft, closure)
            observe_across_loop(draft, (keyframe, closure.loop.earlier), neighbours)
            self._next_global = self._steps_taken = 0
        if len(draft.keyframes) < self._next_global or interrupted():
            return self._shared.snapshot()
        self._adjust_all(5, interrupted)
        return self._commit()

    def _add_keyframe(self, frame: Frame, T_camera_world: Array, segment: int) -> int:
        keyframe = self._draft.add_keyframe(frame.timestamp, make_thumbnail(frame.pyramid), T_camera_world, segment)
        self._images[keyframe] = frame.pyramid
        return keyframe

    def _placed(self, origin: Origin) -> tuple[Array, int | None]:
        if isinstance(origin, RelativePose):
            return origin.pose_in(self._draft), int(self._draft.segment[origin.keyframe])
        return origin, None

    def _bridge(self, keyframe: int, frame: Frame, origin: Origin) -> None:
        """Tie a start's first keyframe to the map that the robot coasted from."""
        if isinstance(origin, RelativePose):
            self._draft.link(keyframe, np.array([origin.keyframe]), dead_reckoned=True)
            if self._floor and self._previous:
                before, dead_reckoning = self._previous
                constrain_motion(
                    self._draft,
                    before,
                    keyframe,
                    frame.dead_reckoning.since(dead_reckoning),
                    self._floor,
                    dead_reckoned=True,
                )
        self._previous = keyframe, frame.dead_reckoning

    def _neighbours(self, keyframe: int, order: Array) -> list[tuple[int, Pyramid]]:
        neighbours = [(int(k), self._images[k]) for k in order if k != keyframe and k in self._images][:_NEIGHBOURS]
        for k in [*(k for k, _ in neighbours), keyframe]:
            self._images.move_to_end(k)
        while len(self._images) > _IMAGES_KEPT:
            self._images.popitem(last=False)
        return neighbours

    def _right_view(self, frame: Frame) -> list[View]:
        if frame.right is None or self._right_pyramids is None:
            return []
        return [View(None, self._right_pyramids.build(frame.right), self._draft.T_right_left)]

    def _view(self, keyframe: int) -> Predictions:
        draft = self._draft
        poses, ids = draft.T_keyframe_world, draft.keyframes[keyframe].matches.point
        return predict(self._images[keyframe], draft.points, poses, poses[keyframe], ids)

    def _adjust_all(self, iterations: int, interrupted: Callable[[], bool]) -> None:
        """A waiting keyframe comes first. The steps that it cuts off are taken after a later one."""
        count, was_cut = len(self._draft.keyframes), False

        def after_step() -> bool:
            nonlocal was_cut
            self._steps_taken += 1
            was_cut = interrupted() and self._steps_taken < iterations
            return was_cut

        adjust_keyframes(
            self._draft, np.arange(count), self._solver, max(iterations - self._steps_taken, 1), after_step
        )
        if not was_cut:
            self._next_global, self._steps_taken = _GLOBAL_GROWTH * count, 0

    def _commit(self) -> Snapshot:
        snapshot = self._draft.snapshot()
        self._shared.commit(snapshot)
        return snapshot
