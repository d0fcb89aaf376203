"""Decide whether one frame and its depth image can start a piece of map."""

from ptam_robot.estimation.frame import Frame
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.vision.corners import spread_corners

# Fewer corners with a depth, in a grid of this many cells, give too few points to track against.
_MIN_CORNERS = 40
_CELLS = 400
# Without corners, at least this share of the view must have surfaces to align on.
_MIN_SURFACE_SHARE = 0.3


def can_start_from_depth(frame: Frame, fast_threshold: int, first: bool) -> bool:
    """Return whether enough corners have a depth. The `first` piece needs none, since it only has to fix the world."""
    if frame.depth is None:
        return False
    lens = frame.pyramid.lens
    if first and frame.depth.cells(lens).known.mean() >= _MIN_SURFACE_SHARE:
        return True
    corners = unproject_pixels(lens, spread_corners(frame.pyramid, 0, _CELLS, fast_threshold))
    return bool(frame.depth.along(lens, corners).known.sum() >= _MIN_CORNERS)
