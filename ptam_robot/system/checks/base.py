"""What a check may offer."""

from ptam_robot.estimate import Estimate
from ptam_robot.findings import Findings
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.frame import Frame
from ptam_robot.rig import Rig
from ptam_robot.vision.pyramid import Pyramid


class FrameCheck:
    """Watches the frames of one run, in every mode. A subclass overrides what it needs, and goes in the registry."""

    def __init__(self, rig: Rig, findings: Findings) -> None:
        self.rig = rig
        self.findings = findings

    def inspect(self, timestamp: float, pyramid: Pyramid, right: Array | None) -> None:
        """Look at a frame's images before anything else does. Raise `InputError` to refuse them."""

    def screen(self, frame: Frame) -> Frame:
        """Return an accepted frame as the front end should get it."""
        return frame

    def review(self, estimate: Estimate) -> Estimate:
        """Return the front end's estimate of that frame as the user should get it."""
        return estimate
