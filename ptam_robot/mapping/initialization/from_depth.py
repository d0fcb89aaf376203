"""Decide whether one frame and its depth image can start a piece of map."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.map.point_creation import points_at
from ptam_robot.mapping.points.measured_depths import give_depths
from ptam_robot.measure.frame import Frame
from ptam_robot.vision.corners import spread_corners

# Fewer corners with a depth, in a grid of this many cells, give too few points to track against.
_MIN_CORNERS = 40
_CELLS = 400
# Without corners, at least this share of the view must have surfaces to align on.
_MIN_SURFACE_SHARE = 0.3


def can_start_from_depth(frame: Frame, floor: Floor | None, fast_threshold: int, first: bool) -> bool:
    """Return whether enough corners have a depth. The `first` piece needs none, since it only has to fix the world."""
    if frame.depth is None:
        return False
    if first and frame.depth.cells(frame.pyramid.lens).known.mean() >= _MIN_SURFACE_SHARE:
        return True
    pixels = spread_corners(frame.pyramid, 0, _CELLS, fast_threshold)
    corners = points_at(frame.pyramid, 0, pixels, np.zeros(len(pixels), np.int64))
    return bool(give_depths(corners, frame.depth, frame.pyramid, floor).sum() >= _MIN_CORNERS)
