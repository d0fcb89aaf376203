"""A corner enters at once as a direction, and gains its depth from a side filter (Munguía and Grau 2010, 4)."""

from collections.abc import Iterator

import numpy as np

from filter_frontend.landmarks.initializers.base import DepthSource, FrameContext, LandmarkInitializer
from filter_frontend.landmarks.initializers.side_filter import INFLATION, SideFilters
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inverse_depth import from_camera, in_world, observe
from filter_frontend.state.vector import State, landmark_block
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, Points, joined, rows


class Concurrent(LandmarkInitializer):
    """A direction is a landmark whose inverse range has no variance in the state, so no update moves it."""

    def __init__(self, state: State, settings: EkfSettings, ids: Iterator[int]) -> None:
        super().__init__(state, settings, ids)
        self._sides = SideFilters.begun(np.zeros(0, np.int64), 0, 1)

    def offer(self, corners: Points, current: FrameContext) -> None:
        count, rho = len(corners.xy_rho), current.inverse_range
        self.enter(
            corners, CameraView(current.pyramid), np.full(count, rho), DepthSource.independent(np.zeros(count)), rho
        )
        ids = self._state.landmarks.id
        self._sides = joined([self._sides, SideFilters.begun(ids[len(ids) - count :], rho, rho)])

    def advance(self, current: FrameContext, room: int) -> None:
        state, landmarks = self._state, self._state.landmarks
        sides = self._sides = rows(self._sides, np.isin(self._sides.id, landmarks.id[landmarks.external_sigma > 0]))
        matches = rows(current.matches, landmarks.external_sigma[current.matches.point] > 0)
        if len(matches.point) == 0:
            return
        chosen = np.searchsorted(sides.id, landmarks.id[matches.point])
        sides.step(chosen, *self._parallax_and_depth(matches))
        landmarks.y[matches.point, 5] = sides.x[chosen, 2].clip(0)
        ready = sides.x[chosen, 0] > np.radians(self._settings.alpha_min_deg)
        # Ahead of a forward camera few points reach that parallax, and directions alone cannot hold a position.
        baseline = np.linalg.norm(landmarks.y[matches.point, :3] - state.position, axis=1)
        ready |= baseline * current.inverse_range > self._settings.baseline_min
        variance = np.minimum(INFLATION * sides.P[chosen, 2, 2], landmarks.external_sigma[matches.point] ** 2)
        landmarks.external_sigma[matches.point] = np.where(ready, 0, np.sqrt(variance))
        depths = 6 * landmark_block(matches.point[ready]) + 5
        state.P[depths, depths] = variance[ready]  # eq. 30

    def _parallax_and_depth(self, matches: Matches) -> tuple[Array, Array]:
        """Eq. 26, and the variances of eq. 27."""
        state, pose = self._state, self._state.T_world_camera
        y, axes = state.landmarks.y[matches.point], state.landmarks.axes[matches.point]
        rays, H = observe(y, axes, pose)
        weight = matches.weight / self._settings.match_sigmas
        H, innovation = weight @ H, weight @ (matches.ray - rays)[:, :, None]
        S = H @ state.joint_covariances(landmark_block(matches.point)) @ H.transpose(0, 2, 1) + np.eye(2)
        pull = np.linalg.solve(S, H[:, :, 11:])
        rho_variance = 1 / ((pull * H[:, :, 11:]).sum(axis=(1, 2)) + 1e-12)
        rho = y[:, 5] + rho_variance * (pull * innovation).sum(axis=(1, 2))
        first, now = from_camera(y * [1, 1, 1, 1, 1, 0], axes, np.eye(4))[0], in_world(matches.ray, pose[:3, :3])[0]
        alpha_variance = np.trace(S, axis1=1, axis2=2) / (weight**2).sum(axis=(1, 2))
        alpha = np.arccos((first * now).sum(axis=1).clip(-1, 1))
        return np.column_stack([alpha, rho]), np.column_stack([alpha_variance, rho_variance])
