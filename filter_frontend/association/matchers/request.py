"""The input that all the matchers share."""

from typing import NamedTuple

from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Points
from ptam_robot.measure.matching.matcher import Predictions
from ptam_robot.vision.pyramid import Pyramid


class SearchRequest(NamedTuple):
    """A request to find M of the state's N landmarks in one image."""

    pyramid: Pyramid
    predictions: Predictions  # the M landmarks to search for
    ellipses: Array
    """The (M, 2, 2) search regions E. An offset d from the predicted pixel is inside if dᵀ E⁻¹ d ≤ 1."""
    points: Points  # all N landmarks, as map points
    T_camera_world: Array
    T_anchor_world: Array  # (N, 4, 4)
    descriptors: Array  # (N, 32) bytes of ORB
