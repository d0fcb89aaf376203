"""The filter's first state: from a target, a stereo pair, the floor or two views, or from the map after a loss."""

from itertools import count

import numpy as np

from filter_frontend.association.update import Association
from filter_frontend.ekf import Ekf, Setup
from filter_frontend.initialization.target import check_target, find_target, inverse_ranges
from filter_frontend.landmarks.initializers.base import stereo_ranges
from filter_frontend.landmarks.initializers.stereo import triangulated
from filter_frontend.landmarks.management import free_corners
from filter_frontend.map_writer import MapWriter
from filter_frontend.settings import FilterSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.prediction import ProcessNoise
from filter_frontend.state.vector import PREVIOUS, State
from ptam_robot.estimation.floor_scale import FloorScaleEstimator
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.frontend import Context
from ptam_robot.estimation.initialization.initial_map import (
    FLOOR_INITIALIZATION_SIGMA,
    add_initial_map,
    log_initial_frames,
)
from ptam_robot.estimation.initialization.initializer import Initializer, InitialViews
from ptam_robot.estimation.matching.localiser import Localiser
from ptam_robot.estimation.matching.matcher import choose, predict
from ptam_robot.estimation.matching.pose_solver import PoseFit, solve_pose
from ptam_robot.estimation.places.relocaliser import Relocaliser
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import bearings
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.settings import TrackingSettings
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import rows
from ptam_robot.rig import T_sensors_camera, Target
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail

Seed = tuple[Ekf, Association]

_IN_HAND, _ON_WHEELS = ProcessNoise(4.0, 6.0), ProcessNoise(2.0, 1.5)
_UNKNOWN_VELOCITY_S = 0.25  # an unknown velocity is as uncertain as this long of acceleration
_LEAST_RELOCALISED = 25
_FASTEST_HEIGHTS_S = 4.0


class FilterInitializer:
    def __init__(self, context: Context, settings: FilterSettings, publisher: MapWriter) -> None:
        rig, chosen = context.rig, settings.filter
        if rig.target:
            check_target(rig.target, rig.camera)
        self._rig, self._shared, self._log, self._publisher = rig, context.shared, context.log, publisher
        self._floor = Floor(rig.mount.T_robot_camera) if rig.mount else None
        self._T_first_world = invert(self._floor.T_robot_camera) if self._floor else np.eye(4)
        self._starter = Initializer(self._floor, settings.start, TrackingSettings().fast_threshold)
        usual = _ON_WHEELS if rig.mount else _IN_HAND
        process_noise = ProcessNoise(chosen.acceleration or usual.linear, chosen.angular_acceleration or usual.angular)
        self._setup = Setup(chosen, process_noise, self._floor, T_sensors_camera(rig), count())
        self._relocaliser = Relocaliser(_LEAST_RELOCALISED)

    @property
    def reason(self) -> str:
        return self._starter.reason

    def attempt(self, frame: Frame, cameras: list[CameraView], anew: bool) -> Seed | None:
        """Find the camera in the map; or, if it may start `anew`, work towards a new segment."""
        world, seed = self._shared.snapshot(), None
        if world.keyframes:
            seed = self._from_map(cameras, frame.timestamp)
        elif self._rig.target and len(cameras) == 1:
            return self._from_target(self._rig.target, cameras, frame.timestamp)
        if seed is None and anew and len(cameras) > 1:
            seed = self._from_stereo(cameras, frame.timestamp)
        if seed is None and anew and (start := self._starter.add(frame)):
            seed = self._from_start(start, cameras)
        if seed:
            self._starter.reset()
        return seed

    def _from_target(self, target: Target, cameras: list[CameraView], timestamp: float) -> Seed:
        camera, pyramid = self._rig.camera, cameras[0].pyramid
        pixels = np.array(target.corners) if target.corners else find_target(pyramid.level(0).copy(), target, camera)
        corners = points_at(pyramid, 0, pixels, np.zeros(4, np.int64))
        ekf = self._new_segment("target", pyramid, timestamp)
        return ekf, ekf.seed(cameras, corners, *inverse_ranges(pixels, corners.xy_rho[:, :2], target, camera))

    def _from_stereo(self, cameras: list[CameraView], timestamp: float) -> Seed | None:
        pyramid, settings = cameras[0].pyramid, self._setup.settings
        corners = free_corners(pyramid, np.zeros((0, 2)), settings.max_landmarks, settings.max_landmarks)
        corners = rows(corners, triangulated(corners, pyramid, cameras[1]))
        rho, sigma = stereo_ranges(corners, settings)
        if (rho > 2 * sigma).sum() < settings.max_landmarks / 5:
            return None
        ekf = self._new_segment("stereo", pyramid, timestamp)
        if self._floor:  # it may be at full speed already, and then along the robot's own axis
            ekf.state.P[6, 6] += (_FASTEST_HEIGHTS_S * self._floor.height_m) ** 2
        return ekf, ekf.seed(cameras, corners, rho, np.diag(sigma**2))

    def _new_segment(self, scale_source: str, pyramid: Pyramid, timestamp: float) -> Ekf:
        draft, pose = self._publisher.draft, self._T_first_world
        keyframe = draft.add_keyframe(timestamp, make_thumbnail(pyramid), pose, draft.add_segment(scale_source))
        self._publisher.resume(keyframe, np.zeros(0), np.zeros(0))
        self._publisher.commit()
        return self._new_filter(timestamp, pose, 1e-12 * np.eye(6), metric=True)

    def _from_start(self, start: InitialViews, cameras: list[CameraView]) -> Seed | None:
        draft, (before, after) = self._publisher.draft, (frame.pyramid for frame in start.frames)
        if not add_initial_map(draft, start, self._floor, self._T_first_world):
            return None
        first, segment = len(draft.keyframes) - 2, len(draft.scale_sources) - 1
        scale_sigma = FLOOR_INITIALIZATION_SIGMA if draft.scale_sources[segment] else 0.0
        if (
            self._floor and draft.scale_sources[segment] != "odometry"
        ):  # the floor's patches measure the scale better than its few corners did
            bound = None if scale_sigma else 8 * float(np.percentile(start.motion.inverse_depth, 75))
            gauge = FloorScaleEstimator(self._floor, after)
            if measurement := gauge.measure(after, before, invert(start.motion.T_second_first), bound):
                draft.rescale(segment, measurement.metres_per_unit)
                draft.scale_sources[segment], scale_sigma = "floor", measurement.sigma
        self._publisher.commit()
        world = self._shared.snapshot()
        prior = log_initial_frames(world, first, self._starter.history[:-1], self._log)
        fit = solve_pose(world, world.keyframes[-1].matches, world.T_keyframe_world[-1])
        prior.update(start.frames[1].timestamp, fit.T_camera_world)
        ekf, association = self._from_fit(cameras, start.frames[1].timestamp, fit, first + 1)
        state = ekf.state
        state.velocity, state.turn_rate = -state.T_world_camera[:3, :3] @ prior.velocity[:3], -prior.velocity[3:]
        state.add_scale_uncertainty(invert(self._T_first_world)[:3, 3], scale_sigma)

        return ekf, association

    def _from_map(self, cameras: list[CameraView], timestamp: float) -> Seed | None:
        place = self._relocaliser.attempt(
            Localiser(self._shared.snapshot(), TrackingSettings()), cameras[0].pyramid, inside=False
        )
        return place and self._from_fit(cameras, timestamp, place.fix.fit, place.keyframe)

    def _from_fit(self, cameras: list[CameraView], timestamp: float, fit: PoseFit, keyframe: int) -> Seed:
        """A filter whose landmarks are the surest of the map's points in view."""
        world, ids = self._shared.snapshot(), fit.inliers.point
        points, pyramid = world.points, cameras[0].pyramid
        surest = ids[np.argsort(points.sigma[ids] / np.maximum(points.xy_rho[ids, 2], 1e-9), kind="stable")]
        seen = predict(pyramid, points, world.T_keyframe_world, fit.T_camera_world, surest)
        seen = rows(seen, choose(pyramid, seen, 0, 3 * self._setup.settings.max_landmarks // 4))
        corners = points_at(pyramid, 0, seen.pixel, seen.level)
        rho = seen.inverse_depth * bearings(corners.xy_rho[:, :2])[:, 2]
        metric = world.scale_sources[world.segment[keyframe]] is not None
        ekf = self._new_filter(timestamp, fit.T_camera_world, fit.covariance(), metric)
        association = ekf.seed(cameras, corners, rho, np.diag(points.sigma[seen.point] ** 2))
        self._publisher.resume(keyframe, ekf.state.landmarks.id, seen.point)
        return ekf, association

    def _new_filter(self, timestamp: float, T_camera_world: Array, covariance: Array, metric: bool) -> Ekf:
        state = State(invert(T_camera_world))
        state.P[:6, :6] = covariance
        state.P[6:12, 6:12] = np.diag((_UNKNOWN_VELOCITY_S * np.repeat(self._setup.process_noise, 3)) ** 2)
        state.remember(PREVIOUS)
        return Ekf(state, timestamp, self._setup, metric)
