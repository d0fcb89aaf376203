"""Corners followed from a reference frame, before there is a map to track against."""

import cv2
import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.pyramid import Pyramid

_CELLS = 900
_ROUND_TRIP_PX = 1.0


class FeatureTracks:
    """`alive` indexes the reference's corners, and `pixels` is where those are now."""

    def __init__(self, reference: Pyramid, fast_threshold: int) -> None:
        self.reference = self._previous = reference
        self.corners = self.pixels = spread_corners(reference, 0, _CELLS, fast_threshold)
        self._contrast = _local_contrast(reference.level(0))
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
        moved, found = _flow(before, after, self.pixels, self.pixels, levels=4)
        back, returned = _flow(after, before, moved, moved, levels=4)
        kept = found & returned & (np.linalg.norm(back - self.pixels, axis=1) < _ROUND_TRIP_PX)
        # Lucas-Kanade takes a change of exposure for motion, so its last step sees local contrast only.
        contrast = _local_contrast(after)
        moved, found = _flow(self._contrast, contrast, self.pixels, moved, levels=0)
        kept &= found
        u, v = np.clip(np.nan_to_num(moved).round(), 0, pyramid.boxes[0, 2:] - 1).astype(int).T
        kept &= pyramid.usable[v, u] > 0
        if kept.sum() < least:
            return False
        self.alive, self.pixels = self.alive[kept], moved[kept]
        self._previous, self._contrast = pyramid, contrast
        return True


def _flow(before: Array, after: Array, pixels: Array, guess: Array, levels: int) -> tuple[Array, Array]:
    start, end = pixels.astype(np.float32), guess.astype(np.float32)
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        before, after, start, end, winSize=(15, 15), maxLevel=levels, flags=cv2.OPTFLOW_USE_INITIAL_FLOW
    )
    return moved.reshape(-1, 2).astype(float), found.ravel() > 0


def _local_contrast(image: Array) -> Array:
    detail = image.astype(np.float32) - cv2.boxFilter(image, cv2.CV_32F, (15, 15))
    return np.clip(128 + 45 * detail / (cv2.blur(np.abs(detail), (15, 15)) + 2), 0, 255).astype(np.uint8)
