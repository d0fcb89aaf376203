"""The filter's first state: from a target, stereo, depth, the floor or two views, or from the map after a loss."""

from itertools import count
from typing import NamedTuple

import numpy as np

from filter_frontend.association.update import Association
from filter_frontend.ekf import Ekf, Setup
from filter_frontend.initialization.target import check_target, find_target, inverse_ranges
from filter_frontend.landmarks.initializers.base import stereo_inverse_ranges
from filter_frontend.landmarks.initializers.stereo import triangulate_stereo
from filter_frontend.landmarks.management import detect_corners
from filter_frontend.map_writer import MapWriter
from filter_frontend.measurements.motion_updates import registered_updates
from filter_frontend.settings import FilterSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.prediction import ProcessNoise
from filter_frontend.state.vector import State
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import bearings
from ptam_robot.graph.pose_solver import PoseFit, solve_pose
from ptam_robot.graph.scale import FIRST_SCALE_SIGMA
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Points, rows
from ptam_robot.mapping.floor_scale import FloorScaleEstimator, rescale_by_floor
from ptam_robot.mapping.initialization.from_depth import can_start_from_depth
from ptam_robot.mapping.initialization.initial_map import add_initial_map, log_initial_frames
from ptam_robot.mapping.initialization.initializer import Initializer, InitialViews
from ptam_robot.mapping.initialization.reasons import MOVING_VIEW, MOVING_VIEW_WARNING
from ptam_robot.mapping.points.measured_depths import give_depths
from ptam_robot.measure.frame import Frame, felt_gravity, seen_floor
from ptam_robot.measure.matching.localiser import Localiser
from ptam_robot.measure.matching.matcher import choose, predict
from ptam_robot.places.place_search import PlaceSearch
from ptam_robot.places.priors import Lost
from ptam_robot.places.relocaliser import Relocaliser
from ptam_robot.rig import Target
from ptam_robot.sensors.mount import first_camera_pose
from ptam_robot.settings import TrackingSettings
from ptam_robot.support.search_thread import SearchThread
from ptam_robot.system.frontend import Context
from ptam_robot.vision.depth import DepthImage
from ptam_robot.vision.thumbnail import make_thumbnail

# A camera without a mount is taken to be held in the hand, which accelerates harder than a robot does.
_HANDHELD_NOISE = ProcessNoise(4.0, 6.0)
_WHEELED_NOISE = ProcessNoise(2.0, 1.5)
# An unknown velocity is as uncertain as this long of acceleration makes it.
_UNKNOWN_VELOCITY_S = 0.25
# A robot may be at full speed in its first stereo frame. This deviation, in camera heights a second, allows for that.
_FIRST_SPEED_SIGMA_HEIGHTS_S = 4.0
# The filter's map is far sparser than the mapper's, so relocalising in it must do with few inliers.
MIN_RELOCALISATION_INLIERS = 25
# A stereo pair starts the filter if at least a fifth of the state's landmarks have a depth that is clearly finite.
_STEREO_LANDMARKS_DIVISOR = 5
_MIN_STEREO_DEPTH_SIGMAS = 2
# Points from the map fill this share of the state, which leaves room for new landmarks.
_MAP_POINTS_SHARE = 0.75


class StartedFilter(NamedTuple):
    """A new filter, and its first landmarks as the matches of its first frame."""

    ekf: Ekf
    association: Association
    keyframes: tuple[Frame, ...] = ()  # the frames that the start has added to the map
    views: InitialViews | None = None


class FilterInitializer:
    """Tries each way to start a filter that the rig and the map allow."""

    def __init__(self, context: Context, settings: FilterSettings, map_writer: MapWriter, thread: SearchThread) -> None:
        rig = context.rig
        if rig.target:
            check_target(rig.target, rig.camera)
        self._context = context
        self._map_writer = map_writer
        # A filter must start at its second view, so it waits for the motion.
        at_once = SearchThread(realtime=False)
        self._initializer = Initializer(self._floor, settings.start, TrackingSettings().fast_threshold, at_once)
        self._search_thread = thread
        self._search = PlaceSearch(thread, Relocaliser(MIN_RELOCALISATION_INLIERS))
        usual = _WHEELED_NOISE if rig.mount else _HANDHELD_NOISE
        noise = ProcessNoise(
            settings.filter.acceleration or usual.linear, settings.filter.angular_acceleration or usual.angular
        )
        self._setup = Setup(settings.filter, noise, map_writer.draft.calibrated, registered_updates(), count())

    @property
    def reason(self) -> str:
        """Why no filter has started yet, in words for the user."""
        return self._initializer.reason

    @property
    def _floor(self) -> Floor | None:
        return self._map_writer.draft.calibrated.floor

    def restart(self, frame: Frame, cameras: list[CameraView], fit: PoseFit, keyframe: int) -> StartedFilter:
        """Start again at a pose in the map, after that has been revised or the robot has been carried."""
        return self._from_map_points(frame, cameras, fit, keyframe)

    def attempt(self, frame: Frame, cameras: list[CameraView], new_segment: bool) -> StartedFilter | None:
        """Find the camera in the map. Failing that, work towards a new segment, if `new_segment` allows it."""
        target, started = self._context.rig.target, None
        self._initializer.floor, self._initializer.mount_is_proven = self._floor, bool(self._map_writer.draft.keyframes)
        if self._context.shared.snapshot().keyframes:
            started = self._from_map(frame, cameras)
        elif target and len(cameras) == 1 and frame.depth is None:
            return self._from_target(frame, cameras, target)
        new_segment = new_segment and not self._search_thread.awaits_first_result
        if started is None and new_segment and len(cameras) > 1:
            started = self._from_stereo(frame, cameras)
        if started is None and new_segment and frame.depth:
            started = self._from_depth(frame, frame.depth, cameras)
        if started is None and new_segment and (views := self._initializer.add(frame)):
            started = self._from_views(frame, cameras, views)
        if self.reason == MOVING_VIEW and self._initializer.mount_is_proven:
            self._context.findings.report("moving_view", frame.timestamp, MOVING_VIEW_WARNING)
        if started:
            self._initializer.reset()
        return started

    def _from_map(self, frame: Frame, cameras: list[CameraView]) -> StartedFilter | None:
        localiser = Localiser(self._context.shared.snapshot(), TrackingSettings())
        outcome = self._search.poll(localiser, frame, Lost())
        place = outcome.place if outcome else None
        return self._from_map_points(frame, cameras, place.fix.fit, place.keyframe) if place else None

    def _from_target(self, frame: Frame, cameras: list[CameraView], target: Target) -> StartedFilter:
        """Start with the four corners of a known rectangle (Munguía and Grau 2012, 2.2)."""
        camera, pyramid = self._context.rig.camera, frame.pyramid
        pixels = np.array(target.corners) if target.corners else find_target(pyramid.level(0).copy(), target, camera)
        corners = points_at(pyramid, 0, pixels, np.zeros(4, np.int64))
        ekf = self._in_new_segment(frame, "target")
        rho, covariance = inverse_ranges(pixels, corners.xy_rho[:, :2], target, camera)
        return StartedFilter(ekf, ekf.add_first_landmarks(cameras, corners, rho, covariance), (frame,))

    def _from_stereo(self, frame: Frame, cameras: list[CameraView]) -> StartedFilter | None:
        settings = self._setup.settings
        corners = detect_corners(frame.pyramid, np.zeros((0, 2)), settings.max_landmarks, settings.max_landmarks)
        corners = rows(corners, triangulate_stereo(corners, frame.pyramid, cameras[1]))
        rho, sigma = stereo_inverse_ranges(corners, settings)
        if (rho > _MIN_STEREO_DEPTH_SIGMAS * sigma).sum() < settings.max_landmarks / _STEREO_LANDMARKS_DIVISOR:
            return None
        return self._from_one_frame(frame, cameras, corners, "stereo")

    def _from_depth(self, frame: Frame, depth: DepthImage, cameras: list[CameraView]) -> StartedFilter | None:
        if not can_start_from_depth(
            frame, self._floor, TrackingSettings().fast_threshold, not self._map_writer.draft.keyframes
        ):
            return None
        bound = self._setup.settings.max_landmarks
        corners = detect_corners(frame.pyramid, np.zeros((0, 2)), bound, bound)
        return self._from_one_frame(
            frame, cameras, rows(corners, give_depths(corners, depth, frame.pyramid, self._floor)), "depth"
        )

    def _from_one_frame(self, frame: Frame, cameras: list[CameraView], corners: Points, source: str) -> StartedFilter:
        """Start a segment with corners whose depths this `source` has measured."""
        rho, sigma = stereo_inverse_ranges(corners, self._setup.settings)
        ekf = self._in_new_segment(frame, source)
        if self._floor:
            # Row 6 is the velocity along the world's x axis, which is the way that the robot faces.
            ekf.state.P[6, 6] += (_FIRST_SPEED_SIGMA_HEIGHTS_S * self._floor.height_m) ** 2
        return StartedFilter(ekf, ekf.add_first_landmarks(cameras, corners, rho, np.diag(sigma**2)), (frame,))

    def _from_views(self, frame: Frame, cameras: list[CameraView], views: InitialViews) -> StartedFilter | None:
        """Build a first map as keyframe mode does, and start from its points and from the velocity so far."""
        draft = self._map_writer.draft
        first, T_first_world = len(draft.keyframes), self._first_pose(views.frames[0], self._floor)
        if not add_initial_map(draft, views, self._floor, T_first_world):
            return None
        draft.recalibrate(draft.calibrated)  # The views may be from before the last change.
        scale_sigma = self._refine_scale(views, int(draft.segment[first]))
        self._map_writer.commit()
        world = self._context.shared.snapshot()
        prior = log_initial_frames(
            world, first, self._initializer.history[:-1], self._initializer.lens, self._context.log
        )
        fit = solve_pose(world, world.keyframes[-1].matches, world.T_keyframe_world[-1])
        prior.update(frame.timestamp, fit.T_camera_world)
        started = self._from_map_points(frame, cameras, fit, first + 1)
        state = started.ekf.state
        state.velocity = -state.T_world_camera[:3, :3] @ prior.velocity[:3]
        state.turn_rate = -prior.velocity[3:]
        state.add_scale_uncertainty(invert(T_first_world)[:3, 3], scale_sigma)
        return started._replace(keyframes=views.frames, views=views)

    def _refine_scale(self, views: InitialViews, segment: int) -> float:
        """Rescale a first map by the floor's patches, which are surer than its few corners, unless wheels scaled it.

        Return the scale's relative deviation, which is zero for a scale that is arbitrary.
        """
        draft = self._map_writer.draft
        source = draft.scale_sources[segment]
        if self._floor and source != "odometry":
            before, after = (frame.pyramid for frame in views.frames)
            near_rho = None if source else float(np.percentile(views.motion.inverse_depth, 75))
            estimator = FloorScaleEstimator(self._floor, after)
            if measurement := estimator.measure(after, before, invert(views.motion.T_second_first), near_rho):
                rescale_by_floor(draft, segment, measurement)
                return measurement.sigma
        return FIRST_SCALE_SIGMA if source else 0.0

    def _from_map_points(self, frame: Frame, cameras: list[CameraView], fit: PoseFit, keyframe: int) -> StartedFilter:
        """Start at a pose in the map, with the best-known of its inliers as landmarks."""
        world, pyramid, ids = self._context.shared.snapshot(), frame.pyramid, fit.inliers.point
        points = world.points
        best_first = ids[np.argsort(points.sigma[ids] / np.maximum(points.xy_rho[ids, 2], 1e-9), kind="stable")]
        seen = predict(pyramid, points, world.T_keyframe_world, fit.T_camera_world, best_first)
        seen = rows(seen, choose(pyramid, seen, 0, int(_MAP_POINTS_SHARE * self._setup.settings.max_landmarks)))
        corners = points_at(pyramid, 0, seen.pixel, seen.level)
        rho = seen.inverse_depth * bearings(corners.xy_rho[:, :2])[:, 2]
        metric = world.scale_sources[world.segment[keyframe]] is not None
        ekf = self._new_filter(frame, fit.T_camera_world, fit.covariance(), metric)
        association = ekf.add_first_landmarks(cameras, corners, rho, np.diag(points.sigma[seen.point] ** 2))
        self._map_writer.resume(keyframe, ekf.state.landmarks.id, seen.point)
        return StartedFilter(ekf, association)

    def _in_new_segment(self, frame: Frame, scale_source: str) -> Ekf:
        """Begin a metric segment at this frame, and return a filter without landmarks whose pose is exact in it."""
        draft = self._map_writer.draft
        pose = self._first_pose(frame, self._floor or seen_floor(frame))
        keyframe = draft.add_keyframe(
            frame.timestamp, make_thumbnail(frame.pyramid), pose, draft.add_segment(scale_source), frame.pyramid.lens
        )
        self._map_writer.resume(keyframe, np.zeros(0), np.zeros(0))
        self._map_writer.commit()
        return self._new_filter(frame, pose, 1e-12 * np.eye(6), metric=True)

    def _first_pose(self, frame: Frame, floor: Floor | None) -> Array:
        """Return `T_camera_world` for the frame that begins a segment."""
        T_world_robot = None if self._map_writer.draft.keyframes else frame.dead_reckoning.T_world_robot
        return first_camera_pose(floor, T_world_robot, felt_gravity(frame))

    def _new_filter(self, frame: Frame, T_camera_world: Array, covariance: Array, metric: bool) -> Ekf:
        state = State(invert(T_camera_world))
        state.P[:6, :6] = covariance
        state.P[6:12, 6:12] = np.diag((_UNKNOWN_VELOCITY_S * np.repeat(self._setup.process_noise, 3)) ** 2)
        return Ekf(state, frame, self._setup._replace(calibration=self._map_writer.draft.calibrated), metric)
