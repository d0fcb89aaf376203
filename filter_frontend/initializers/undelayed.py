"""A corner enters at once, with a depth that spans the scene (Munguía and Grau 2010, 3.3)."""

import numpy as np

from filter_frontend.eyes import Eye
from filter_frontend.initializers.base import DepthSource, Initializer, Sight
from ptam_robot.map.tables import Points


class Undelayed(Initializer):
    def offer(self, corners: Points, sight: Sight) -> None:
        # Eq. 9 takes a fixed nearest depth, which no one value gives for both a desk and a street.
        rho = np.full(len(corners.psi), sight.inverse_range)
        self.enter(corners, Eye(sight.pyramid), rho, DepthSource.independent(rho**2))
