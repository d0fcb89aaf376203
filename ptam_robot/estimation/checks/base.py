"""What a check must offer."""

from abc import ABC, abstractmethod

from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig
from ptam_robot.vision.pyramid import Pyramid


class FrameCheck(ABC):
    """Watches the images of one run, in every mode. A subclass needs `inspect`, and a place in the registry."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig

    @abstractmethod
    def inspect(self, timestamp: float, pyramid: Pyramid, right: Array | None) -> None:
        """Look at one frame. Log a warning if it is suspect, or raise `InputError` to refuse it."""
