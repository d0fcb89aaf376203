"""Follows features until the ground start, or else two views, can begin a map."""

from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.initialization.feature_tracks import FeatureTracks
from ptam_robot.estimation.initialization.from_floor import motion_from_floor
from ptam_robot.estimation.initialization.from_rotation import motion_from_rotation
from ptam_robot.estimation.initialization.from_two_views import motion_from_two_views
from ptam_robot.estimation.initialization.motion_fit import TRACK_SIGMA_PX, FirstMotion
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.two_view import bearings, rotation_of
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.settings import StartSettings
from ptam_robot.map.tables import Matches
from ptam_robot.support.errors import InputError

TOO_FEW_CORNERS = "too few corners: the view is dark, blurred or blank"
NO_MOTION = "no motion: drive forward"
NO_FLOOR = "no floor: too few features move as the floor under this mount would"
AMBIGUOUS = "no single motion explains the view yet: keep moving"
BUILDING = "building the first map"

_LEAST_TRACKS = 40
_STILL_PX = 0.2
_PATIENCE_FRAMES = 3


class InitialViews(NamedTuple):
    """Two views to build the first map from. Its point ids are the rows of `corners`."""

    frames: tuple[Frame, Frame]
    corners: Array
    tracks: Array  # the rows of `corners` that `motion` and `matches` speak of
    matches: Matches  # in the second view
    motion: FirstMotion


class Initializer:
    def __init__(
        self, floor: Floor | None, settings: StartSettings, fast_threshold: int, turning: bool = False
    ) -> None:
        """With `turning`, a turn on the spot is enough to start from."""
        if settings.method == "ground" and floor is None:
            raise InputError("start.method=ground needs the camera's height; add a mount to the rig")
        self._floor, self._settings, self._fast_threshold = floor, settings, fast_threshold
        self._tracks: FeatureTracks | None = None
        self._reference: Frame | None = None
        self._turning, self._failures = turning, 0
        self._pixels = np.empty((0, 2))
        self.history: list[tuple[float, Matches | None]] = []
        """Each frame since the reference, so that the map can give it a pose afterwards."""
        self.reason = TOO_FEW_CORNERS

    def reset(self) -> None:
        self._tracks, self.history = None, []

    def add(self, frame: Frame) -> InitialViews | None:
        if not self.follow(frame):
            self.reason = TOO_FEW_CORNERS
            self._failures += 1
            if self._tracks is None or self._failures >= _PATIENCE_FRAMES or len(self.history) < 2:
                self._restart(frame)
            return None
        self._failures, tracks = 0, self._tracks
        assert tracks is not None and self._reference is not None
        motion = self._solve(*tracks.rays(), focal_px=float(frame.pyramid.lens[1:3].mean()))
        if motion is None:
            if len(tracks.alive) < len(tracks.corners) / 5:
                self._restart(frame)
            return None
        return InitialViews((self._reference, frame), tracks.corners, tracks.alive, self._latest(tracks), motion)

    def follow(self, frame: Frame) -> bool:
        if self._tracks is None or not self._tracks.follow(frame.pyramid, _LEAST_TRACKS):
            return False
        self._record(self._tracks, frame.timestamp)
        return True

    def _restart(self, frame: Frame) -> None:
        self._tracks, self._reference = FeatureTracks(frame.pyramid, self._fast_threshold), frame
        self.history, self._failures = [], 0
        self.reason = NO_MOTION if len(self._tracks.alive) >= _LEAST_TRACKS else TOO_FEW_CORNERS
        self._record(self._tracks, frame.timestamp)

    def _record(self, tracks: FeatureTracks, timestamp: float) -> None:
        if self.history and np.median(np.abs(tracks.pixels - self._pixels[tracks.alive])) < _STILL_PX:
            self.history.append((timestamp, self.history[-1][1]))  # a robot may stand for hours
            return
        self._pixels = tracks.corners.copy()
        self._pixels[tracks.alive] = tracks.pixels
        self.history.append((timestamp, self._latest(tracks)))

    @staticmethod
    def _latest(tracks: FeatureTracks) -> Matches:
        rays = tracks.rays()[1]
        return Matches(tracks.alive, rays, project_rays(tracks.reference.lens, rays)[1] / TRACK_SIGMA_PX)

    def _solve(self, first: Array, second: Array, focal_px: float) -> FirstMotion | None:
        R, moved = _turn_and_parallax(first, second)
        motion = self._from_travel(first, second, focal_px, moved)
        if motion is None and self._turning and self._settings.method == "auto":
            return motion_from_rotation(first, second, R, focal_px, self._floor)
        return motion

    def _from_travel(self, first: Array, second: Array, focal_px: float, moved: float) -> FirstMotion | None:
        method, floor = self._settings.method, self._floor
        self.reason = NO_MOTION
        if moved * focal_px < 1.0:
            return None
        if floor is not None and method != "two_view":
            motion = motion_from_floor(first, second, floor, focal_px)
            if motion is None:
                self.reason = NO_FLOOR
            elif np.linalg.norm(motion.T_second_first[:3, 3]) >= self._settings.travel_heights * floor.height_m:
                return motion
            if method == "ground":
                return None
        wanted = max(np.radians(self._settings.parallax_deg), 4 / focal_px)
        if moved < wanted:
            return None
        self.reason = AMBIGUOUS
        return motion_from_two_views(first, second, focal_px, floor.down if floor else None, insist=moved > 3 * wanted)


def _turn_and_parallax(first: Array, second: Array) -> tuple[Array, float]:
    """The rotation that suits the stiller half of the tracks, and the median of the motion that it leaves.

    The median, so that a person who walks past a standing camera is not taken for its motion.
    """
    before, after, still = bearings(first), bearings(second), np.ones(len(first), bool)
    for _ in range(4):
        R = rotation_of(after.T * still @ before)
        cosines = np.einsum("ni,ni->n", before @ R.T, after)
        still = cosines >= (median := np.partition(cosines, len(cosines) // 2)[len(cosines) // 2])
    return R, float(np.arccos(min(median, 1)))
