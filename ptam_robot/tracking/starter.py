"""Follows features until the ground start, or else two views, can begin a map."""

from typing import NamedTuple

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.errors import InputError
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.geometry.two_view import best_rotation, parallax
from ptam_robot.map.tables import Matches
from ptam_robot.settings import StartSettings
from ptam_robot.tracking.feature_tracks import FeatureTracks
from ptam_robot.tracking.ground_start import ground_start
from ptam_robot.tracking.motion_fit import TRACK_SIGMA_PX, FirstMotion
from ptam_robot.tracking.two_view_start import two_view_start
from ptam_robot.vision.pyramid import Pyramid

TOO_FEW_CORNERS = "too few corners: the view is dark, blurred or blank"
NO_MOTION = "no motion: drive forward; turning on the spot gives no depth"
NO_FLOOR = "no floor: too few features move as the floor under this mount would"
AMBIGUOUS = "no single motion explains the view yet: keep moving"
BUILDING = "building the first map"

_LEAST_TRACKS = 40
_STILL_PX = 0.2
_PATIENCE_FRAMES = 3


class Start(NamedTuple):
    """Two views to build the first map from. Its point ids are the rows of `corners`."""

    timestamps: tuple[float, float]
    pyramids: tuple[Pyramid, Pyramid]
    corners: Array
    tracks: Array  # the rows of `corners` that `motion` and `matches` speak of
    matches: Matches  # in the second view
    motion: FirstMotion


class Starter:
    def __init__(self, floor: Floor | None, settings: StartSettings, fast_threshold: int) -> None:
        if settings.method == "ground" and floor is None:
            raise InputError("start.method=ground needs the camera's height; add a mount to the rig")
        self._floor, self._settings, self._fast_threshold = floor, settings, fast_threshold
        self._tracks: FeatureTracks | None = None
        self._failures = 0
        self._pixels = np.empty((0, 2))
        self.history: list[tuple[float, Matches]] = []
        """Each frame since the reference, so that the map can give it a pose afterwards."""
        self.reason = TOO_FEW_CORNERS

    def reset(self) -> None:
        self._tracks, self.history = None, []

    def add(self, pyramid: Pyramid, timestamp: float) -> Start | None:
        if not self.follow(pyramid, timestamp):
            self.reason = TOO_FEW_CORNERS
            self._failures += 1
            if self._tracks is None or self._failures >= _PATIENCE_FRAMES or len(self.history) < 2:
                self._restart(pyramid, timestamp)
            return None
        self._failures, tracks = 0, self._tracks
        assert tracks is not None
        motion = self._solve(*tracks.rays(), focal_px=float(pyramid.lens[1:3].mean()))
        if motion is None:
            if len(tracks.alive) < len(tracks.corners) / 5:
                self._restart(pyramid, timestamp)
            return None
        self.reason = BUILDING
        times, views = (self.history[0][0], timestamp), (tracks.reference, pyramid)
        return Start(times, views, tracks.corners, tracks.alive, self.history[-1][1], motion)

    def follow(self, pyramid: Pyramid, timestamp: float) -> bool:
        if self._tracks is None or not self._tracks.follow(pyramid, _LEAST_TRACKS):
            return False
        self._record(self._tracks, timestamp)
        return True

    def _restart(self, pyramid: Pyramid, timestamp: float) -> None:
        self._tracks, self.history, self._failures = FeatureTracks(pyramid, self._fast_threshold), [], 0
        self.reason = NO_MOTION if len(self._tracks.alive) >= _LEAST_TRACKS else TOO_FEW_CORNERS
        self._record(self._tracks, timestamp)

    def _record(self, tracks: FeatureTracks, timestamp: float) -> None:
        if self.history and np.median(np.abs(tracks.pixels - self._pixels[tracks.alive])) < _STILL_PX:
            self.history.append((timestamp, self.history[-1][1]))  # a robot may stand for hours
            return
        self._pixels = tracks.corners.copy()
        self._pixels[tracks.alive] = tracks.pixels
        rays = tracks.rays()[1]
        weight = project_rays(tracks.reference.lens, rays)[1] / TRACK_SIGMA_PX
        self.history.append((timestamp, Matches(tracks.alive, rays, weight)))

    def _solve(self, first: Array, second: Array, focal_px: float) -> FirstMotion | None:
        # The median, so that a person who walks past a standing camera is not taken for its motion.
        moved = _median_parallax(first, second)
        method, floor = self._settings.method, self._floor
        self.reason = NO_MOTION
        if moved * focal_px < 1.0:
            return None
        if floor is not None and method != "two_view":
            motion = ground_start(first, second, floor, focal_px)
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
        return two_view_start(first, second, focal_px, floor.down if floor else None, insist=moved > 3 * wanted)


def _median_parallax(first: Array, second: Array) -> float:
    """What is left of the tracks' motion after the rotation that suits the stiller half of them."""
    angles = parallax(first, second, best_rotation(first, second))
    for _ in range(3):
        still = angles <= np.median(angles)
        angles = parallax(first, second, best_rotation(first[still], second[still]))
    return float(np.median(angles))
