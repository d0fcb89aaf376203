"""Follow corners from a reference frame by Lucas-Kanade, before there is a map to track against."""

import numpy as np

from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.flow import padded_levels, track_flow
from ptam_robot.vision.pyramid import Pyramid

# The reference frame gives one corner for each cell of a grid. The grid is fine, because lost tracks are not replaced.
_GRID_CELLS = 900
# A track ends when its window correlates no better than this with the previous frame's, as when it is occluded.
_MIN_CORRELATION = 0.8
# Tracks that fail take longest. So every few of many are followed first, and if hardly any survive, the rest are not.
_SAMPLE_STEP = 6


class FeatureTracks:
    """The corners of a reference frame, followed from frame to frame.

    `corners` holds their pixels in the reference. `alive` holds the rows of `corners` that are still tracked, and
    `pixels` holds where those are in the latest frame.
    """

    def __init__(self, reference: Pyramid, fast_threshold: int) -> None:
        self.reference = reference
        self._previous = padded_levels(reference)
        self.corners = self.pixels = spread_corners(reference, 0, _GRID_CELLS, fast_threshold)
        self.alive = np.arange(len(self.corners))

    def rays(self) -> tuple[Array, Array]:
        """Return the rays of the live tracks in the reference frame and in the latest frame."""
        lens = self.reference.lens
        return unproject_pixels(lens, self.corners[self.alive]), unproject_pixels(lens, self.pixels)

    def follow(self, pyramid: Pyramid, min_tracks: int) -> bool:
        """Follow the tracks into this frame. If fewer than `min_tracks` survive, change nothing and return False."""
        if len(self.alive) < min_tracks:
            return False
        levels = padded_levels(pyramid)
        moved, correlation = np.empty_like(self.pixels), np.empty(len(self.pixels))
        sample = np.arange(len(moved)) % _SAMPLE_STEP == 0
        moved[sample], correlation[sample] = track_flow(self._previous, levels, self.pixels[sample])
        if sample.sum() > min_tracks and (correlation[sample] > _MIN_CORRELATION).sum() * _SAMPLE_STEP < min_tracks / 3:
            return False
        moved[~sample], correlation[~sample] = track_flow(self._previous, levels, self.pixels[~sample])
        u, v = np.clip(np.nan_to_num(moved).round(), 0, pyramid.boxes[0, 2:] - 1).astype(int).T
        kept = (correlation > _MIN_CORRELATION) & (pyramid.usable[v, u] > 0)
        if kept.sum() < min_tracks:
            return False
        self.alive, self.pixels = self.alive[kept], moved[kept]
        self._previous = levels
        return True
