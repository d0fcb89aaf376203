"""Delayed initialization of landmarks. Equations are those of Munguía and Grau 2012, section 2.6."""

from collections.abc import Iterator

import numpy as np

from filter_frontend.association.appearance import slopes
from filter_frontend.landmarks.initializers.base import DepthSource, FrameContext, LandmarkInitializer
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inverse_depth import Triangle, triangulate
from filter_frontend.state.vector import FLOOR_VIEW, VIEW_COUNT, State, view_block
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.poses import invert, transform_point
from ptam_robot.kernels.arrays import Array, Flags, Matrices
from ptam_robot.kernels.compiled import short_kernel
from ptam_robot.map.neighbourhood import view_changes
from ptam_robot.map.point_creation import ANCHOR_SIGMA_PX, points_at
from ptam_robot.map.tables import Matches, Points, joined, rows
from ptam_robot.measure.matching.matcher import Predictions, find, predict

# A candidate may be missed in this many consecutive frames, so that a brief blur or occlusion does not drop it.
_MAX_MISSED_FRAMES = 2
# Candidates wait until there is room for this many, since growing the covariance costs as much for one as for several.
_MIN_BATCH_LANDMARKS = 4
# A match further than this from its epipolar line, in pixels of the patch's level, is taken for an outlier.
_MAX_EPIPOLAR_ERROR_PX = 2.5
# A candidate is ready after this much rotation, since a turn on the spot needs landmarks but gives no baseline.
_READY_TURN_RAD = np.radians(8)
# On a slow robot, landmarks may fail faster than parallax builds up. So the state counts as underfilled while its bound
# is more than this many times its size, and the baseline that makes a candidate ready is then this many times shorter.
_UNDERFILLED_RATIO = 2
_UNDERFILLED_BASELINE_RATIO = 10
# A distant candidate's inverse range is bounded by this ratio of the scene's median, because the bound from its
# parallax grows without limit as the baseline shrinks.
_MAX_INVERSE_RANGE_RATIO = 2
# The views before this one have other uses, and all the rest anchor candidates.
_FIRST_CANDIDATE_VIEW = FLOOR_VIEW + 1


class Delayed(LandmarkInitializer):
    """Tracks a corner outside the state, as a candidate, until its parallax gives it a depth.

    Candidates are map points. The anchor of each is the state's view that holds the pose from which it was first seen.
    """

    def __init__(self, state: State, settings: EkfSettings, ids: Iterator[int]) -> None:
        super().__init__(state, settings, ids)
        self._candidates = Points.blank(0)
        self._pixels = np.zeros((0, 2))  # the predicted pixels of the candidates in view
        self._first_variances = np.zeros((VIEW_COUNT, 6))  # the variances of each view's pose when it was cloned

    def corners_wanted(self, room: int) -> int:
        """Return how many more candidates may wait. They are outside the state, so `room` does not limit them."""
        return max(self._settings.max_landmarks - len(self._candidates.xy_rho), 0)

    def candidate_pixels(self) -> Array:
        """Return the predicted pixels of the candidates that are in view."""
        return self._pixels

    def offer(self, corners: Points, current: FrameContext) -> None:
        """Make the corners candidates, in place of those of the view that has the fewest, if they outnumber those."""
        anchored = np.bincount(self._candidates.anchor, minlength=VIEW_COUNT)
        counts = anchored[_FIRST_CANDIDATE_VIEW : self._state.view_count]
        if counts.min() >= len(corners.xy_rho):
            return
        view = _FIRST_CANDIDATE_VIEW + int(counts.argmin())
        self._state.clone_pose(view)
        self._first_variances[view] = self._state.P.diagonal()[:6]
        corners.anchor[:] = view
        corners.views[:] = 1  # A point with no views counts as culled, and would not be searched for.
        corners.xy_rho[:, 2] = corners.sigma[:] = current.inverse_range
        self._candidates = joined([rows(self._candidates, self._candidates.anchor != view), corners])

    def advance(self, current: FrameContext, room: int) -> None:
        """Track the candidates into the current frame, drop the lost ones, and add up to `room` that are ready."""
        state, pyramid = self._state, current.pyramid
        # An IMU may have taken the last view's place in the state.
        candidates = self._candidates = rows(self._candidates, self._candidates.anchor < state.view_count)
        T_world_camera = state.T_world_camera
        everything = np.arange(len(candidates.xy_rho))
        predictions = predict(pyramid, candidates, invert(state.views), invert(T_world_camera), everything)
        matches = find(
            pyramid, candidates, predictions, np.arange(len(predictions.point)), self._settings.min_search_px
        )
        matches = rows(matches, self._refine_candidates(matches, T_world_camera, current))
        candidates.misses[:] += 1
        candidates.misses[matches.point] = 0
        kept = candidates.misses <= _MAX_MISSED_FRAMES
        if room >= _MIN_BATCH_LANDMARKS:
            kept[self._add_ready(matches, predictions, room, current)] = False
        self._candidates = rows(candidates, kept)
        self._pixels = predictions.pixel[kept[predictions.point]]

    def _refine_candidates(self, matches: Matches, T_world_camera: Array, current: FrameContext) -> Array:
        """Refine the depths and slopes that guide the search. Return a mask of the matches on their epipolar lines."""
        candidates = self._candidates
        T_camera_view = invert(T_world_camera) @ self._state.views
        inliers = _refine_depths(candidates, T_camera_view, matches, current.pyramid.lens[1], current.inverse_range)
        candidates.slope[:] = slopes(candidates.xy_rho, current.floor)
        return inliers

    def _add_ready(self, matches: Matches, predictions: Predictions, room: int, current: FrameContext) -> Array:
        """Add up to `room` of the matched candidates that are ready, those with the most parallax first.

        Return the candidates to drop: those that were added, and those ready but too near the direction of travel.
        """
        state, settings, T_world_camera = self._state, self._settings, self._state.T_world_camera
        views = self._candidates.anchor[matches.point]
        triangles = triangulate(
            self._candidates.xy_rho[matches.point, :2], state.views[views], matches.ray, T_world_camera
        )

        has_parallax = triangles.alpha > np.radians(settings.alpha_min_deg)
        has_turned = view_changes(invert(state.views), invert(T_world_camera), 0.0)[1][views] > _READY_TURN_RAD
        min_baseline_share = settings.baseline_min
        if len(state.landmarks.y) < settings.max_landmarks / _UNDERFILLED_RATIO:
            min_baseline_share = settings.baseline_min / _UNDERFILLED_BASELINE_RATIO
        has_baseline = triangles.baseline * current.inverse_range > min_baseline_share
        ready = has_parallax | has_turned | has_baseline

        along_travel = ready & (np.sin(triangles.beta) < np.sin(np.radians(settings.beta_min_deg)))
        chosen = np.flatnonzero(ready & ~along_travel)
        chosen = chosen[np.argsort(-triangles.alpha[chosen], kind="stable")][:room]
        if len(chosen):
            levels = predictions.level[np.searchsorted(predictions.point, matches.point[chosen])]
            self._promote(rows(matches, chosen), levels, rows(triangles, chosen), has_parallax[chosen], current)
        return np.concatenate([matches.point[chosen], matches.point[along_travel]])

    def _promote(
        self, matches: Matches, levels: Array, triangles: Triangle, has_parallax: Array, current: FrameContext
    ) -> None:
        """Add matched candidates to the state, anchored at the current camera and with new patches from `levels`.

        One that `has_parallax` takes its triangulated inverse range (eq. 2.56 to 2.60). Any other is distant, and
        takes half of the largest inverse range that would show so little parallax, with as large a sigma (eq. 2.61).
        """
        lens, settings = current.pyramid.lens, self._settings
        views, first_levels = self._candidates.anchor[matches.point], self._candidates.level[matches.point]

        # These Jacobians are by the two rays' whitened errors, so their squares sum to a variance.
        by_second = triangles.by_second[:, None] @ np.linalg.inv(matches.weight)
        by_first = triangles.by_first * (ANCHOR_SIGMA_PX * 2.0**first_levels / lens[1])[:, None]
        variance = settings.match_sigmas**2 * ((by_second**2).sum(axis=(1, 2)) + (by_first**2).sum(axis=1))
        by_view = triangles.by_view
        if settings.first_view == "independent":
            # The paper counts the first pose's error as noise that is independent of the state (eq. 2.58).
            variance = variance + (by_view**2 * self._first_variances[views]).sum(axis=1)
            by_view = 0 * by_view

        # Travel towards a point shows no parallax however near the point is, so the bound is divided by sin β.
        max_rho = 2 * np.sin(np.radians(settings.alpha_min_deg) / 2) / (triangles.baseline * np.sin(triangles.beta))
        max_rho = np.minimum(max_rho, _MAX_INVERSE_RANGE_RATIO * current.inverse_range)

        rho = np.where(has_parallax, triangles.rho, max_rho / 2)
        source = DepthSource(
            variance=np.where(has_parallax, variance, (max_rho / 2) ** 2),
            by_camera=triangles.by_camera * has_parallax[:, None],
            block=view_block(views),
            by_block=by_view * has_parallax[:, None],
        )
        corners = points_at(current.pyramid, 0, project_rays(lens, matches.ray)[0], levels)
        self.add_landmarks(corners, CameraView(current.pyramid), rho, source)


@short_kernel
def _refine_depths(
    candidates: Points, T_camera_view: Matrices, matches: Matches, focal_px: float, prior_sigma: float
) -> Flags:
    """Move each matched candidate's inverse depth by one Gauss-Newton step, damped by a prior of `prior_sigma`.

    Return a mask of the matches that then lie near their predictions. The other candidates are left unchanged.
    """
    inliers = np.zeros(len(matches.point), np.bool_)
    for i, p in enumerate(matches.point):
        T = T_camera_view[candidates.anchor[p]]
        x, y, z = transform_point(T, candidates.xy_rho[p, 0], candidates.xy_rho[p, 1], candidates.xy_rho[p, 2])
        # (ax, ay) is the pixel's derivative by the inverse depth, and (ex, ey) is its residual.
        ax, ay = focal_px * (T[0, 3] - x / z * T[2, 3]) / z, focal_px * (T[1, 3] - y / z * T[2, 3]) / z
        ex, ey = focal_px * (matches.ray[i, 0] - x / z), focal_px * (matches.ray[i, 1] - y / z)
        information = ax * ax + ay * ay + 1 / prior_sigma**2
        step = (ax * ex + ay * ey) / information
        inliers[i] = (ex - ax * step) ** 2 + (ey - ay * step) ** 2 < (
            _MAX_EPIPOLAR_ERROR_PX * (1 << candidates.level[p])
        ) ** 2
        if inliers[i]:
            candidates.xy_rho[p, 2], candidates.sigma[p] = (
                max(candidates.xy_rho[p, 2] + step, 0.0),
                1 / np.sqrt(information),
            )
    return inliers
