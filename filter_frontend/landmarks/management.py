"""Which landmarks leave the bounded state (Jesus and Ventura 2012, 3), and where new ones come from."""

import cv2
import numpy as np

from filter_frontend.settings import EkfSettings
from filter_frontend.state.inverse_depth import Landmarks
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.point_creation import points_at
from ptam_robot.map.tables import Points, joined
from ptam_robot.vision.pyramid import Pyramid

_LEAST_ATTEMPTS = 4
_RESERVE, _PROVEN_FRAMES = 0.2, 30  # a share of the state is kept for well-known landmarks that may come back


def record(landmarks: Landmarks, searched: Array, found: Array, memory: float) -> None:
    """Eq. 20."""
    landmarks.utility[searched] *= memory
    landmarks.utility[found] += 1 - memory
    landmarks.attempts[searched] += 1
    landmarks.found[found] += 1
    landmarks.absent[:] += 1
    landmarks.absent[found] = 0


def leaving(landmarks: Landmarks, depth_variances: Array, settings: EkfSettings) -> Array:
    # A point at infinity is below zero half the time, so only one well below it counts as negative.
    chosen = (landmarks.y[:, 5] < -2 * np.sqrt(depth_variances) - 1e-12) | (landmarks.utility < settings.min_utility)
    chosen |= (landmarks.attempts >= _LEAST_ATTEMPTS) & (2 * landmarks.found < landmarks.attempts)  # Bergasa 2010, 4.3
    if settings.early_removal:  # a forward camera leaves landmarks behind faster than their utility falls
        away = ~chosen & (landmarks.absent >= 2)
        merit = away * (landmarks.found > _PROVEN_FRAMES) * landmarks.utility * landmarks.found / (landmarks.absent + 1)
        kept = np.argsort(-merit, kind="stable")[: int(_RESERVE * settings.max_landmarks)]
        away[kept[merit[kept] > 0]] = False
        chosen |= away
    # In an emergency, the oldest that were not matched make room for as many as are lacking.
    lacking = settings.min_matches - (landmarks.absent == 0).sum() - (settings.max_landmarks - (~chosen).sum())
    chosen[np.flatnonzero(~chosen & (landmarks.absent > 0))[: max(lacking, 0)]] = True
    return chosen


def free_corners(pyramid: Pyramid, taken: Array, count: int, bound: int) -> Points:
    """Up to `count` Harris corners away from the `taken` pixels. A third are coarser, and reach further."""
    width, height = pyramid.boxes[0, 2:]
    spacing_px, base = 0.45 * np.sqrt(width * height / bound), int(width * height > 200_000)
    found: list[Points] = []
    for level, share in ((base + 1, 1 / 3), (base, 1)):
        size, wanted = 2**level, int(share * count) - sum(len(points.xy_rho) for points in found)
        mask = pyramid._replace(pixels=pyramid.usable).level(level).copy()
        radius_px = round(float(spacing_px) / size)
        for pixel in np.round(taken / size).astype(int).tolist():
            cv2.circle(mask, pixel, radius_px, (0,), -1)
        corners = None
        if wanted > 0:
            image, gap = pyramid.level(level), spacing_px / size
            corners = cv2.goodFeaturesToTrack(image, wanted, 1e-4, gap, mask=mask, blockSize=5, useHarrisDetector=True)
        pixels = np.zeros((0, 2)) if corners is None else corners.reshape(-1, 2).astype(float) * size
        found.append(points_at(pyramid, 0, pixels, np.full(len(pixels), level)))
        taken = np.vstack([taken, pixels])
    return joined(found)
