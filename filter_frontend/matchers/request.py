"""What a matcher is given."""

from typing import NamedTuple

from ptam_robot.arrays import Array
from ptam_robot.geometry.lenses import project_rays, unproject_pixels
from ptam_robot.map.tables import Matches, Points
from ptam_robot.tracking.matcher import Predictions
from ptam_robot.vision.pyramid import Pyramid


class Request(NamedTuple):
    pyramid: Pyramid
    seen: Predictions  # the landmarks to look for
    ellipses: Array  # for each of them: an offset d in pixels is inside if dᵀ ellipse⁻¹ d ≤ 1
    points: Points  # of all landmarks, as the anchors and the descriptors are
    T_camera_world: Array
    T_anchor_world: Array
    descriptors: Array

    def matches(self, found: Array, pixels: Array, sigma_px: float) -> Matches:
        """From the `found` rows of `seen`, with a deviation in each one's level's pixels."""
        rays, size = unproject_pixels(self.pyramid.lens, pixels), 2.0 ** self.seen.level[found, None, None]
        return Matches(self.seen.point[found], rays, project_rays(self.pyramid.lens, rays)[1] / (sigma_px * size))
