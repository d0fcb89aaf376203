"""Locate one image in the map from a guessed pose, in a coarse and a fine stage (Jia et al. 2016, section 2.3)."""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.shutter import with_more_shake
from ptam_robot.graph.pose_solver import PoseFit, ransac_pose, solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import nearest_keyframes, neighbouring_keyframes, points_seen_by
from ptam_robot.map.tables import Matches, Snapshot
from ptam_robot.measure.matching.matcher import Predictions, choose, find, predict
from ptam_robot.measure.matching.shake import fit_shake
from ptam_robot.settings import TrackingSettings
from ptam_robot.vision.pyramid import Pyramid

# Only the points of this many nearest keyframes are projected, so that a frame's time does not grow with the map.
_NEAR_KEYFRAMES = 5
# The coarse stage searches large windows, so it takes few points. Its radius covers the error of a predicted pose.
_COARSE_POINTS = 80
_COARSE_RADIUS_DEG = 3.0
# A wide search is for a guess that may be far off. Many of its matches are wrong, so it takes more points.
_WIDE_POINTS = 200
_WIDE_RADIUS_DEG = 10.0
# The coarse stage prefers high pyramid levels, where a window has fewer pixels. It lowers its minimum level in this
# order until it has half of its points.
_COARSE_MIN_LEVELS = (2, 1, 0)
# Matches from high levels are imprecise, so RANSAC's gate in a wide search is loose.
_RANSAC_TOLERANCE_PX = 5
# A coarse pose with fewer inliers than this is less reliable than the guess, and is dropped.
_MIN_COARSE_INLIERS = 10
# The fine stage only has to cover the error of the coarse pose. Its radius is larger after a wide search, and when the
# coarse pose was dropped.
_FINE_RADIUS_PX = 3.0
_AFTER_WIDE_RADIUS_PX = 6.0
_NO_COARSE_RADIUS_PX = 9.0
# If the camera shakes, it grows by this many deviations of the shake.
_SHAKE_RADIUS_SIGMAS = 2
# The matches of one image share their errors, so more inliers than this share of `max_points` hardly improve its pose.
_ENOUGH_INLIERS_SHARE = 0.4
# A good fix has this many inliers, and this share of the points searched for. It can be trusted without other evidence.
_MIN_GOOD_POINTS = 30
_MIN_GOOD_SHARE = 0.3
# A usable fix is weaker, but still carries tracking through blur or occlusion. Below it, the inliers may be chance.
_MIN_USABLE_POINTS = 20
_MIN_USABLE_SHARE = 0.13
# Once a wide search has failed, the view is nearly always of another place. So the fine stage first tries this share of
# its points, and gives up if their share of inliers is more than two deviations below a usable one.
_SAMPLE_SHARE = 0.25
_MIN_SAMPLE_INLIER_SHARE = 0.06


class Fix(NamedTuple):
    """A camera pose that was measured against the map, with the counts that show how reliable it is."""

    fit: PoseFit
    searched: int  # the number of points that the fine stage searched for
    inverse_depth: float  # the scene's `near_inverse_depth`
    lens: Array  # the one that the inliers' rays refer to, which has the frame's shake if the camera shakes
    alone: bool = True  # whether the inliers alone give this pose, so that it can be solved again from them
    spared: int = 0  # the number of points that were not searched for, because the others were enough

    @property
    def found(self) -> int:
        """Return the number of inliers."""
        return len(self.fit.inliers.point)

    @property
    def share(self) -> float:
        """Return the share of the points searched for that are inliers."""
        return self.found / max(self.searched, 1)

    @property
    def findable(self) -> float:
        """Return the number of inliers to expect if no point had been spared."""
        return self.found + self.share * self.spared

    @property
    def good(self) -> bool:
        """Return whether the pose can be trusted without other evidence."""
        return self.found >= _MIN_GOOD_POINTS and self.share >= _MIN_GOOD_SHARE

    @property
    def usable(self) -> bool:
        """Return whether the pose is at least good enough to keep tracking from."""
        return self.found >= _MIN_USABLE_POINTS and self.share >= _MIN_USABLE_SHARE


def near_inverse_depth(seen: Predictions) -> float:
    """Return the upper quartile of the points' inverse depths, which stands for the near part of the scene.

    Ahead of a forward camera the mean depth is large, but it is the near things that change the view.
    """
    rho = seen.inverse_depth
    if len(rho) == 0:
        return 1e-6
    quartile = 3 * len(rho) // 4
    return max(float(np.partition(rho, quartile)[quartile]), 1e-6)


class Localiser:
    """Locates images in one version of the map. It caches the points of the nearest keyframes between calls."""

    def __init__(self, world: Snapshot | Draft, settings: TrackingSettings) -> None:
        self.world, self.settings = world, settings
        self._near_keyframes: tuple[int, ...] = ()
        self._near_points = np.zeros(0, np.int64)

    def locate(
        self,
        pyramid: Pyramid,
        among: Array,
        guess: Array,
        inverse_depth: float,
        wide: bool = False,
        ignored: Array | None = None,
        expected_share: float = 0.0,
    ) -> Fix:
        """Measure the image's pose from the points of the keyframes, out of `among`, that are nearest to the `guess`.

        `guess` is a `T_camera_world`, and the scene's `inverse_depth` weighs travel against rotation in that choice.
        `wide` searches larger windows and uses RANSAC. It is for a guess that may be far off, and costs more.
        The points `ignored` are not searched for. The larger the `expected_share` of inliers, the fewer points are.
        """
        ids = self._points_near(among, guess, inverse_depth, ignored)
        seen = self._predict(pyramid, guess, ids)
        guess, coarse = self._coarse_stage(pyramid, seen, guess, wide)
        if coarse is None and wide:
            return self._fine_stage_unless_hopeless(pyramid, seen, guess)
        share = 1 / max(expected_share / _ENOUGH_INLIERS_SHARE, 1)
        if coarse is None:
            fix = self._fine_stage(pyramid, seen, guess, _NO_COARSE_RADIUS_PX, share)
            return fix if fix.good else self._aligned_again(pyramid, seen, fix)
        if wide:
            return self._fine_stage(pyramid, self._predict(pyramid, coarse, ids), coarse, _AFTER_WIDE_RADIUS_PX)
        # A small correction brings too few points into view to be worth projecting the others again.
        seen = self._predict(pyramid, coarse, seen.point)
        return self._fine_stage(pyramid, seen, coarse, _FINE_RADIUS_PX, share)

    def locate_further(
        self, pyramid: Pyramid, among: Array, guess: Array, inverse_depth: float, ignored: Array
    ) -> Fix | None:
        """Search widely around a guess that has been tried narrowly. Return None unless that corrects the guess."""
        ids = self._points_near(among, guess, inverse_depth, ignored)
        _, coarse = self._coarse_stage(pyramid, self._predict(pyramid, guess, ids), guess, wide=True)
        if coarse is None:
            return None
        return self._fine_stage(pyramid, self._predict(pyramid, coarse, ids), coarse, _AFTER_WIDE_RADIUS_PX)

    def inverse_depth_at(self, pyramid: Pyramid, keyframe: int, T_camera_world: Array) -> float:
        """Return the `near_inverse_depth` of a keyframe's points, as an image at this pose would see them."""
        return near_inverse_depth(self._predict(pyramid, T_camera_world, self.world.keyframes[keyframe].matches.point))

    def locate_at(self, pyramid: Pyramid, keyframe: int, guess: Array) -> Fix:
        """Measure the pose of an image that was taken near a keyframe."""
        among = neighbouring_keyframes(self.world, np.array([keyframe]))
        return self.locate(pyramid, among, guess, self.inverse_depth_at(pyramid, keyframe, guess))

    def _coarse_stage(
        self, pyramid: Pyramid, seen: Predictions, guess: Array, wide: bool
    ) -> tuple[Array, Array | None]:
        """Search for a few points in large windows. Return the guess, or RANSAC's, and the pose if enough agree."""
        budget, focal_px = _WIDE_POINTS if wide else _COARSE_POINTS, pyramid.lens[1]
        for min_level in _COARSE_MIN_LEVELS:
            chosen = choose(pyramid, seen, min_level, budget)
            if len(chosen) >= budget // 2:
                break
        radius_px = focal_px * math.radians(_WIDE_RADIUS_DEG if wide else _COARSE_RADIUS_DEG)
        matches = self._find(pyramid, seen, chosen, radius_px)
        if wide:
            guess, matches = ransac_pose(self.world, matches, guess, _RANSAC_TOLERANCE_PX / focal_px)
        fit = solve_pose(self.world, matches, guess)
        return guess, fit.T_camera_world if len(fit.inliers.point) >= _MIN_COARSE_INLIERS else None

    def _fine_stage(
        self, pyramid: Pyramid, seen: Predictions, guess: Array, radius_px: float, budget_share: float = 1.0
    ) -> Fix:
        """Search for many points in small windows, up to this share of `max_points`."""
        world, lens, budget = self.world, pyramid.lens, self.settings.max_points
        chosen = choose(pyramid, seen, 0, round(budget_share * budget))
        shake_sigma = world.calibration.shake_sigma if world.calibration else 0.0
        matches = self._find(pyramid, seen, chosen, radius_px + _SHAKE_RADIUS_SIGMAS * shake_sigma * lens[1])
        if shake_sigma:
            lens = with_more_shake(lens, fit_shake(world, matches, guess, lens, shake_sigma))
            matches = matches.converted(pyramid.lens, lens)
        spared = min(len(seen.point), budget) - len(chosen)
        return Fix(solve_pose(world, matches, guess), len(chosen), near_inverse_depth(seen), lens, spared=spared)

    def _fine_stage_unless_hopeless(self, pyramid: Pyramid, seen: Predictions, guess: Array) -> Fix:
        """Search for a sample of the points, and for all of them only if the sample leaves hope of a usable fix."""
        sample = self._fine_stage(pyramid, seen, guess, _NO_COARSE_RADIUS_PX, _SAMPLE_SHARE)
        if sample.spared == 0 or sample.share < _MIN_SAMPLE_INLIER_SHARE:
            return sample
        return self._fine_stage(pyramid, seen, guess, _NO_COARSE_RADIUS_PX)

    def _aligned_again(self, pyramid: Pyramid, seen: Predictions, searched: Fix) -> Fix:
        """Return a fix from aligning the patches without a search, if that is good, and else the `searched` one.

        ZMSSD loses most patches when the exposure jumps, whereas the alignment leaves their contrast free.
        """
        if searched.found < _MIN_COARSE_INLIERS:
            return searched
        pose = searched.fit.T_camera_world
        aligned = self._fine_stage(pyramid, self._predict(pyramid, pose, seen.point), pose, _FINE_RADIUS_PX)
        return aligned if aligned.good else searched

    def _predict(self, pyramid: Pyramid, T_camera_world: Array, ids: Array) -> Predictions:
        return predict(pyramid, self.world.points, self.world.T_keyframe_world, T_camera_world, ids)

    def _find(self, pyramid: Pyramid, seen: Predictions, chosen: Array, radius_px: float) -> Matches:
        fast_threshold = self.settings.fast_threshold if self.settings.search == "corners" else 0
        return find(pyramid, self.world.points, seen, chosen, radius_px, fast_threshold)

    def _points_near(self, among: Array, T_camera_world: Array, inverse_depth: float, ignored: Array | None) -> Array:
        """Return the ids of the points that the nearest keyframes see, the most reliable first."""
        order = nearest_keyframes(self.world, among, T_camera_world, inverse_depth)
        near = tuple(sorted(order[:_NEAR_KEYFRAMES].tolist()))
        if near != self._near_keyframes:
            self._near_keyframes, self._near_points = near, points_seen_by(self.world, near)
        ids = self._near_points
        return ids[~np.isin(ids, ignored)] if ignored is not None and len(ignored) else ids
