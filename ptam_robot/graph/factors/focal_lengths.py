"""Factors on the focal length alone."""

from dataclasses import dataclass

import numpy as np

from ptam_robot.graph.factors.base import Factors, Linearised
from ptam_robot.graph.losses import GAUSSIAN
from ptam_robot.graph.variables import LENS, Key, Values
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import FOCAL


@dataclass(frozen=True, eq=False)
class FocalLengths(Factors):
    """Measurements of the unknown `FOCAL`."""

    loss = GAUSSIAN

    offset: Array
    sigma: Array

    @property
    def keys(self) -> tuple[Key, ...]:
        return (self.shared(LENS),)

    def linearise(self, values: Values) -> Linearised:
        by_lens = np.zeros((len(self.offset), 1, 6))
        by_lens[:, 0, FOCAL] = 1 / self.sigma
        return Linearised(((values.calibrated.offsets[FOCAL] - self.offset) / self.sigma)[:, None], (by_lens,))
