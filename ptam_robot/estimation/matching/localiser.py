"""One image against the map from a guessed pose: coarse, then fine (Jia et al. 2016, 2.3)."""

from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.matching.matcher import Predictions, choose, find, predict
from ptam_robot.estimation.matching.pose_solver import PoseFit, consensus, solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.settings import TrackingSettings
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import nearest_keyframes, points_seen_by
from ptam_robot.map.tables import Snapshot
from ptam_robot.vision.pyramid import Pyramid

_NEAR_KEYFRAMES = 5
_COARSE_POINTS, _WIDE_POINTS = 80, 200
_COARSE_DEG, _WIDE_DEG = 3.0, 10.0
_FINE_PX = 3.0


class Fix(NamedTuple):
    fit: PoseFit
    searched: int
    inverse_depth: float  # of the nearer part of the scene

    @property
    def found(self) -> int:
        return len(self.fit.inliers.point)

    @property
    def share(self) -> float:
        return self.found / max(self.searched, 1)

    @property
    def good(self) -> bool:
        return self.found >= 30 and self.share >= 0.3

    @property
    def usable(self) -> bool:
        return self.found >= 20 and self.share >= 0.13


def near_inverse_depth(seen: Predictions) -> float:
    """The upper quartile: ahead of a forward camera the mean is far away, but near things change the view."""
    rho = seen.inverse_depth
    return max(float(np.partition(rho, 3 * len(rho) // 4)[3 * len(rho) // 4]), 1e-6) if len(rho) else 1e-6


class Localiser:
    def __init__(self, world: Snapshot | Draft, settings: TrackingSettings) -> None:
        self.world, self.settings = world, settings
        self._near: tuple[int, ...] = ()
        self._ids = np.zeros(0, np.int64)

    def locate(self, pyramid: Pyramid, among: Array, guess: Array, inverse_depth: float, wide: bool = False) -> Fix:
        """Against the nearest `among` these keyframes. `wide` is for a guess that may be far off, and costs more."""
        world, focal_px = self.world, pyramid.lens[1]
        fast = self.settings.fast_threshold if self.settings.search == "corners" else 0
        ids = self._points_near(among, guess, inverse_depth)

        def look(pose: Array) -> Predictions:
            return predict(pyramid, world.points, world.T_keyframe_world, pose, ids)

        seen, budget = look(guess), _WIDE_POINTS if wide else _COARSE_POINTS
        for least_level in (2, 1, 0):
            chosen = choose(pyramid, seen, least_level, budget)
            if len(chosen) >= budget // 2:
                break
        radius_px = focal_px * np.radians(_WIDE_DEG if wide else _COARSE_DEG)
        matches = find(pyramid, world.points, seen, chosen, radius_px, fast)
        if wide:
            guess, matches = consensus(world, matches, guess, 5 / focal_px)
        coarse = solve_pose(world, matches, guess)
        radius_px = 3 * _FINE_PX
        if len(coarse.inliers.point) >= 10:
            guess, radius_px = coarse.T_camera_world, _FINE_PX * (2 if wide else 1)
            seen = look(guess)
        chosen = choose(pyramid, seen, 0, self.settings.max_points)
        fit = solve_pose(world, find(pyramid, world.points, seen, chosen, radius_px, fast), guess)
        return Fix(fit, len(chosen), near_inverse_depth(seen))

    def _points_near(self, among: Array, T_camera_world: Array, inverse_depth: float) -> Array:
        order = nearest_keyframes(self.world, among, T_camera_world, inverse_depth)
        near = tuple(sorted(order[:_NEAR_KEYFRAMES].tolist()))
        if near != self._near:
            self._near, self._ids = near, points_seen_by(self.world, near)
        return self._ids
