"""Locate one image in the map from a guessed pose, in a coarse and a fine stage (Jia et al. 2016, section 2.3)."""

from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.matching.matcher import Predictions, choose, find, predict
from ptam_robot.estimation.matching.pose_solver import PoseFit, ransac_pose, solve_pose
from ptam_robot.estimation.matching.shake import fit_shake
from ptam_robot.estimation.settings import TrackingSettings
from ptam_robot.geometry.shutter import with_more_shake
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import nearest_keyframes, neighbouring_keyframes, points_seen_by
from ptam_robot.map.tables import Snapshot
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
# The fine stage only has to cover the error of the coarse pose. Its radius grows by these ratios after a wide search,
# and when the coarse pose was dropped.
_FINE_RADIUS_PX = 3.0
_AFTER_WIDE_RADIUS_RATIO = 2
_NO_COARSE_RADIUS_RATIO = 3
# If the camera shakes, it grows by this many deviations of the shake.
_SHAKE_RADIUS_SIGMAS = 2
# A good fix has this many inliers, and this share of the points searched for. It can be trusted without other evidence.
_MIN_GOOD_POINTS = 30
_MIN_GOOD_SHARE = 0.3
# A usable fix is weaker, but still carries tracking through blur or occlusion. Below it, the inliers may be chance.
_MIN_USABLE_POINTS = 20
_MIN_USABLE_SHARE = 0.13


class Fix(NamedTuple):
    """A camera pose that was measured against the map, with the counts that show how reliable it is."""

    fit: PoseFit
    searched: int  # the number of points that the fine stage searched for
    inverse_depth: float  # the scene's `near_inverse_depth`
    lens: Array  # the one that the inliers' rays refer to, which has the frame's shake if the camera shakes
    alone: bool = True  # whether the inliers alone give this pose, so that it can be solved again from them

    @property
    def found(self) -> int:
        """Return the number of inliers."""
        return len(self.fit.inliers.point)

    @property
    def share(self) -> float:
        """Return the share of the points searched for that are inliers."""
        return self.found / max(self.searched, 1)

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
    ) -> Fix:
        """Measure the image's pose from the points of the keyframes, out of `among`, that are nearest to the `guess`.

        `guess` is a `T_camera_world`, and the scene's `inverse_depth` weighs travel against rotation in that choice.
        `wide` searches larger windows and uses RANSAC. It is for a guess that may be far off, and costs more.
        The points `ignored` are not searched for.
        """
        world, focal_px = self.world, pyramid.lens[1]
        fast_threshold = self.settings.fast_threshold if self.settings.search == "corners" else 0
        ids = self._points_near(among, guess, inverse_depth)
        if ignored is not None:
            ids = ids[~np.isin(ids, ignored)]

        def predict_from(pose: Array) -> Predictions:
            return predict(pyramid, world.points, world.T_keyframe_world, pose, ids)

        # The coarse stage corrects the guess with a few points in large windows.
        seen = predict_from(guess)
        budget = _WIDE_POINTS if wide else _COARSE_POINTS
        for min_level in _COARSE_MIN_LEVELS:
            chosen = choose(pyramid, seen, min_level, budget)
            if len(chosen) >= budget // 2:
                break
        radius_px = focal_px * np.radians(_WIDE_RADIUS_DEG if wide else _COARSE_RADIUS_DEG)
        matches = find(pyramid, world.points, seen, chosen, radius_px, fast_threshold)
        if wide:
            guess, matches = ransac_pose(world, matches, guess, _RANSAC_TOLERANCE_PX / focal_px)
        coarse = solve_pose(world, matches, guess)

        # The fine stage searches for all the chosen points in small windows.
        radius_px = _NO_COARSE_RADIUS_RATIO * _FINE_RADIUS_PX
        if len(coarse.inliers.point) >= _MIN_COARSE_INLIERS:
            guess = coarse.T_camera_world
            radius_px = _FINE_RADIUS_PX * (_AFTER_WIDE_RADIUS_RATIO if wide else 1)
            seen = predict_from(guess)
        chosen = choose(pyramid, seen, 0, self.settings.max_points)
        shake_sigma = world.calibration.shake_sigma if world.calibration else 0.0
        radius_px += _SHAKE_RADIUS_SIGMAS * shake_sigma * focal_px
        matches, lens = find(pyramid, world.points, seen, chosen, radius_px, fast_threshold), pyramid.lens
        if shake_sigma:
            lens = with_more_shake(lens, fit_shake(world, matches, guess, lens, shake_sigma))
            matches = matches.converted(pyramid.lens, lens)
        return Fix(solve_pose(world, matches, guess), len(chosen), near_inverse_depth(seen), lens)

    def inverse_depth_at(self, pyramid: Pyramid, keyframe: int, T_camera_world: Array) -> float:
        """Return the `near_inverse_depth` of a keyframe's points, as an image at this pose would see them."""
        world = self.world
        ids = world.keyframes[keyframe].matches.point
        return near_inverse_depth(predict(pyramid, world.points, world.T_keyframe_world, T_camera_world, ids))

    def locate_at(self, pyramid: Pyramid, keyframe: int, guess: Array) -> Fix:
        """Measure the pose of an image that was taken near a keyframe."""
        among = neighbouring_keyframes(self.world, np.array([keyframe]))
        return self.locate(pyramid, among, guess, self.inverse_depth_at(pyramid, keyframe, guess))

    def _points_near(self, among: Array, T_camera_world: Array, inverse_depth: float) -> Array:
        """Return the ids of the points that the nearest keyframes see, the most reliable first."""
        order = nearest_keyframes(self.world, among, T_camera_world, inverse_depth)
        near = tuple(sorted(order[:_NEAR_KEYFRAMES].tolist()))
        if near != self._near_keyframes:
            self._near_keyframes, self._near_points = near, points_seen_by(self.world, near)
        return self._near_points
