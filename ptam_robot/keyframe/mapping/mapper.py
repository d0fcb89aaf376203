"""The mapping thread's jobs, and the loop that it runs for each keyframe (Jia et al. 2016, 2.4 and 2.5)."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.shutter import SHAKE, TURN_RATE
from ptam_robot.graph.bundle.adjustment import Solver, adjust_keyframes
from ptam_robot.graph.bundle.joint import minimise
from ptam_robot.graph.bundle.problem import Interrupt, never_interrupt
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping import insertion
from ptam_robot.keyframe.mapping.keyframe_images import KeyframeImages, Neighbours
from ptam_robot.keyframe.mapping.loop_closer import LoopCloser
from ptam_robot.keyframe.mapping.turn_guard import TurnGuard
from ptam_robot.keyframe.settings import KeyframeSettings
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose, nearest_keyframes, neighbouring_keyframes, points_seen_by
from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Matches, Snapshot
from ptam_robot.mapping.initialization.initial_map import add_initial_map
from ptam_robot.mapping.initialization.initializer import InitialViews
from ptam_robot.mapping.points.new_points import PointOptions, View, find_new_points, insert_points, with_parallax
from ptam_robot.mapping.points.rejection import off_the_floor
from ptam_robot.mapping.points.reobservation import observe_right
from ptam_robot.mapping.refinement.motions import hold_relative_pose
from ptam_robot.mapping.refinement.refiner import Options, Refiner
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import near_inverse_depth
from ptam_robot.measure.matching.matcher import Predictions, predict
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra
from ptam_robot.vision.floor_view import FloorViewer
from ptam_robot.vision.pyramid import PyramidBuilder

# A first map starts from a rough motion and needs the most steps. A keyframe is in several local adjustments, so each
# needs few.
_INITIAL_ITERATIONS = 10
_LOCAL_ITERATIONS = 4
# A stereo pair gives a map its scale if it has this many points, each with its depth known to this share.
_MIN_STEREO_POINTS = 60
_MAX_STEREO_DEPTH_SIGMA_SHARE = 0.2
# Only the nearest keyframes share much of the floor that lies just ahead.
_FLOOR_NEIGHBOURS = 2

Origin = RelativePose | Array
"""Where a piece of map begins: relative to a keyframe that it was reached from, or `T_camera_world` in a new world."""


class EstimatedPose(NamedTuple):
    """What another estimator knows of a frame, in its own units."""

    origin: Origin
    rho: float  # the inverse depth of the near scene
    scale_source: str | None
    scale_sigma: float  # as a share of its metres
    wheel_scale: float | None  # its length for one metre of the wheels', if it has its scale from them


class Mapper:
    """The map's only writer. Each public method is one job, which commits its result and returns that snapshot."""

    def __init__(self, shared: Map, rig: Rig, settings: KeyframeSettings, tracked_live: bool = False) -> None:
        """If the map is `tracked_live`, a tracker runs in real time and needs its new points soon."""
        if settings.mapping.ground_only and rig.mount is None:
            raise InputError("mapping.ground_only needs to know the floor; add a mount to the rig")
        self._shared = shared
        self._settings = settings
        self._draft = Draft(shared.snapshot())
        if rig.stereo:
            self._draft.T_right_left = invert(rig.stereo.T_left_right)
        self._right_pyramids = PyramidBuilder(rig.stereo.camera) if rig.stereo else None
        self._images = KeyframeImages(self._draft)
        self._floor_viewer = FloorViewer()
        self._loop_closer = LoopCloser(self._draft, self._images, settings.tracking)
        self._turn_guard = TurnGuard() if tracked_live else None
        self._solver = _find_solver(settings.mapping.solver)
        refine, mapping = settings.calibration.refine, settings.mapping
        self._point_options = PointOptions(mapping.cells, mapping.rejection, settings.tracking)
        options = Options(refine and mapping.refine_lens, refine, mapping.floor_scale, mapping.building_axes)
        self._refiner = Refiner(self._draft, self._solver, options)

    def start_with(self, calibration: Calibration) -> None:
        """Take over another estimator's calibration. This is no job: call it before the first one."""
        self._draft.recalibrate(calibration)

    def initialize(self, views: InitialViews, origin: Origin, slide_m: float = 0.0) -> Snapshot:
        """Start a piece of map from two views. If their patches do not confirm the motion, nothing changes."""
        first = len(self._draft.keyframes)
        if not add_initial_map(self._draft, views, self._floor, *self._pose_and_segment(origin)):
            return self._shared.snapshot()
        self._draft.recalibrate(self._draft.calibrated)  # The views may be from before the last change.
        self._connect_to_origin(first, views.frames[0], origin, slide_m)
        adjust_keyframes(self._draft, np.array([first, first + 1]), self._solver, _INITIAL_ITERATIONS)
        self._refiner.check_start(first, views)
        return self._process_keyframe(first + 1, views.frames[1], never_interrupt)

    def initialize_from_stereo(self, frame: Frame, origin: Origin, slide_m: float = 0.0) -> Snapshot:
        """Start a piece of map from one stereo pair. If too few points get a depth, nothing changes."""
        draft, keyframe = self._draft, len(self._draft.keyframes)
        new = find_new_points(
            frame.pyramid, keyframe, None, self._right_view(frame), self._floor, self._point_options, 1.0
        )
        if (new.points.sigma < _MAX_STEREO_DEPTH_SIGMA_SHARE * new.points.xy_rho[:, 2]).sum() < _MIN_STEREO_POINTS:
            return self._shared.snapshot()
        pose, segment = self._pose_and_segment(origin)
        insertion.insert_bare_keyframe(draft, frame, pose, draft.add_segment("stereo") if segment is None else segment)
        insert_points(draft, keyframe, frame.pyramid, new)
        self._connect_to_origin(keyframe, frame, origin, slide_m)
        return self._commit()

    def initialize_from_depth(self, frame: Frame, origin: Origin, slide_m: float = 0.0) -> Snapshot:
        """Start a piece of map from one frame and its depth image, with as many points as it has."""
        draft, frame, (pose, segment) = self._draft, self._recalibrated(frame), self._pose_and_segment(origin)
        keyframe = insertion.insert_bare_keyframe(
            draft, frame, pose, draft.add_segment("depth") if segment is None else segment
        )
        new = find_new_points(frame.pyramid, keyframe, None, [], self._floor, self._point_options, 1.0, frame.depth)
        insert_points(draft, keyframe, frame.pyramid, new)
        self._connect_to_origin(keyframe, frame, origin, slide_m)
        self._refiner.observe_depths()
        return self._commit()

    def add_keyframe(self, frame: Frame, pose: RelativePose, matches: Matches, interrupted: Interrupt) -> Snapshot:
        """Add a frame that was tracked in this map."""
        tracked_with, frame = frame.pyramid.lens, self._recalibrated(frame)
        matches = matches.converted(tracked_with, frame.pyramid.lens)
        keyframe = insertion.insert_tracked_keyframe(self._draft, frame, pose, matches, self._settings.mapping.window)
        return self._process_keyframe(keyframe, frame, interrupted)

    def add_estimated_keyframe(self, frame: Frame, estimated: EstimatedPose, interrupted: Interrupt) -> Snapshot:
        """Add a frame that another estimator has posed.

        The keyframe's local scale becomes the map's length for one unit of that estimator's.
        """
        draft, frame = self._draft, self._recalibrated(frame)
        origin, rho, scale_source, scale_sigma, wheel_scale = estimated
        if not isinstance(origin, RelativePose):
            keyframe = insertion.insert_bare_keyframe(draft, frame, origin, draft.add_segment(scale_source))
            draft.scale_sigma[keyframe] = scale_sigma
            return self._process_keyframe(keyframe, frame, interrupted, rho)
        scale = origin.scale_change(draft)
        if located := insertion.locate_estimated_pose(draft, frame, origin, rho / scale, self._settings.tracking):
            self.add_keyframe(*located, interrupted)
            ratio = insertion.length_ratio(draft, len(draft.keyframes) - 1, origin, rho)
            draft.local_scale[-1] = ratio or origin.scale_change(draft)  # That keyframe may have brought the metres.
        else:
            keyframe = insertion.insert_estimated_keyframe(draft, frame, origin, rho / scale)
            self._process_keyframe(keyframe, frame, interrupted, rho / scale)
        if wheel_scale:
            draft.local_scale[-1] = draft.calibrated.wheel_scale / wheel_scale
        return self._commit()

    def finish(self) -> Snapshot:
        """Adjust the whole map, unless this run has added nothing."""
        if not self._refiner.has_keyframes:
            return self._shared.snapshot()
        self._loop_closer.close(never_interrupt)
        self._refiner.global_adjustment.request()
        self._refiner.adjust_globally(final=True)
        return self._commit()

    def _process_keyframe(self, keyframe: int, frame: Frame, interrupted: Interrupt, rho: float = 1.0) -> Snapshot:
        """Run the mapping loop. `rho` stands in for the near scene's inverse depth if the keyframe sees no point."""
        self._take_image(keyframe, frame)
        self._refiner.add_motion(keyframe, frame)
        seen = self._observed_points(keyframe)
        nearest = self._nearest_keyframes(keyframe, seen)
        neighbours = self._images.neighbours(keyframe, nearest, insertion.NEIGHBOUR_KEYFRAMES)
        self._triangulate_new_points(keyframe, frame, seen, neighbours, rho)
        self._adjust_locally(keyframe, nearest[: self._settings.mapping.window])
        self._check_keyframe(keyframe, neighbours)
        self._commit()  # A tracker in real time need not wait for the rest.
        self._close_loop(keyframe, neighbours, interrupted)
        self._adjust_globally(frame, interrupted)
        return self._shared.snapshot()

    def _take_image(self, keyframe: int, frame: Frame) -> None:
        self._images[keyframe] = frame.pyramid
        self._draft.add_floor_view(keyframe, self._floor_viewer.view(self._recalibrated(frame).pyramid, self._floor))

    def _observed_points(self, keyframe: int) -> Predictions:
        draft = self._draft
        poses, ids = draft.T_keyframe_world, draft.keyframes[keyframe].matches.point
        return predict(self._images.image(keyframe), draft.points, poses, poses[keyframe], ids)

    def _nearest_keyframes(self, keyframe: int, seen: Predictions) -> Array:
        connected = neighbouring_keyframes(self._draft, np.array([keyframe]))
        pose = self._draft.T_keyframe_world[keyframe]
        return nearest_keyframes(self._draft, connected, pose, near_inverse_depth(seen))

    def _triangulate_new_points(
        self, keyframe: int, frame: Frame, seen: Predictions, neighbours: Neighbours, rho: float
    ) -> None:
        """Match the keyframe's free corners along their epipolar lines, reject outliers, and add the rest."""
        draft = self._draft
        # The stereo baseline is in metres, so a map that is not cannot use the right image.
        views = self._right_view(frame) if draft.is_metric(keyframe) else []
        for right in views:
            observe_right(draft, keyframe, right.pyramid)
        others = [View(k, image, draft.relative_pose(k, keyframe)) for k, image in neighbours]
        views += others if len(seen.point) else with_parallax(others, rho)
        pyramid = self._images.image(keyframe)
        depth = frame.depth if draft.is_metric(keyframe) else None
        # Faint corners are often reflections or people, so they are taken only if nothing else carries the robot.
        totals = frame.dead_reckoning
        faint = not (totals.floor_in_view or (totals.odometry and totals.odometry.has_driven))
        new = find_new_points(pyramid, keyframe, seen, views, self._floor, self._point_options, rho, depth, faint)
        insert_points(draft, keyframe, pyramid, new)

    def _adjust_locally(self, keyframe: int, window: Array) -> None:
        draft = self._draft
        self._refiner.adjust_locally(window, _LOCAL_ITERATIONS)
        if self._floor and self._settings.mapping.ground_only and draft.is_metric(keyframe):
            ids = points_seen_by(draft, window)
            draft.cull(ids[off_the_floor(draft.points.xy_rho[ids], self._floor)], range(len(draft.keyframes)))

    def _check_keyframe(self, keyframe: int, neighbours: Neighbours) -> None:
        """Check the mount and the scale, which the floor gives unless the stereo pair does."""
        has_stereo = len(self._draft.keyframes[keyframe].right.point) >= _MIN_STEREO_POINTS
        images = partial(self._images.current, [(keyframe, self._images[keyframe]), *neighbours[:_FLOOR_NEIGHBOURS]])
        self._refiner.check_keyframe(images, near_inverse_depth(self._observed_points(keyframe)), has_stereo)

    def _close_loop(self, keyframe: int, neighbours: Neighbours, interrupted: Interrupt) -> None:
        if self._settings.mapping.loops:
            self._loop_closer.search(keyframe, neighbours)
        if self._loop_closer.close(interrupted):
            self._refiner.global_adjustment.request()

    def _adjust_globally(self, frame: Frame, interrupted: Interrupt) -> None:
        """Adjust and commit the whole map if that is due. A waiting keyframe comes first, and so does a fast turn."""
        if not self._refiner.global_adjustment.due or interrupted():
            return
        if guard := self._turn_guard:
            keyframes = len(self._draft.keyframes)
            if not guard.allows(keyframes, float(np.linalg.norm(frame.pyramid.lens[TURN_RATE:SHAKE]))):
                return
            interrupted = guard.timing(keyframes, interrupted)
        self._refiner.adjust_globally(interrupted)
        self._commit()

    def _pose_and_segment(self, origin: Origin) -> tuple[Array, int | None]:
        """Return an origin's `T_camera_world` and its segment, which is None if it begins a new one."""
        if isinstance(origin, RelativePose):
            return origin.pose_in(self._draft), int(self._draft.segment[origin.keyframe])
        return origin, None

    def _connect_to_origin(self, keyframe: int, frame: Frame, origin: Origin, slide_m: float) -> None:
        """Take up a piece's first keyframe, and tie it to the map that the robot has coasted from, if it has.

        `slide_m` is as in `Links`. The wheels' motion becomes a constraint by itself, but that on depth does not.
        """
        self._take_image(keyframe, frame)
        if isinstance(origin, RelativePose):
            self._draft.link(keyframe, np.array([origin.keyframe]), dead_reckoned=True, slide_m=slide_m)
            if slide_m:
                hold_relative_pose(self._draft, keyframe, origin.keyframe, 1.0, slide_m)
        self._refiner.add_motion(keyframe, frame, dead_reckoned=True)

    def _right_view(self, frame: Frame) -> list[View]:
        """Return the frame's right image as a list of one view, or of none."""
        if frame.right is None or self._right_pyramids is None:
            return []
        return [View(None, self._right_pyramids.build(frame.right), self._draft.T_right_left)]

    @property
    def _floor(self) -> Floor | None:
        return self._draft.calibrated.floor

    def _recalibrated(self, frame: Frame) -> Frame:
        """Return the frame as seen through the map's calibration, which may be newer than the tracker's."""
        return frame._replace(pyramid=self._draft.calibrated.applied_to(frame.pyramid))

    def _commit(self) -> Snapshot:
        self._refiner.update_drift()
        snapshot = self._draft.snapshot()
        self._shared.commit(snapshot)
        return snapshot


def _find_solver(name: str) -> Solver:
    if name == "g2o":
        with needing_extra("g2o", "mapping.solver=g2o"):
            from ptam_robot.graph.bundle import g2o_solver

        return g2o_solver.minimise
    return minimise
