"""Decide when a frame should join the map as a keyframe."""

import math

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot
from ptam_robot.mapping.keyframe_distance import keyframe_distance
from ptam_robot.measure.matching.localiser import Fix
from ptam_robot.settings import TrackingSettings
from ptam_robot.system.mapping_thread import MAX_PENDING_KEYFRAMES

# A frame with fewer inliers has too poor a pose to build on.
_MIN_INLIERS = 30
# Tracking is weak if it finds less than a fifth of `tracking.max_points`, or less than this share of the points that
# it searched for. Keyframes then come at a shorter spacing, while there still is a pose to make one from.
_WEAK_BUDGET_DIVISOR = 5
_WEAK_FOUND_SHARE = 0.4
_WEAK_SPACING_RATIO = 0.4
# Tracking is strong if it finds more than half of `tracking.max_points`. The keyframes of an earlier visit, which are
# those this far back, then cover a wider area, so that the map grows with the area and not with the time.
_STRONG_BUDGET_DIVISOR = 2
_REVISIT_KEYFRAMES = 50
_REVISIT_SPACING_RATIO = 2.5
# At a car's speed, keyframes would cost several times the tracking and add little accuracy. So unless tracking is weak,
# the camera may travel this many times as far as usual while the last keyframe is younger than this.
_FAST_TRAVEL_RATIO = 2.0
_MIN_INTERVAL_S = 0.35


class KeyframeSelector:
    """Remembers the frames that it has selected until they are in the map, since they cover their view already."""

    def __init__(self, settings: TrackingSettings, has_imu: bool) -> None:
        """An IMU's motion is surest over short steps, so with one, fast travel does not spread the keyframes."""
        self._settings = settings
        self._min_interval_s = 0.0 if has_imu else _MIN_INTERVAL_S
        self._pending: dict[int, RelativePose] = {}  # by the number that each will have in the map
        self._latest_s = -math.inf

    def select(self, world: Snapshot, neighbourhood: Array, pose: RelativePose, fix: Fix, timestamp: float) -> bool:
        """Return whether the frame is far enough from the keyframes of its `neighbourhood` to become one."""
        count = len(world.keyframes)
        pending = self._pending = {number: other for number, other in self._pending.items() if number >= count}
        if len(pending) >= MAX_PENDING_KEYFRAMES or fix.found < _MIN_INLIERS:
            return False
        poses = world.T_keyframe_world.take(neighbourhood, 0)
        revisited = neighbourhood < count - _REVISIT_KEYFRAMES
        if pending:
            poses = np.concatenate([poses, [other.pose_in(world) for other in pending.values()]])
            revisited = np.append(revisited, [False] * len(pending))
        spacing, rho = self._spacing(fix, revisited), fix.inverse_depth
        if timestamp - self._latest_s < self._min_interval_s and not self._is_weak(fix):
            rho /= _FAST_TRAVEL_RATIO
        selected = keyframe_distance(poses, fix.fit.T_camera_world, rho, self._settings, spacing) > 1
        if selected:
            pending[count + len(pending)], self._latest_s = pose, timestamp
        return selected

    def _spacing(self, fix: Fix, revisited: Array) -> Array | float:
        """Return how far each keyframe's cover reaches, as a multiple of the usual spacing."""
        if self._is_weak(fix):
            return _WEAK_SPACING_RATIO
        if fix.findable > self._settings.max_points / _STRONG_BUDGET_DIVISOR:
            return np.where(revisited, _REVISIT_SPACING_RATIO, 1.0)
        return 1.0

    def _is_weak(self, fix: Fix) -> bool:
        return fix.findable < self._settings.max_points / _WEAK_BUDGET_DIVISOR or fix.share < _WEAK_FOUND_SHARE
