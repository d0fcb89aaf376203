"""What a matcher is given."""

from typing import NamedTuple

from ptam_robot.estimation.matching.matcher import Predictions
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Points
from ptam_robot.vision.pyramid import Pyramid


class Request(NamedTuple):
    pyramid: Pyramid
    seen: Predictions  # the landmarks to look for
    ellipses: Array  # for each of them: an offset d in pixels is inside if dᵀ ellipse⁻¹ d ≤ 1
    points: Points  # of all landmarks, as the anchors and the descriptors are
    T_camera_world: Array
    T_anchor_world: Array
    descriptors: Array
