"""Follow features from a reference frame until they give the relative pose for a first map."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches
from ptam_robot.mapping.initialization.feature_tracks import FeatureTracks
from ptam_robot.mapping.initialization.motion_fit import TRACK_SIGMA_PX, FirstMotion
from ptam_robot.mapping.initialization.motion_solver import MIN_TRACKS, MotionSolver, TwoViewsNeededError
from ptam_robot.mapping.initialization.reasons import NO_MOTION, TOO_FEW_CORNERS
from ptam_robot.measure.frame import Frame
from ptam_robot.settings import StartSettings
from ptam_robot.support.errors import InputError
from ptam_robot.support.search_thread import SearchThread

# A blurred or dark frame may be followed by good ones, so the reference is replaced only after this many failures.
_MAX_FAILED_FRAMES = 3
# The reference is also replaced once its corners outnumber the live tracks by this ratio, as the view has moved on.
_MAX_CORNERS_TO_TRACKS_RATIO = 5
# A frame whose tracks have moved less than this shares the previous frame's matches. That saves memory, since a robot
# may stand still for hours.
_STILL_PX = 0.2
# The views come with this many of the frames between them, which show whether the camera shakes.
_FRAMES_BETWEEN = 6


class InitialViews(NamedTuple):
    """Two views to build the first map from. Its point ids are the rows of `corners`."""

    frames: tuple[Frame, Frame]  # the reference frame and a later one
    corners: Array  # the pixels of all corners in the reference frame
    tracks: Array  # the rows of `corners` that are still tracked, in the order of `matches` and `motion`
    matches: Matches  # the tracks in the second view
    motion: FirstMotion
    between: tuple[Matches, ...] = ()  # the tracks in a few of the frames between the two
    travel_m: float | None = None  # the distance between the two, if the robot has coasted it on an IMU


class _Attempt(NamedTuple):
    views: InitialViews | None
    reason: str


class Initializer:
    """Takes frames until two of them can initialize a map, and meanwhile gives the `reason` why none can yet.

    It tries the floor first, then two-view geometry. With `turning`, a turn on the spot is accepted as the last resort.
    Two-view geometry is left to the `thread`, because its RANSAC takes long on tracks that no motion explains.
    """

    def __init__(
        self,
        floor: Floor | None,
        settings: StartSettings,
        fast_threshold: int,
        thread: SearchThread,
        turning: bool = False,
    ) -> None:
        if settings.method == "ground" and floor is None:
            raise InputError("start.method=ground needs the camera's height; add a mount to the rig")
        self.floor, self._settings, self._fast_threshold = floor, settings, fast_threshold
        self._tracks: FeatureTracks | None = None
        self._reference: Frame | None = None
        self._thread = thread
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
        """Take the next frame. Return two views that can initialize a map, of which in replay the second is this."""
        if not self.follow(frame):
            self.reason = TOO_FEW_CORNERS
            self._failures += 1
            never_followed = len(self.history) < 2  # Then the reference itself may be the bad frame.
            if self._tracks is None or self._failures >= _MAX_FAILED_FRAMES or never_followed:
                self._restart(frame)
            return None
        self._failures = 0
        tracks = self._tracks
        assert tracks is not None
        solve = self._prepare_attempt(tracks, frame)
        try:
            attempt: _Attempt | None = solve(self._thread.realtime)
        except TwoViewsNeededError:
            attempt = self._thread.poll(tracks, lambda: solve(False))
        if attempt is None:
            return None
        self.reason = attempt.reason
        if attempt.views is None and len(tracks.alive) < len(tracks.corners) / _MAX_CORNERS_TO_TRACKS_RATIO:
            self._restart(frame)
        return attempt.views

    def follow(self, frame: Frame) -> bool:
        """Follow the tracks into this frame and add it to `history`, without solving. Return whether that worked."""
        if self._tracks is None or not self._tracks.follow(frame.pyramid, MIN_TRACKS):
            return False
        self._record(self._tracks, frame.timestamp)
        return True

    def _prepare_attempt(self, tracks: FeatureTracks, frame: Frame) -> Callable[[bool], _Attempt]:
        """Return a function that solves for this frame's motion, quickly or not, whatever frames follow it."""
        assert self._reference is not None
        solver = MotionSolver(self.floor, self._settings, self._turning, self.mount_is_proven)
        frames, rays, alive = (self._reference, frame.with_lens(self.lens)), tracks.rays(), tracks.alive
        sensed = frame.dead_reckoning.since(self._reference.dead_reckoning)
        between = tuple(matches for _, matches in self.history[1:][-_FRAMES_BETWEEN - 1 : -1] if matches)

        def attempt(quick: bool) -> _Attempt:
            motion = solver.solve(*rays, float(frame.pyramid.lens[1:3].mean()), sensed, quick)
            if motion is None:
                return _Attempt(None, solver.reason)
            matches = _as_matches(alive, rays[1], tracks.reference.lens)
            return _Attempt(InitialViews(frames, tracks.corners, alive, matches, motion, between), solver.reason)

        return attempt

    def _restart(self, frame: Frame) -> None:
        """Make this frame the reference."""
        self._tracks = FeatureTracks(frame.pyramid, self._fast_threshold)
        self._reference = frame
        self.history = []
        self._failures = 0
        self.reason = NO_MOTION if len(self._tracks.alive) >= MIN_TRACKS else TOO_FEW_CORNERS
        self._record(self._tracks, frame.timestamp)

    def _record(self, tracks: FeatureTracks, timestamp: float) -> None:
        """Add the latest frame to `history`."""
        if self.history and np.median(np.abs(tracks.pixels - self._recorded_pixels[tracks.alive])) < _STILL_PX:
            self.history.append((timestamp, self.history[-1][1]))
            return
        self._recorded_pixels = tracks.corners.copy()
        self._recorded_pixels[tracks.alive] = tracks.pixels
        self.history.append((timestamp, _as_matches(tracks.alive, tracks.rays()[1], tracks.reference.lens)))


def _as_matches(tracks: Array, rays: Array, lens: Array) -> Matches:
    return Matches(tracks, rays, project_rays(lens, rays)[1] / TRACK_SIGMA_PX)
