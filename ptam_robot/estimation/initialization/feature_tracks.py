"""Corners followed from a reference frame, before there is a map to track against."""

import numpy as np

from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.flow import follow, padded_levels
from ptam_robot.vision.pyramid import Pyramid

_CELLS = 900
_LEAST_CORRELATION = 0.8


class FeatureTracks:
    """`alive` indexes the reference's corners, and `pixels` is where those are now."""

    def __init__(self, reference: Pyramid, fast_threshold: int) -> None:
        self.reference, self._previous = reference, padded_levels(reference)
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
        levels = padded_levels(pyramid)
        moved, correlation = follow(self._previous, levels, self.pixels)
        u, v = np.clip(np.nan_to_num(moved).round(), 0, pyramid.boxes[0, 2:] - 1).astype(int).T
        kept = (correlation > _LEAST_CORRELATION) & (pyramid.usable[v, u] > 0)
        if kept.sum() < least:
            return False
        self.alive, self.pixels = self.alive[kept], moved[kept]
        self._previous = levels
        return True
