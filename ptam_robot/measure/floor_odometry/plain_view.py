"""Tell a plain view, in which the floor must be followed, from one whose corners hold the pose by themselves.

The floor's motion is only as right as the rig is. Corners all over the view can also correct the rig, so there the
floor is left alone.
"""

import numpy as np

from ptam_robot.map.calibration import Calibration
from ptam_robot.settings import TrackingSettings
from ptam_robot.vision.corners import count_corners
from ptam_robot.vision.pyramid import MARGIN_PX, Pyramid

# With a shorter focal length than this, the floor's texture is not resolved, and its alignment follows the reflections.
_MIN_FOCAL_PX = 175
# Corners are looked for in this many cells, on the level whose focal length is nearest to this.
_CELLS = 48
_FOCAL_PX = 125
_FAST_THRESHOLD = TrackingSettings().fast_threshold
# A view becomes plain when less than the first share of its cells has a corner, and stays so up to the second. A person
# who walks ahead does not fill that many.
_PLAIN_SHARES = (0.65, 0.85)


def resolves_floor(calibration: Calibration) -> bool:
    """Return whether the camera has a mount, and pixels that are fine enough for a floor's texture and its edges."""
    return calibration.floor is not None and bool(calibration.lens[1] >= _MIN_FOCAL_PX)


def is_plain(pyramid: Pyramid, was_plain: bool) -> bool:
    """Return whether an image has corners in only a part of its unmasked area."""
    level = pyramid.level_near(_FOCAL_PX)
    left, top, width, height = pyramid.boxes[level].tolist()
    usable = np.count_nonzero(pyramid.usable[top : top + height, left : left + width])
    cells = _CELLS * usable / ((width - 2 * MARGIN_PX) * (height - 2 * MARGIN_PX))
    return bool(count_corners(pyramid, level, _CELLS, _FAST_THRESHOLD) < _PLAIN_SHARES[was_plain] * cells)
