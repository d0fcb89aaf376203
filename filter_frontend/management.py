"""Which landmarks leave the state, and where new ones come from (Munguía and Grau 2012, 2.6 and 2.7)."""

import cv2
import numpy as np

from filter_frontend.state import State
from ptam_robot.arrays import Array
from ptam_robot.map.birth import points_at
from ptam_robot.map.tables import Points, joined
from ptam_robot.vision.pyramid import Pyramid

_MOST_MISSES = 4
_RESERVE, _PROVEN_FRAMES = 0.2, 30  # a share of the state is kept for well-known landmarks that may come back


def record(state: State, searched: Array, found: Array) -> None:
    landmarks = state.landmarks
    landmarks.absent[:] += 1
    landmarks.missed[searched] += 1
    landmarks.found[found] += 1
    landmarks.missed[found] = landmarks.absent[found] = 0


def failed(state: State) -> Array:
    """Those that keep failing to match, or that lie well beyond infinity."""
    landmarks = state.landmarks
    behind = landmarks.y[:, 5] < -2 * np.sqrt(state.depth_variances()) - 1e-12
    return behind | (landmarks.missed > np.minimum(landmarks.found + 1, _MOST_MISSES))


def room(state: State, bound: int) -> int:
    """How many may enter, if those that are no longer found make way."""
    away = state.landmarks.absent >= 2
    reserved = min(int((away & (state.landmarks.found > _PROVEN_FRAMES)).sum()), int(_RESERVE * bound))
    return max(bound - int((~away).sum()) - reserved, 0)


def surplus(state: State, bound: int) -> Array:
    """Those that must go for the state to be within its bound: the longest unseen against their record."""
    landmarks, chosen = state.landmarks, np.zeros(len(state.landmarks.y), bool)
    order = np.argsort(-np.maximum(landmarks.absent - 1, 0) / (landmarks.found + 1), kind="stable")
    chosen[order[: max(len(chosen) - bound, 0)]] = True
    return chosen


def free_corners(pyramid: Pyramid, taken: Array, count: int, bound: int) -> Points:
    """Up to `count` Harris corners away from the `taken` pixels. A third are coarser, and reach further."""
    width, height = pyramid.boxes[0, 2:]
    spacing_px, base = 0.45 * np.sqrt(width * height / bound), int(width * height > 200_000)
    found: list[Points] = []
    for level, share in ((base + 1, 1 / 3), (base, 1)):
        size, wanted = 2**level, int(share * count) - sum(len(points.psi) for points in found)
        mask = pyramid._replace(pixels=pyramid.usable).level(level).copy()
        for pixel in np.round(taken / size).astype(int).tolist():
            cv2.circle(mask, pixel, round(spacing_px / size), (0,), -1)
        corners = None
        if wanted > 0:
            image, gap = pyramid.level(level), spacing_px / size
            corners = cv2.goodFeaturesToTrack(image, wanted, 1e-4, gap, mask=mask, blockSize=5, useHarrisDetector=True)
        pixels = np.zeros((0, 2)) if corners is None else corners.reshape(-1, 2).astype(float) * size
        found.append(points_at(pyramid, 0, pixels, np.full(len(pixels), level)))
        taken = np.vstack([taken, pixels])
    return joined(found)
