"""Refuse a stereo pair whose left and right images are swapped."""

from ptam_robot.findings import Findings
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.matching.stereo import confirm_sides
from ptam_robot.rig import Rig
from ptam_robot.system.checks.base import FrameCheck
from ptam_robot.vision.pyramid import Pyramid, PyramidBuilder


class StereoOrderCheck(FrameCheck):
    """Matches each pair both ways round, until one pair shows enough to settle the question."""

    def __init__(self, rig: Rig, findings: Findings) -> None:
        super().__init__(rig, findings)
        self._right_pyramids = PyramidBuilder(rig.stereo.camera) if rig.stereo else None

    def inspect(self, timestamp: float, pyramid: Pyramid, right: Array | None) -> None:
        if right is None or self._right_pyramids is None or self.rig.stereo is None:
            return
        if confirm_sides(pyramid, self._right_pyramids.build(right), invert(self.rig.stereo.T_left_right)):
            self._right_pyramids = None
