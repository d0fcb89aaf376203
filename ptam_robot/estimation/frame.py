"""One moment's input."""

from typing import NamedTuple

from ptam_robot.estimation.sensors.odometer import DeadReckoning
from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.pyramid import Pyramid


class Frame(NamedTuple):
    pyramid: Pyramid
    right: Array | None  # only keyframes use it, so the mapper builds its pyramid
    dead_reckoning: DeadReckoning

    @property
    def timestamp(self) -> float:
        return self.dead_reckoning.timestamp
