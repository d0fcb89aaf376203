"""A corner waits outside the state until its parallax gives a depth (Munguía and Grau 2012, 2.6)."""

from collections.abc import Iterator

import numpy as np

from filter_frontend.association.appearance import slopes
from filter_frontend.landmarks.initializers.base import DepthSource, FrameContext, LandmarkInitializer
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inverse_depth import Triangle, triangle
from filter_frontend.state.vector import FLOOR_VIEW, VIEWS, State, view_block
from ptam_robot.estimation.matching.matcher import Predictions, find, predict
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert, transform_point
from ptam_robot.kernels.arrays import Array, Flags, Matrices
from ptam_robot.kernels.compiled import short_kernel
from ptam_robot.map.neighbourhood import view_changes
from ptam_robot.map.point_creation import ANCHOR_SIGMA_PX, points_at
from ptam_robot.map.tables import Matches, Points, joined, rows

_MOST_MISSES = 2
_LEAST_BATCH = 4  # growing the covariance costs as much for one landmark as for several
_OFF_LINE_PX = 2.5
_TURN_RAD = np.radians(8)  # a turn on the spot gives no parallax and no baseline, but it does need landmarks


class Delayed(LandmarkInitializer):
    """Candidates are points anchored in the state's views."""

    def __init__(self, state: State, settings: EkfSettings, ids: Iterator[int]) -> None:
        super().__init__(state, settings, ids)
        self._candidates, self._pixels = Points.blank(0), np.zeros((0, 2))
        self._first_variances = np.zeros((VIEWS, 6))

    def wants(self, room: int) -> int:
        return max(self._settings.max_landmarks - len(self._candidates.xy_rho), 0)

    def waiting_pixels(self) -> Array:
        return self._pixels

    def offer(self, corners: Points, current: FrameContext) -> None:
        counts = np.bincount(self._candidates.anchor, minlength=VIEWS)[FLOOR_VIEW + 1 :]
        if counts.min() >= len(corners.xy_rho):
            return
        view = FLOOR_VIEW + 1 + int(counts.argmin())
        self._state.remember(view)
        self._first_variances[view] = self._state.P.diagonal()[:6]
        corners.anchor[:], corners.views[:] = view, 1
        corners.xy_rho[:, 2] = corners.sigma[:] = current.inverse_range
        self._candidates = joined([rows(self._candidates, self._candidates.anchor != view), corners])

    def advance(self, current: FrameContext, room: int) -> None:
        state, waiting, pyramid = self._state, self._candidates, current.pyramid
        pose, T_view_world = state.T_world_camera, invert(state.views)
        seen = predict(pyramid, waiting, T_view_world, invert(pose), np.arange(len(waiting.xy_rho)))
        matches = find(pyramid, waiting, seen, np.arange(len(seen.point)), self._settings.min_search_px)
        matches = rows(matches, self._follow(matches, pose, current))
        waiting.misses[:] += 1
        waiting.misses[matches.point] = 0
        kept = waiting.misses <= _MOST_MISSES
        if room >= _LEAST_BATCH:
            kept[self._admit(matches, seen, room, current)] = False
        self._candidates, self._pixels = rows(waiting, kept), seen.pixel[kept[seen.point]]

    def _admit(self, matches: Matches, seen: Predictions, room: int, current: FrameContext) -> Array:
        """Promote those that are ready, by their parallax. Returns the candidates that are done with."""
        state, settings, pose = self._state, self._settings, self._state.T_world_camera
        views = self._candidates.anchor[matches.point]
        sides = triangle(self._candidates.xy_rho[matches.point, :2], state.views[views], matches.ray, pose)
        turned = view_changes(invert(state.views), invert(pose), 0.0)[1][views] > _TURN_RAD
        near = sides.alpha > np.radians(settings.alpha_min_deg)
        # On a slow robot, landmarks may fail faster than parallax comes.
        starving = len(state.landmarks.y) < settings.max_landmarks / 2
        ready = (
            near | turned | (sides.baseline * current.inverse_range > settings.baseline_min / (10 if starving else 1))
        )
        ahead = ready & (np.sin(sides.beta) < np.sin(np.radians(settings.beta_min_deg)))
        chosen = np.flatnonzero(ready & ~ahead)
        chosen = chosen[np.argsort(-sides.alpha[chosen], kind="stable")][:room]
        if len(chosen):
            levels = seen.level[np.searchsorted(seen.point, matches.point[chosen])]
            self._promote(rows(matches, chosen), levels, rows(sides, chosen), near[chosen], current)
        return np.concatenate([matches.point[chosen], matches.point[ahead]])

    def _follow(self, matches: Matches, pose: Array, current: FrameContext) -> Array:
        """Refine the depths that guide the search. Returns which matches lie on their epipolar lines."""
        waiting, T_camera_view = self._candidates, invert(pose) @ self._state.views
        good = _refine_depths(waiting, T_camera_view, matches, current.pyramid.lens[1], current.inverse_range)
        waiting.slope[:] = slopes(waiting.xy_rho, current.floor)
        return good

    def _promote(self, matches: Matches, levels: Array, sides: Triangle, near: Array, current: FrameContext) -> None:
        """Eq. 2.56 to 2.60 for `near` candidates, and eq. 2.61 for the others."""
        lens, settings = current.pyramid.lens, self._settings
        views, first_levels = self._candidates.anchor[matches.point], self._candidates.level[matches.point]
        by_second = sides.by_second[:, None] @ np.linalg.inv(matches.weight)
        by_first = sides.by_first * (ANCHOR_SIGMA_PX * 2.0**first_levels / lens[1])[:, None]
        variance = settings.match_sigmas**2 * ((by_second**2).sum(axis=(1, 2)) + (by_first**2).sum(axis=1))
        by_view = sides.by_view
        if settings.first_view == "independent":  # eq. 2.58
            variance, by_view = variance + (by_view**2 * self._first_variances[views]).sum(axis=1), 0 * by_view
        # Travel towards a point shows no parallax however near it is, hence the sine.
        bound = 2 * np.sin(np.radians(settings.alpha_min_deg) / 2) / (sides.baseline * np.sin(sides.beta))
        bound = np.minimum(bound, 2 * current.inverse_range)
        source = DepthSource(
            np.where(near, variance, (bound / 2) ** 2),
            sides.by_camera * near[:, None],
            view_block(views),
            by_view * near[:, None],
        )
        corners = points_at(current.pyramid, 0, project_rays(lens, matches.ray)[0], levels)
        self.enter(corners, CameraView(current.pyramid), np.where(near, sides.rho, bound / 2), source)


@short_kernel
def _refine_depths(
    waiting: Points, T_camera_view: Matrices, matches: Matches, focal_px: float, usual_rho: float
) -> Flags:
    good = np.zeros(len(matches.point), np.bool_)
    for i, p in enumerate(matches.point):
        T = T_camera_view[waiting.anchor[p]]
        x, y, z = transform_point(T, waiting.xy_rho[p, 0], waiting.xy_rho[p, 1], waiting.xy_rho[p, 2])
        ax, ay = focal_px * (T[0, 3] - x / z * T[2, 3]) / z, focal_px * (T[1, 3] - y / z * T[2, 3]) / z
        ex, ey = focal_px * (matches.ray[i, 0] - x / z), focal_px * (matches.ray[i, 1] - y / z)
        information = ax * ax + ay * ay + 1 / usual_rho**2
        step = (ax * ex + ay * ey) / information
        good[i] = (ex - ax * step) ** 2 + (ey - ay * step) ** 2 < (_OFF_LINE_PX * (1 << waiting.level[p])) ** 2
        if good[i]:
            waiting.xy_rho[p, 2], waiting.sigma[p] = max(waiting.xy_rho[p, 2] + step, 0.0), 1 / np.sqrt(information)
    return good
