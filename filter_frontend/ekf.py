"""One run of the filter, from its seeding until it is lost."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from filter_frontend.association.update import Association, measure
from filter_frontend.landmarks import management
from filter_frontend.landmarks.initializers import INITIALIZERS
from filter_frontend.landmarks.initializers.base import DepthSource, FrameContext
from filter_frontend.landmarks.initializers.stereo import triangulated
from filter_frontend.landmarks.xyz import depth_threshold, make_all_xyz, switch_forms
from filter_frontend.measurements.constraints import apply_motion, loosened
from filter_frontend.measurements.floor_scale import FloorScale
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.prediction import ProcessNoise, predict
from filter_frontend.state.quaternions import turned
from filter_frontend.state.vector import State, landmark_block
from ptam_robot.estimation.sensors.odometer import Motion
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, Points, rows
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

_LEAST_MATCHES = 6
_SHARP_PX = 3.0  # with a prediction this good, one search serves as well as two
_BATCH_S = 0.04  # of the bound, over the time waited: detecting corners costs as much for one as for many


class Setup(NamedTuple):
    """What every run of the filter on one robot shares."""

    settings: EkfSettings
    process_noise: ProcessNoise
    floor: Floor | None
    T_robot_camera: Array | None  # the frame of wheels and gyro
    ids: Iterator[int]


class Ekf:
    def __init__(self, state: State, timestamp: float, setup: Setup, metric: bool) -> None:
        self.state, self.timestamp, self.metric, self._setup = state, timestamp, metric, setup
        self.floor = setup.floor if metric else None
        self._initializer = INITIALIZERS[setup.settings.initialization](state, setup.settings, setup.ids)
        self._floor_scale: FloorScale | None = None
        self._pyramid: Pyramid | None = None
        self._orientation, self._failed = state.orientation, False
        self._most_found, self._detected_s = 0, -np.inf
        self._threshold_m = setup.settings.xyz_within_m
        self.inverse_range = 1.0
        """The median of the landmarks last matched."""

    def seed(self, cameras: Sequence[CameraView], corners: Points, rho: Array, rho_covariance: Array) -> Association:
        """Put the first landmarks in the state."""
        count, pyramid = len(rho), cameras[0].pyramid
        self._initializer.enter(corners, cameras[0], rho, DepthSource.independent(np.zeros(count)))
        depths = 6 * landmark_block(np.arange(count)) + 5
        self.state.P[np.ix_(depths, depths)] = rho_covariance
        self._pyramid = pyramid
        if self.floor and self._setup.settings.floor_scale and len(cameras) == 1:
            self._floor_scale = FloorScale(self.state, self.floor, pyramid, self._setup.settings.max_landmarks)
        rays = corners.xy_rho[:, :2].copy()
        return Association([Matches(np.arange(count), rays, project_rays(pyramid.lens, rays)[1])], np.arange(count))

    def step(self, cameras: Sequence[CameraView], timestamp: float, motion: Motion, since_s: float) -> Association:
        """Predict and update. If too few matches agree it finds none, and leaves the state at its prediction.

        `motion` is the robot's since the last frame that had a pose, `since_s` ago.
        """
        state, pyramid, (settings, process_noise, _, T_robot_camera, _) = self.state, cameras[0].pyramid, self._setup
        predict(state, timestamp - self.timestamp, loosened(process_noise, motion, self.metric))
        if T_robot_camera is not None:
            apply_motion(state, motion, since_s, T_robot_camera, self.metric)
        blur_px = pyramid.lens[1] * process_noise.angular * (timestamp - self.timestamp) ** 2
        self.timestamp, guided = timestamp, motion.has_travel and self.metric
        least = _LEAST_MATCHES if self._most_found > 2 * _LEAST_MATCHES else 3  # a target has only four corners
        association = measure(
            state, cameras, self.floor, settings, least, wary=self._failed and not guided, staged=blur_px > _SHARP_PX
        )
        if len(association.found) == 0 and self._pyramid is not None and not (guided and self._failed):
            # After a jolt the thumbnails know the turn better than the velocity does.
            turn = rotation_between(pyramid, make_thumbnail(pyramid), make_thumbnail(self._pyramid))
            predicted, state.orientation = (
                state.orientation,
                turned(self._orientation, Rotation.from_matrix(turn.T).as_rotvec(), False),
            )
            association = measure(state, cameras, self.floor, settings, least, wary=True, staged=True)
            if len(association.found) == 0:
                state.orientation = predicted
        self._failed = len(association.found) == 0
        if not self._failed:
            if self._floor_scale:
                self._floor_scale.hold(pyramid)
            self._pyramid, self._orientation = pyramid, state.orientation
            self._most_found = max(self._most_found, len(association.found))
        return association

    def renew(
        self, cameras: Sequence[CameraView], association: Association, release: Callable[[State, Array], None]
    ) -> None:
        """Remove landmarks, telling `release` which, and only then add others, so that the bound always holds."""
        state, settings = self.state, self._setup.settings
        management.record(state.landmarks, association.searched, association.found, settings.utility_memory)
        self._measure_range(association.found)
        kept = ~management.leaving(state.landmarks, state.depth_variances(), settings)
        release(state, ~kept)
        state.keep(kept)
        found = [rows(m._replace(point=(np.cumsum(kept) - 1)[m.point]), kept[m.point]) for m in association.matches]
        if len(cameras) > 1 and self._threshold_m is None:
            self._threshold_m = depth_threshold(
                cameras[0].pyramid.lens[1], float(np.linalg.norm(cameras[1].T_left_camera[:3, 3]))
            )
        if self._threshold_m and self.metric and settings.inverse_depth:
            switch_forms(state, self._threshold_m)
        current = FrameContext(cameras[0].pyramid, found[0], self.floor, self.inverse_range)
        self._initializer.advance(current, self._room())
        stereo = len(cameras) > 1 and self.metric
        wanted = self._room() if stereo else self._initializer.wants(self._room())
        if wanted and wanted * (self.timestamp - self._detected_s) >= _BATCH_S * settings.max_landmarks:
            self._detected_s = self.timestamp
            self._add_corners(cameras if stereo else cameras[:1], found, current)
        if not settings.inverse_depth:
            make_all_xyz(state)

    def _add_corners(self, cameras: Sequence[CameraView], found: list[Matches], current: FrameContext) -> None:
        """From both cameras if they agree, else from the left; and from the right if the left has too few."""
        initializer, bound, left = self._initializer, self._setup.settings.max_landmarks, cameras[0].pyramid
        taken = project_rays(left.lens, found[0].ray)[0]
        if len(cameras) == 1:
            taken = np.vstack([taken, initializer.waiting_pixels()])
            initializer.offer(management.free_corners(left, taken, initializer.wants(self._room()), bound), current)
            return
        corners = management.free_corners(left, taken, self._room(), bound)
        both = triangulated(corners, left, cameras[1])
        initializer.enter_stereo(rows(corners, both), cameras[0])
        if self._setup.settings.stereo_only:
            return
        initializer.offer(rows(corners, np.flatnonzero(~both)[: initializer.wants(self._room())]), current)
        if len(found) > 1 and len(taken) + len(both) < self._setup.settings.min_matches:
            right = cameras[1].pyramid
            corners = management.free_corners(right, project_rays(right.lens, found[1].ray)[0], self._room(), bound)
            rho = np.full(len(corners.xy_rho), self.inverse_range)
            initializer.enter(corners, cameras[1], rho, DepthSource.independent(rho**2))

    def _room(self) -> int:
        return self._setup.settings.max_landmarks - len(self.state.landmarks.y)

    def _measure_range(self, found: Array) -> None:
        if len(found):
            y, axes = self.state.landmarks.y[found], self.state.landmarks.axes[found]
            rho = sorted((y[:, 5] / np.hypot.reduce(from_camera(y, axes, self.state.T_world_camera)[0], 1)).tolist())
            self.inverse_range = max(statistics.median(rho), 0.2 * rho[-1], 1e-6)
