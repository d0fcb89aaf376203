"""Choose the way in which tracks give the first motion: by the floor, by two views, or as a turn on the spot."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.two_view import bearings, nearest_rotation
from ptam_robot.kernels.arrays import Array
from ptam_robot.mapping.initialization.drivable import is_drivable
from ptam_robot.mapping.initialization.from_dead_reckoning import motion_from_dead_reckoning
from ptam_robot.mapping.initialization.from_floor import motion_from_floor
from ptam_robot.mapping.initialization.from_rotation import motion_from_rotation
from ptam_robot.mapping.initialization.from_two_views import motion_from_two_views
from ptam_robot.mapping.initialization.motion_fit import FirstMotion
from ptam_robot.mapping.initialization.reasons import AMBIGUOUS, MOVING_VIEW, NO_FLOOR, NO_MOTION
from ptam_robot.sensors.dead_reckoning import Motion
from ptam_robot.settings import StartSettings

# Fewer tracks than this give neither a reliable motion nor enough points to track against.
MIN_TRACKS = 40
# Less parallax than this may be noise, so no motion is fitted to it.
_MIN_PARALLAX_PX = 1.0
# Two views need this much parallax even if `start.parallax_deg` comes to less, as it may at a low resolution.
_MIN_TWO_VIEW_PARALLAX_PX = 4
# A flat scene stays ambiguous however far the camera moves. So at this many times the required parallax, the best
# motion is taken anyway.
_ACCEPT_AMBIGUOUS_PARALLAX_RATIO = 3
# The rotation is fitted this many times, each time to the half of the tracks that the previous fit suited best.
_ROTATION_ITERATIONS = 4
# A track whose ray falls by more than this slope is on the robot itself if it moves less than the second number, while
# enough others move more than the third.
_MIN_STUCK_DROP = 0.1
_MAX_STUCK_PX = 0.3
_MIN_MOVED_PX = 2.0


class TwoViewsNeededError(Exception):
    """Only two-view geometry can give the motion, and the attempt was to be quick."""


class MotionSolver:
    """Solves for one frame's motion, and keeps the `reason` why that has failed."""

    def __init__(self, floor: Floor | None, settings: StartSettings, turning: bool, mount_is_proven: bool) -> None:
        self._floor, self._settings, self._turning, self._mount_is_proven = floor, settings, turning, mount_is_proven
        self._quick = False
        self.reason = NO_MOTION

    def solve(self, first: Array, second: Array, focal_px: float, sensed: Motion, quick: bool) -> FirstMotion | None:
        """Return the motion between the tracks' `first` and `second` rays, which dead reckoning has as `sensed`.

        A `quick` attempt raises `TwoViewsNeededError` instead of running RANSAC.
        """
        self._quick = quick
        if self._floor and self._mount_is_proven and sensed.floor_seen:
            return self._from_floor_odometry(first, second, focal_px, sensed, self._floor)
        # Wheels that drive vouch for the motion, and a robot that can drive sideways may make any.
        vouched = ((sensed.has_travel and not sensed.by_floor) or sensed.may_slide) and not sensed.still
        return self._from_tracks(first, second, focal_px, self._mount_is_proven and not vouched)

    def _from_tracks(self, first: Array, second: Array, focal_px: float, checked: bool) -> FirstMotion | None:
        """Return the motion from travel, or else from a turn.

        If it is to be `checked`, a motion that a wheeled robot cannot make is refused.
        """
        floor = self._floor
        moving = ~_stuck_to_the_robot(first, second, floor, focal_px) if floor else np.ones(len(first), bool)
        first, second = first[moving], second[moving]
        R, parallax_rad = _rotation_and_parallax(first, second)
        motion = self._from_travel(first, second, focal_px, parallax_rad)
        if motion is None and self._turning and self._settings.method == "auto":
            motion = motion_from_rotation(first, second, R, focal_px, floor)
        if motion is None:
            return None
        if floor and (checked or not moving.all()) and not is_drivable(motion, first, second, floor):
            self.reason = MOVING_VIEW
            return None
        return motion.among(moving)

    def _from_floor_odometry(
        self, first: Array, second: Array, focal_px: float, sensed: Motion, floor: Floor
    ) -> FirstMotion | None:
        """Return the motion that the floor has measured once that is long enough, and set `reason`."""
        self.reason = NO_MOTION
        if np.linalg.norm(sensed.T_before_after[:3, 3]) < self._settings.travel_heights * floor.height_m:
            return None
        self.reason = AMBIGUOUS
        return motion_from_dead_reckoning(first, second, sensed, floor, focal_px)

    def _from_travel(self, first: Array, second: Array, focal_px: float, parallax_rad: float) -> FirstMotion | None:
        """Return the motion from the floor or from two views if the camera has travelled enough, and set `reason`."""
        method, floor = self._settings.method, self._floor
        self.reason = NO_MOTION
        if parallax_rad * focal_px < _MIN_PARALLAX_PX:
            return None
        if floor is not None and method != "two_view":
            motion = motion_from_floor(first, second, floor, focal_px)
            if motion is None:
                self.reason = NO_FLOOR
            elif np.linalg.norm(motion.T_second_first[:3, 3]) >= self._settings.travel_heights * floor.height_m:
                return motion
            if method == "ground":
                return None
        required_rad = max(np.radians(self._settings.parallax_deg), _MIN_TWO_VIEW_PARALLAX_PX / focal_px)
        if parallax_rad < required_rad:
            return None
        if self._quick:
            raise TwoViewsNeededError
        self.reason = AMBIGUOUS
        accept_ambiguous = parallax_rad > _ACCEPT_AMBIGUOUS_PARALLAX_RATIO * required_rad
        return motion_from_two_views(first, second, focal_px, floor.down if floor else None, accept_ambiguous)


def _stuck_to_the_robot(first: Array, second: Array, floor: Floor, focal_px: float) -> Array:
    """Return the tracks that stay where they are while many others move, although they are too low to be far away."""
    flow_px = np.linalg.norm(second - first, axis=1) * focal_px
    low = floor.inverse_depth(first) * floor.height_m > _MIN_STUCK_DROP
    stuck = low & (flow_px < _MAX_STUCK_PX)
    return stuck & (min(stuck.sum(), (flow_px > _MIN_MOVED_PX).sum()) >= MIN_TRACKS)


def _rotation_and_parallax(first: Array, second: Array) -> tuple[Array, float]:
    """Return the rotation that fits half of the tracks best, and the median angle that it leaves unexplained.

    With the median, a person who walks past a standing camera is not taken for the camera's motion.
    """
    before, after = bearings(first), bearings(second)
    best_half = np.ones(len(first), bool)
    for _ in range(_ROTATION_ITERATIONS):
        R = nearest_rotation(after.T * best_half @ before)
        cosines = np.einsum("ni,ni->n", before @ R.T, after)
        median = np.partition(cosines, len(cosines) // 2)[len(cosines) // 2]
        best_half = cosines >= median
    return R, float(np.arccos(min(median, 1)))
