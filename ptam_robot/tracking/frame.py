"""One moment's input."""

from typing import NamedTuple

from ptam_robot.arrays import Array
from ptam_robot.odometry.odometer import Reckoning
from ptam_robot.vision.pyramid import Pyramid


class Frame(NamedTuple):
    pyramid: Pyramid
    right: Array | None  # only keyframes use it, so the mapper builds its pyramid
    reckoning: Reckoning

    @property
    def timestamp(self) -> float:
        return self.reckoning.timestamp
