"""Search the map for one image around the poses that the tracker predicts for it."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import view_changes
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

# If the share of points found falls below this multiple of the last frame's, the prediction may have been wrong, and
# a wide search follows.
_MIN_FOUND_SHARE_RATIO = 0.7
# RANSAC can land anywhere, also in a look-alike place, and only the relocaliser checks for those. So a fix must lie
# within this share of the scene's depth from one of the predictions.
_MAX_JUMP_DEPTHS = 0.5


class LocalSearch(NamedTuple):
    """All that one search reads besides the map, so that any thread can run it."""

    pyramid: Pyramid
    predictions: list[Array]  # of `T_camera_world`, the best first
    among: Array  # the keyframes that the camera is connected to
    inverse_depth: float
    last_share: float  # of the points that the last fix found
    previous: tuple[Pyramid, Array] | None  # the image before and its `T_camera_world`, if it had a fix
    recent: bool  # whether the last fix is recent enough to try every prediction, and to take a weak fix
    moving: Array  # the points that are left out

    def run(self, localiser: Localiser) -> Fix | None:
        """Search narrowly around the best prediction, and if that goes badly, widely around each prediction."""
        pyramid, predictions, among, rho = self.pyramid, self.predictions, self.among, self.inverse_depth
        fix = localiser.locate(pyramid, among, predictions[0], rho, ignored=self.moving, expected_share=self.last_share)
        if fix.good and fix.share > _MIN_FOUND_SHARE_RATIO * self.last_share:
            return fix
        if self.previous:
            # After a jolt, the thumbnails know the turn best.
            image, T_previous_world = self.previous
            turn = rotation_between(pyramid, make_thumbnail(pyramid), make_thumbnail(image))
            predictions = [*predictions, make_pose(turn, np.zeros(3)) @ T_previous_world]
        fixes = [fix, localiser.locate_further(pyramid, among, predictions[0], rho, self.moving)]
        if self.recent:
            fixes += [localiser.locate(pyramid, among, pose, rho, True, self.moving) for pose in predictions[1:]]
        fix = max(filter(None, fixes), key=lambda fix: fix.findable)
        jump = view_changes(np.array(predictions), fix.fit.T_camera_world, fix.inverse_depth)[0].min()
        enough = fix.usable if self.recent else fix.good
        return fix if enough and not jump > _MAX_JUMP_DEPTHS else None
