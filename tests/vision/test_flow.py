import cv2
import numpy as np
import pytest

from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.flow import padded_levels, track_flow
from ptam_robot.vision.pyramid import PyramidBuilder


@pytest.mark.parametrize(("shift", "gain"), [((0.3, -0.6), 1.0), ((31.4, 9.2), 0.5)])
def test_corners_are_followed_through_a_shift_and_a_change_of_exposure(room, drive, shift, gain):
    builder, image = PyramidBuilder(room.rig.camera), drive[0][0]
    moved = cv2.warpAffine(
        image, np.c_[np.eye(2), shift], (640, 480), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT
    )
    before, after = builder.build(image), builder.build((gain * moved).astype(np.uint8))
    corners = np.vstack([spread_corners(before, 0, 300, 7), [[np.nan, 5], [1e9, -1e9]]])
    found, correlation = track_flow(padded_levels(before), padded_levels(after), corners)
    errors = np.linalg.norm(found - corners - shift, axis=1)[correlation > 0.8]
    assert len(errors) > 0.8 * len(corners) and np.percentile(errors, 95) < 0.15 and not correlation[-2:].any()
