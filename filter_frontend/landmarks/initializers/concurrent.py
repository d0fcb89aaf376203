"""Concurrent initialization of landmarks. Equations are those of Munguía and Grau 2010, section 4."""

from collections.abc import Iterator

import numpy as np

from filter_frontend.landmarks.initializers.base import DepthSource, FrameContext, LandmarkInitializer
from filter_frontend.landmarks.initializers.side_filter import VARIANCE_INFLATION_RATIO, SideFilters
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inverse_depth import from_camera, observe, world_directions
from filter_frontend.state.vector import State, landmark_block
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, Points, joined, rows


class Concurrent(LandmarkInitializer):
    """Adds a corner to the state at once as a direction, and estimates its depth in a side filter.

    A direction is a landmark whose inverse range has no variance in the state, so that no update moves it.
    """

    def __init__(self, state: State, settings: EkfSettings, ids: Iterator[int]) -> None:
        super().__init__(state, settings, ids)
        self._side_filters = SideFilters.initial(np.zeros(0, np.int64), 0, 1)

    def offer(self, corners: Points, current: FrameContext) -> None:
        """Add the corners as directions at the scene's median inverse range, and give each a side filter."""
        count = len(corners.xy_rho)
        rho = current.inverse_range
        source = DepthSource.independent(np.zeros(count))
        self.add_landmarks(corners, CameraView(current.pyramid), np.full(count, rho), source, external_sigma=rho)
        ids = self._state.landmarks.id
        self._side_filters = joined([self._side_filters, SideFilters.initial(ids[len(ids) - count :], rho, rho)])

    def advance(self, current: FrameContext, room: int) -> None:
        """Step the side filters of the matched directions, and hand the depths that are ready over to the state."""
        state, landmarks = self._state, self._state.landmarks
        direction_ids = landmarks.id[landmarks.external_sigma > 0]
        side_filters = self._side_filters = rows(self._side_filters, np.isin(self._side_filters.id, direction_ids))
        matches = rows(current.matches, landmarks.external_sigma[current.matches.point] > 0)
        if len(matches.point) == 0:
            return
        chosen = np.searchsorted(side_filters.id, landmarks.id[matches.point])
        side_filters.step(chosen, *self._measure_parallax_and_depth(matches))
        landmarks.y[matches.point, 5] = side_filters.x[chosen, 2].clip(0)

        ready = side_filters.x[chosen, 0] > np.radians(self._settings.alpha_min_deg)
        # Ahead of a forward camera few points reach that parallax, and directions alone cannot fix the position.
        # So a long enough baseline makes a depth ready as well.
        baseline = np.linalg.norm(landmarks.y[matches.point, :3] - state.position, axis=1)
        ready |= baseline * current.inverse_range > self._settings.baseline_min
        variance = np.minimum(
            VARIANCE_INFLATION_RATIO * side_filters.P[chosen, 2, 2], landmarks.external_sigma[matches.point] ** 2
        )
        landmarks.external_sigma[matches.point] = np.where(ready, 0, np.sqrt(variance))
        rho_indices = 6 * landmark_block(matches.point[ready]) + 5
        state.P[rho_indices, rho_indices] = variance[ready]  # eq. 30

    def _measure_parallax_and_depth(self, matches: Matches) -> tuple[Array, Array]:
        """Return each match's measured parallax and inverse range (eq. 26), and their variances (eq. 27)."""
        state, T_world_camera = self._state, self._state.T_world_camera
        y, axes = state.landmarks.y[matches.point], state.landmarks.axes[matches.point]
        rays, H = observe(y, axes, T_world_camera)
        weight = matches.weight / self._settings.match_sigmas
        H = weight @ H
        innovation = weight @ (matches.ray - rays)[:, :, None]
        S = H @ state.joint_covariances(landmark_block(matches.point)) @ H.transpose(0, 2, 1) + np.eye(2)

        # One Gauss-Newton step on the inverse range alone gives the value that best explains the match.
        weighted_by_rho = np.linalg.solve(S, H[:, :, 11:])
        rho_variance = 1 / ((weighted_by_rho * H[:, :, 11:]).sum(axis=(1, 2)) + 1e-12)
        rho = y[:, 5] + rho_variance * (weighted_by_rho * innovation).sum(axis=(1, 2))

        # The parallax is the angle between the landmark's first direction, which is h at ρ = 0, and its current one.
        first_direction = from_camera(y * [1, 1, 1, 1, 1, 0], axes, np.eye(4))[0]
        current_direction = world_directions(matches.ray, T_world_camera[:3, :3])[0]
        alpha_variance = np.trace(S, axis1=1, axis2=2) / (weight**2).sum(axis=(1, 2))
        alpha = np.arccos((first_direction * current_direction).sum(axis=1).clip(-1, 1))
        return np.column_stack([alpha, rho]), np.column_stack([alpha_variance, rho_variance])
