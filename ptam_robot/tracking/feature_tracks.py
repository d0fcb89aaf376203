"""Corners followed from a reference frame, before there is a map to track against."""

import cv2
import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.pyramid import Pyramid

_CELLS = 900
_ROUND_TRIP_PX = 0.7


class FeatureTracks:
    """`alive` indexes the reference's corners, and `pixels` is where those are now."""

    def __init__(self, reference: Pyramid, fast_threshold: int) -> None:
        self.reference = self._previous = reference
        self.corners = self.pixels = spread_corners(reference, 0, _CELLS, fast_threshold)
        self.alive = np.arange(len(self.corners))

    def rays(self) -> tuple[Array, Array]:
        """Of the live tracks, in the reference and now."""
        lens = self.reference.lens
        return unproject_pixels(lens, self.corners[self.alive]), unproject_pixels(lens, self.pixels)

    def follow(self, pyramid: Pyramid, least: int) -> bool:
        """Move on to this frame, unless fewer than `least` tracks would survive."""
        if len(self.alive) < least:
            return False
        before, after = self._previous.level(0), pyramid.level(0)
        moved, found = _flow(before, after, self.pixels)
        back, returned = _flow(after, before, moved)
        kept = found & returned & (np.linalg.norm(back - self.pixels, axis=1) < _ROUND_TRIP_PX)
        u, v = np.clip(np.nan_to_num(moved).round(), 0, pyramid.boxes[0, 2:] - 1).astype(int).T
        kept &= pyramid.usable[v, u] > 0
        if kept.sum() < least:
            return False
        self.alive, self.pixels, self._previous = self.alive[kept], moved[kept], pyramid
        return True


def _flow(before: Array, after: Array, pixels: Array) -> tuple[Array, Array]:
    start = pixels.astype(np.float32)
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        before, after, start, start.copy(), winSize=(15, 15), maxLevel=4
    )
    return moved.reshape(-1, 2).astype(float), found.ravel() > 0
