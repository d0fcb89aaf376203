"""What the mapping thread does with each keyframe (Jia et al. 2016, 2.4)."""

from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import Tether, nearest_keyframes, points_seen_by
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Matches, Snapshot, joined
from ptam_robot.mapping import schur
from ptam_robot.mapping.adjustment import Solver, adjust_keyframes
from ptam_robot.mapping.new_points import add_new_points
from ptam_robot.settings import KeyframeSettings
from ptam_robot.tracking.first_map import plant_first_map
from ptam_robot.tracking.floor_gauge import FloorGauge, distance_constraint
from ptam_robot.tracking.localiser import near_inverse_depth
from ptam_robot.tracking.matcher import Predictions, find, predict
from ptam_robot.tracking.pose_solver import solve_pose
from ptam_robot.tracking.starter import Start
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail

_IMAGES_KEPT = 24  # points carry their own patches; images serve only to find new points again
_NEIGHBOURS = 4
_GLOBAL_GROWTH = 1.5  # adjusting everything each time the map has grown by this keeps the mean cost flat


class Mapper:
    """The map's only writer. Each method commits its result, and returns what it committed."""

    def __init__(self, shared: Map, floor: Floor | None, settings: KeyframeSettings) -> None:
        self._shared, self._floor, self._settings = shared, floor, settings
        self._draft = Draft()
        self._images: OrderedDict[int, Pyramid] = OrderedDict()
        self._gauge: FloorGauge | None = None
        self._next_global = 0.0
        self._solver: Solver = schur.adjust
        if settings.mapping.solver == "g2o":
            from ptam_robot.mapping import g2o_solver

            self._solver = g2o_solver.adjust

    def begin(self, start: Start) -> Snapshot:
        """Build the first map. If its patches do not bear the start out, the map stays empty."""
        draft, first = self._draft, len(self._draft.keyframes)
        if not plant_first_map(
            draft, start, self._floor, invert(self._floor.T_robot_camera) if self._floor else np.eye(4)
        ):
            return self._shared.snapshot()
        self._images[first], self._images[first + 1] = start.pyramids
        adjust_keyframes(draft, np.array([first, first + 1]), self._solver, 10)
        return self._grow(first + 1, bool)

    def add(
        self, timestamp: float, pyramid: Pyramid, tether: Tether, matches: Matches, interrupted: Callable[[], bool]
    ) -> Snapshot:
        draft = self._draft
        pose = solve_pose(draft, matches, tether.pose_in(draft)).T_camera_world
        rho = near_inverse_depth(predict(pyramid, draft.points, draft.T_keyframe_world, pose, matches.point))
        segment = int(draft.segment[tether.keyframe])
        near = nearest_keyframes(draft, segment, pose, rho)[: self._settings.mapping.window]
        # The tracker looked for only some of the points, in an older map.
        seen = predict(pyramid, draft.points, draft.T_keyframe_world, pose, points_seen_by(draft, near))
        fit = solve_pose(draft, find(pyramid, draft.points, seen, np.arange(len(seen.point)), 2.0), pose)
        keyframe = draft.add_keyframe(timestamp, make_thumbnail(pyramid), fit.T_camera_world, segment)
        draft.observe(keyframe, fit.inliers)
        missed = np.setdiff1d(seen.point, fit.inliers.point, assume_unique=True)
        draft.points.misses[missed] += 1
        self._images[keyframe] = pyramid
        return self._grow(keyframe, interrupted)

    def finish(self) -> Snapshot:
        if self._shared.snapshot().keyframes:
            self._adjust_all(10, bool)
            return self._commit()
        return self._shared.snapshot()

    def _grow(self, keyframe: int, interrupted: Callable[[], bool]) -> Snapshot:
        draft, pyramid = self._draft, self._images[keyframe]
        order = nearest_keyframes(
            draft, draft.segment[keyframe], draft.T_keyframe_world[keyframe], near_inverse_depth(self._view(keyframe))
        )
        neighbours = [(int(k), self._images[k]) for k in order if k != keyframe and k in self._images][:_NEIGHBOURS]
        for k in [*(k for k, _ in neighbours), keyframe]:
            self._images.move_to_end(k)
        while len(self._images) > _IMAGES_KEPT:
            self._images.popitem(last=False)
        add_new_points(draft, keyframe, pyramid, neighbours, self._floor, self._settings)
        adjust_keyframes(draft, order[: self._settings.mapping.window], self._solver, 4)
        self._hold_scale(keyframe, neighbours)
        if len(draft.keyframes) >= self._next_global:
            self._commit()
            self._adjust_all(5, interrupted)
        return self._commit()

    def _view(self, keyframe: int) -> Predictions:
        draft = self._draft
        poses, ids = draft.T_keyframe_world, draft.keyframes[keyframe].matches.point
        return predict(self._images[keyframe], draft.points, poses, poses[keyframe], ids)

    def _hold_scale(self, keyframe: int, neighbours: list[tuple[int, Pyramid]]) -> None:
        draft, pyramid = self._draft, self._images[keyframe]
        if self._floor is None or not self._settings.mapping.floor_scale:
            return
        self._gauge = self._gauge or FloorGauge(self._floor, pyramid)
        segment = draft.segment[keyframe]
        nearest_rho = None if draft.scale_sources[segment] else 8 * near_inverse_depth(self._view(keyframe))
        for other, image in neighbours[:2]:
            T_other_own = draft.T_keyframe_world[other] @ invert(draft.T_keyframe_world[keyframe])
            gauging = self._gauge.measure(pyramid, image, T_other_own, nearest_rho)
            if gauging is not None:
                constraint = distance_constraint(other, keyframe, T_other_own, gauging)
                draft.constraints = joined([draft.constraints, constraint])
                if draft.scale_sources[segment] is None:
                    draft.rescale(segment, gauging.metres_per_unit)
                    draft.scale_sources[segment] = "floor"
                return

    def _adjust_all(self, iterations: int, interrupted: Callable[[], bool]) -> None:
        count = len(self._draft.keyframes)
        adjust_keyframes(self._draft, np.arange(count), self._solver, iterations, interrupted)
        self._next_global = _GLOBAL_GROWTH * count

    def _commit(self) -> Snapshot:
        snapshot = self._draft.snapshot()
        self._shared.commit(snapshot)
        return snapshot
