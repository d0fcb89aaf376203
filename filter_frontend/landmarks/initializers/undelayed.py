"""A corner enters at once, with a depth that spans the scene (Munguía and Grau 2010, 3.3)."""

import numpy as np

from filter_frontend.landmarks.initializers.base import DepthSource, FrameContext, LandmarkInitializer
from filter_frontend.state.cameras import CameraView
from ptam_robot.map.tables import Points


class Undelayed(LandmarkInitializer):
    def offer(self, corners: Points, current: FrameContext) -> None:
        # Eq. 9 takes a fixed nearest depth, which no one value gives for both a desk and a street.
        rho = np.full(len(corners.xy_rho), current.inverse_range)
        self.enter(corners, CameraView(current.pyramid), rho, DepthSource.independent(rho**2))
