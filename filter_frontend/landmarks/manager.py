"""The steps that keep the bounded state supplied with landmarks, once a frame (Jesus and Ventura 2012, 3)."""

import statistics
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from filter_frontend.association.update import Association
from filter_frontend.landmarks import management
from filter_frontend.landmarks.initializers import INITIALIZERS
from filter_frontend.landmarks.initializers.base import DepthSource, FrameContext
from filter_frontend.landmarks.initializers.stereo import triangulate_stereo
from filter_frontend.landmarks.moving_corners import MovingCorners
from filter_frontend.landmarks.xyz import depth_threshold, make_all_xyz, switch_forms
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.vector import State, landmark_block
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, Points, rows
from ptam_robot.mapping.points.measured_depths import give_depths
from ptam_robot.measure.frame import Frame, awaits_depth
from ptam_robot.vision.depth import DepthImage

# Detecting corners costs as much for one as for many. So it waits until the share of the state that is wanted, times
# the seconds since the last detection, reaches this.
_DETECTION_SHARE_S = 0.04
# Ahead of a forward camera most landmarks are far, so the typical inverse range is at least this share of the largest.
_MIN_NEAREST_SHARE = 0.2

Release = Callable[[State, Array], None]
"""Is told, with a flag for each landmark, which ones are about to leave the state."""


class LandmarkManager:
    """Removes and adds the landmarks of one filter."""

    def __init__(
        self, state: State, settings: EkfSettings, ids: Iterator[int], floor: Floor | None, metric: bool
    ) -> None:
        self._state = state
        self._settings = settings
        self._floor = floor
        self._metric = metric
        self._initializer = INITIALIZERS[settings.initialization](state, settings, ids)
        self._moving = MovingCorners()
        self._last_detection_s = -np.inf
        self._xyz_within_m = settings.xyz_within_m
        self.inverse_range = 1.0
        """The typical inverse range of the landmarks that were last matched."""

    def add_first(self, left: CameraView, corners: Points, rho: Array, rho_covariance: Array) -> Association:
        """Put the first landmarks into an empty state, and return them as if they had been matched."""
        landmarks = np.arange(len(rho))
        self._initializer.add_landmarks(corners, left, rho, DepthSource.independent(np.zeros(len(rho))))
        depths = 6 * landmark_block(landmarks) + 5
        self._state.P[np.ix_(depths, depths)] = rho_covariance
        rays = corners.xy_rho[:, :2].copy()
        return Association([Matches(landmarks, rays, project_rays(left.pyramid.lens, rays)[1])], landmarks)

    def update(self, frame: Frame, cameras: Sequence[CameraView], association: Association, release: Release) -> None:
        """Remove landmarks, and only then add others, so that the bound on the state always holds."""
        state, settings = self._state, self._settings
        management.record_search(state.landmarks, association.searched, association.found, settings.utility_memory)
        self._measure_inverse_range(association.found)
        matches = self._remove_landmarks(association, release)
        self._switch_parametrizations(cameras)
        context = FrameContext(cameras[0].pyramid, matches[0], self._floor, self.inverse_range)
        self._initializer.advance(context, self._room())
        self._moving.add(frame, state.T_world_camera)
        self._detect_corners(frame, cameras, matches, context)
        if not settings.inverse_depth:
            make_all_xyz(state)

    def _measure_inverse_range(self, found: Array) -> None:
        if len(found):
            y, axes = self._state.landmarks.y[found], self._state.landmarks.axes[found]
            lengths = np.hypot.reduce(from_camera(y, axes, self._state.T_world_camera)[0], 1)
            rho = sorted((y[:, 5] / lengths).tolist())
            self.inverse_range = max(statistics.median(rho), _MIN_NEAREST_SHARE * rho[-1], 1e-6)

    def _remove_landmarks(self, association: Association, release: Release) -> list[Matches]:
        """Remove the landmarks that are of no more use, and return the matches of the others under their new rows."""
        state = self._state
        kept = ~management.choose_removals(state.landmarks, state.inverse_range_variances(), self._settings)
        release(state, ~kept)
        state.keep(kept)
        new_rows = np.cumsum(kept) - 1
        return [rows(m._replace(point=new_rows[m.point]), kept[m.point]) for m in association.matches]

    def _switch_parametrizations(self, cameras: Sequence[CameraView]) -> None:
        """Hold near landmarks as XYZ and far ones as inverse depth. A stereo pair gives the threshold by default."""
        if len(cameras) > 1 and self._xyz_within_m is None:
            baseline_m = float(np.linalg.norm(cameras[1].T_left_camera[:3, 3]))
            self._xyz_within_m = depth_threshold(cameras[0].pyramid.lens[1], baseline_m)
        if self._xyz_within_m and self._metric and self._settings.inverse_depth:
            switch_forms(self._state, self._xyz_within_m)

    def _detect_corners(
        self, frame: Frame, cameras: Sequence[CameraView], matches: list[Matches], context: FrameContext
    ) -> None:
        """Look for new corners away from the matched landmarks, if enough are wanted to be worth the cost."""
        stereo, depth = len(cameras) > 1 and self._metric, frame.depth if self._metric else None
        if self._metric and awaits_depth(frame):
            return
        wanted = self._room() if stereo or depth else self._initializer.corners_wanted(self._room())
        bound = self._settings.max_landmarks
        if not wanted or wanted * (frame.timestamp - self._last_detection_s) < _DETECTION_SHARE_S * bound:
            return
        self._last_detection_s = frame.timestamp
        left = cameras[0].pyramid
        taken = project_rays(left.lens, matches[0].ray)[0]
        if stereo:
            self._add_stereo_corners(cameras, matches, taken, context)
        elif depth:
            self._add_depth_corners(cameras[0], depth, taken, context)
        else:
            taken = np.vstack([taken, self._initializer.candidate_pixels()])
            self._initializer.offer(management.detect_corners(left, taken, wanted, bound), context)

    def _add_stereo_corners(
        self, cameras: Sequence[CameraView], matches: list[Matches], taken: Array, context: FrameContext
    ) -> None:
        """Add the corners that both cameras see, then those of the left alone, then if need be those of the right."""
        initializer, settings, (left, right) = self._initializer, self._settings, cameras
        corners = management.detect_corners(left.pyramid, taken, self._room(), settings.max_landmarks)
        in_both = triangulate_stereo(corners, left.pyramid, right)
        initializer.add_stereo_landmarks(rows(corners, in_both), left)
        if settings.stereo_only:
            return
        initializer.offer(rows(corners, np.flatnonzero(~in_both)[: initializer.corners_wanted(self._room())]), context)
        if len(matches) > 1 and len(taken) + len(in_both) < settings.min_matches:
            taken = project_rays(right.pyramid.lens, matches[1].ray)[0]
            corners = management.detect_corners(right.pyramid, taken, self._room(), settings.max_landmarks)
            rho = np.full(len(corners.xy_rho), self.inverse_range)
            initializer.add_landmarks(corners, right, rho, DepthSource.independent(rho**2))

    def _add_depth_corners(self, left: CameraView, depth: DepthImage, taken: Array, context: FrameContext) -> None:
        """Add the corners that have a depth, and treat the others as one camera does."""
        initializer, bound = self._initializer, self._settings.max_landmarks
        taken = np.vstack([taken, initializer.candidate_pixels()])
        # A person may have all the strongest corners, so more are looked for than there is room for.
        corners = management.detect_corners(left.pyramid, taken, bound, bound)
        corners = rows(corners, np.flatnonzero(~self._moving.have_moved(corners.xy_rho[:, :2]))[: self._room()])
        known = give_depths(corners, depth, left.pyramid, self._floor)
        initializer.add_stereo_landmarks(rows(corners, known), left)
        initializer.offer(rows(corners, np.flatnonzero(~known)[: initializer.corners_wanted(self._room())]), context)

    def _room(self) -> int:
        return self._settings.max_landmarks - len(self._state.landmarks.y)
