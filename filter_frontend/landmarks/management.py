"""Choose the landmarks that leave the bounded state (Jesus and Ventura 2012, section 3), and detect new corners."""

import cv2
import numpy as np

from filter_frontend.settings import EkfSettings
from filter_frontend.state.inverse_depth import Landmarks
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Points, joined
from ptam_robot.vision.pyramid import Pyramid

# The inverse range of a point at infinity is below zero half the time, so it counts as negative only this far below.
_NEGATIVE_DEPTH_SIGMAS = 2
# A landmark leaves when more than half of the searches for it have failed (Bergasa et al. 2010, section 4.3).
_MAX_ATTEMPTS_PER_MATCH = 2
# That rule applies only after this many searches, so that one early miss does not remove a landmark.
_MIN_ATTEMPTS = 4
# Early removal takes a landmark that has gone unmatched for this many frames, so it forgives a single miss.
_EARLY_REMOVAL_FRAMES = 2
# Early removal spares up to this share of the state for well-known landmarks, which may come back into view. Those
# are the ones matched in more than this many frames.
_RESERVE_SHARE = 0.2
_WELL_KNOWN_FRAMES = 30

# Corners keep this share of the spacing that a full state would have on an even grid. That spreads them over the
# image, and still leaves enough of them where only part of it has texture.
_SPACING_SHARE = 0.45
# An image of more pixels than this is searched one pyramid level higher, at a quarter of the cost.
_LARGE_IMAGE_PIXELS = 200_000
# This share of the corners comes from the next coarser level, because a coarse patch can be found from further away.
_COARSE_SHARE = 1 / 3
# A corner needs this share of the best Harris response. It is low, so that faint parts of the image get corners too.
_MIN_RESPONSE_SHARE = 1e-4
# The Harris response sums gradients over a square of this side, which trades noise against a corner's localisation.
_HARRIS_WINDOW_PX = 5


def record_search(landmarks: Landmarks, searched: Array, found: Array, memory: float) -> None:
    """Update the landmarks' counters and utilities with the outcome of one frame's search.

    The utility of a `searched` landmark becomes G u + (1 - G) if it was `found` and G u if not, where G is `memory`
    (Jesus and Ventura 2012, eq. 20).
    """
    landmarks.utility[searched] *= memory
    landmarks.utility[found] += 1 - memory
    landmarks.attempts[searched] += 1
    landmarks.found[found] += 1
    landmarks.frames_unmatched[:] += 1
    landmarks.frames_unmatched[found] = 0


def choose_removals(landmarks: Landmarks, inverse_range_variances: Array, settings: EkfSettings) -> Array:
    """Return a mask of the landmarks to remove from the state."""
    negative_depth = landmarks.y[:, 5] < -_NEGATIVE_DEPTH_SIGMAS * np.sqrt(inverse_range_variances) - 1e-12
    low_utility = landmarks.utility < settings.min_utility
    often_missed = _MAX_ATTEMPTS_PER_MATCH * landmarks.found < landmarks.attempts
    removed = negative_depth | low_utility | ((landmarks.attempts >= _MIN_ATTEMPTS) & often_missed)
    if settings.early_removal:
        removed |= _left_behind(landmarks, ~removed, settings.max_landmarks)
    # This is the paper's emergency removal: the oldest unmatched landmarks make room for the matches that are lacking.
    matched = (landmarks.frames_unmatched == 0).sum()
    room = settings.max_landmarks - (~removed).sum()
    lacking = settings.min_matches - matched - room
    removed[np.flatnonzero(~removed & (landmarks.frames_unmatched > 0))[: max(lacking, 0)]] = True
    return removed


def _left_behind(landmarks: Landmarks, remaining: Array, max_landmarks: int) -> Array:
    """Return a mask of the `remaining` landmarks that have lately gone unmatched, except a reserve of the best.

    A forward camera leaves landmarks behind faster than their utility falls.
    """
    stale = remaining & (landmarks.frames_unmatched >= _EARLY_REMOVAL_FRAMES)
    well_known = landmarks.found > _WELL_KNOWN_FRAMES
    score = stale * well_known * landmarks.utility * landmarks.found / (landmarks.frames_unmatched + 1)
    reserve = np.argsort(-score, kind="stable")[: int(_RESERVE_SHARE * max_landmarks)]
    stale[reserve[score[reserve] > 0]] = False
    return stale


def detect_corners(pyramid: Pyramid, taken: Array, count: int, max_landmarks: int) -> Points:
    """Detect up to `count` Harris corners away from the `taken` pixels, and return them as points without a depth.

    The state's bound, `max_landmarks`, sets how far apart they are.
    """
    width, height = pyramid.boxes[0, 2:]
    spacing_px = _SPACING_SHARE * np.sqrt(width * height / max_landmarks)
    fine_level = int(width * height > _LARGE_IMAGE_PIXELS)
    found: list[Points] = []
    for level, cumulative_share in ((fine_level + 1, _COARSE_SHARE), (fine_level, 1)):
        wanted = int(cumulative_share * count) - sum(len(points.xy_rho) for points in found)
        pixels = _harris_corners(pyramid, level, taken, wanted, spacing_px)
        found.append(points_at(pyramid, 0, pixels, np.full(len(pixels), level)))
        taken = np.vstack([taken, pixels])
    return joined(found)


def _harris_corners(pyramid: Pyramid, level: int, taken: Array, count: int, spacing_px: float) -> Array:
    """Return up to `count` corners of one level that are `spacing_px` from each other and from the `taken` pixels.

    All pixels are those of the full image.
    """
    if count <= 0:
        return np.zeros((0, 2))
    size = 2**level
    mask = pyramid._replace(pixels=pyramid.usable).level(level).copy()
    radius_px = round(float(spacing_px) / size)
    for pixel in np.round(taken / size).astype(int).tolist():
        cv2.circle(mask, pixel, radius_px, (0,), -1)
    corners = cv2.goodFeaturesToTrack(
        pyramid.level(level),
        count,
        _MIN_RESPONSE_SHARE,
        spacing_px / size,
        mask=mask,
        blockSize=_HARRIS_WINDOW_PX,
        useHarrisDetector=True,
    )
    return np.zeros((0, 2)) if corners is None else corners.reshape(-1, 2).astype(float) * size
