"""Follow features from a reference frame until they give the relative pose for a first map."""

from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.initialization.drivable import is_drivable
from ptam_robot.estimation.initialization.feature_tracks import FeatureTracks
from ptam_robot.estimation.initialization.from_dead_reckoning import motion_from_dead_reckoning
from ptam_robot.estimation.initialization.from_floor import motion_from_floor
from ptam_robot.estimation.initialization.from_rotation import motion_from_rotation
from ptam_robot.estimation.initialization.from_two_views import motion_from_two_views
from ptam_robot.estimation.initialization.motion_fit import TRACK_SIGMA_PX, FirstMotion
from ptam_robot.estimation.sensors.dead_reckoning import Motion
from ptam_robot.estimation.settings import StartSettings
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.two_view import bearings, nearest_rotation
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches
from ptam_robot.support.errors import InputError

# These tell the user why there is no map yet.
TOO_FEW_CORNERS = "too few corners: the view is dark, blurred or blank"
NO_MOTION = "no motion: drive forward"
NO_FLOOR = "no floor: too few features move as the floor under this mount would"
AMBIGUOUS = "no single motion explains the view yet: keep moving"
MOVING_VIEW = "the view moves as the robot cannot: wait until what is passing has gone"
BUILDING = "building the first map"
MOVING_VIEW_WARNING = (
    "something that moves fills the view: no map is built on it, and only wheels can give those frames a pose; wait "
    "until it has passed"
)

# Fewer tracks than this give neither a reliable motion nor enough points to track against.
_MIN_TRACKS = 40
# A blurred or dark frame may be followed by good ones, so the reference is replaced only after this many failures.
_MAX_FAILED_FRAMES = 3
# The reference is also replaced once its corners outnumber the live tracks by this ratio, as the view has moved on.
_MAX_CORNERS_TO_TRACKS_RATIO = 5
# A frame whose tracks have moved less than this shares the previous frame's matches. That saves memory, since a robot
# may stand still for hours.
_STILL_PX = 0.2
# Less parallax than this may be noise, so no motion is fitted to it.
_MIN_PARALLAX_PX = 1.0
# Two views need this much parallax even if `start.parallax_deg` comes to less, as it may at a low resolution.
_MIN_TWO_VIEW_PARALLAX_PX = 4
# A flat scene stays ambiguous however far the camera moves. So at this many times the required parallax, the best
# motion is taken anyway.
_ACCEPT_AMBIGUOUS_PARALLAX_RATIO = 3
# The rotation is fitted this many times, each time to the half of the tracks that the previous fit suited best.
_ROTATION_ITERATIONS = 4
# The views come with this many of the frames between them, which show whether the camera shakes.
_FRAMES_BETWEEN = 6
# A track whose ray falls by more than this slope is on the robot itself if it moves less than the second number, while
# enough others move more than the third.
_MIN_STUCK_DROP = 0.1
_MAX_STUCK_PX = 0.3
_MIN_MOVED_PX = 2.0


class InitialViews(NamedTuple):
    """Two views to build the first map from. Its point ids are the rows of `corners`."""

    frames: tuple[Frame, Frame]  # the reference frame and the latest
    corners: Array  # the pixels of all corners in the reference frame
    tracks: Array  # the rows of `corners` that are still tracked, in the order of `matches` and `motion`
    matches: Matches  # the tracks in the second view
    motion: FirstMotion
    between: tuple[Matches, ...] = ()  # the tracks in a few of the frames between the two
    travel_m: float | None = None  # the distance between the two, if the robot has coasted it on an IMU


class Initializer:
    """Takes frames until two of them can initialize a map, and meanwhile gives the `reason` why none can yet.

    It tries the floor first, then two-view geometry. With `turning`, a turn on the spot is accepted as the last resort.
    """

    def __init__(
        self, floor: Floor | None, settings: StartSettings, fast_threshold: int, turning: bool = False
    ) -> None:
        if settings.method == "ground" and floor is None:
            raise InputError("start.method=ground needs the camera's height; add a mount to the rig")
        self.floor, self._settings, self._fast_threshold = floor, settings, fast_threshold
        self._tracks: FeatureTracks | None = None
        self._reference: Frame | None = None
        self._turning = turning
        self._failures = 0
        self._recorded_pixels = np.empty((0, 2))
        self.history: list[tuple[float, Matches | None]] = []
        """The timestamp and the matches of each frame since the reference, from which the map later gives it a pose."""
        self.reason = TOO_FEW_CORNERS
        self.mount_is_proven = False
        """Whether the robot has been tracked with this mount, so that a motion which does not fit it is not its own."""

    @property
    def lens(self) -> Array:
        """The lens that the rays in `history` refer to."""
        assert self._reference is not None
        return self._reference.pyramid.lens

    def reset(self) -> None:
        """Forget the tracks, so that the next frame becomes the reference."""
        self._tracks = None
        self.history = []

    def add(self, frame: Frame) -> InitialViews | None:
        """Take the next frame. Return it with the reference frame if the two can initialize a map."""
        if not self.follow(frame):
            self.reason = TOO_FEW_CORNERS
            self._failures += 1
            never_followed = len(self.history) < 2  # Then the reference itself may be the bad frame.
            if self._tracks is None or self._failures >= _MAX_FAILED_FRAMES or never_followed:
                self._restart(frame)
            return None
        self._failures = 0
        tracks = self._tracks
        assert tracks is not None and self._reference is not None
        sensed = frame.dead_reckoning.since(self._reference.dead_reckoning)
        focal_px = float(frame.pyramid.lens[1:3].mean())
        if self.floor and self.mount_is_proven and sensed.floor_seen:
            motion = self._from_floor_odometry(*tracks.rays(), focal_px, sensed, self.floor)
        else:
            # Wheels that drive vouch for the motion, also on a robot that can drive sideways.
            vouched = sensed.by_sensors().has_travel and not sensed.still
            motion = self._solve(*tracks.rays(), focal_px, self.mount_is_proven and not vouched)
        if motion is None:
            if len(tracks.alive) < len(tracks.corners) / _MAX_CORNERS_TO_TRACKS_RATIO:
                self._restart(frame)
            return None
        between = tuple(matches for _, matches in self.history[1:-1][-_FRAMES_BETWEEN:] if matches)
        frames = self._reference, frame.with_lens(self.lens)
        return InitialViews(frames, tracks.corners, tracks.alive, self._latest_matches(tracks), motion, between)

    def follow(self, frame: Frame) -> bool:
        """Follow the tracks into this frame and add it to `history`, without solving. Return whether that worked."""
        if self._tracks is None or not self._tracks.follow(frame.pyramid, _MIN_TRACKS):
            return False
        self._record(self._tracks, frame.timestamp)
        return True

    def _restart(self, frame: Frame) -> None:
        """Make this frame the reference."""
        self._tracks = FeatureTracks(frame.pyramid, self._fast_threshold)
        self._reference = frame
        self.history = []
        self._failures = 0
        self.reason = NO_MOTION if len(self._tracks.alive) >= _MIN_TRACKS else TOO_FEW_CORNERS
        self._record(self._tracks, frame.timestamp)

    def _record(self, tracks: FeatureTracks, timestamp: float) -> None:
        """Add the latest frame to `history`."""
        if self.history and np.median(np.abs(tracks.pixels - self._recorded_pixels[tracks.alive])) < _STILL_PX:
            self.history.append((timestamp, self.history[-1][1]))
            return
        self._recorded_pixels = tracks.corners.copy()
        self._recorded_pixels[tracks.alive] = tracks.pixels
        self.history.append((timestamp, self._latest_matches(tracks)))

    @staticmethod
    def _latest_matches(tracks: FeatureTracks) -> Matches:
        rays = tracks.rays()[1]
        return Matches(tracks.alive, rays, project_rays(tracks.reference.lens, rays)[1] / TRACK_SIGMA_PX)

    def _solve(self, first: Array, second: Array, focal_px: float, checked: bool) -> FirstMotion | None:
        """Return the motion between the tracks' `first` and `second` rays, from travel or else from a turn.

        If it is to be `checked`, a motion that a wheeled robot cannot make is refused.
        """
        floor = self.floor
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
        method, floor = self._settings.method, self.floor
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
        self.reason = AMBIGUOUS
        accept_ambiguous = parallax_rad > _ACCEPT_AMBIGUOUS_PARALLAX_RATIO * required_rad
        return motion_from_two_views(first, second, focal_px, floor.down if floor else None, accept_ambiguous)


def _stuck_to_the_robot(first: Array, second: Array, floor: Floor, focal_px: float) -> Array:
    """Return the tracks that stay where they are while many others move, although they are too low to be far away."""
    flow_px = np.linalg.norm(second - first, axis=1) * focal_px
    low = floor.inverse_depth(first) * floor.height_m > _MIN_STUCK_DROP
    stuck = low & (flow_px < _MAX_STUCK_PX)
    return stuck & (min(stuck.sum(), (flow_px > _MIN_MOVED_PX).sum()) >= _MIN_TRACKS)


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
