"""Undelayed initialization of landmarks (Munguía and Grau 2010, section 3.3)."""

import numpy as np

from filter_frontend.landmarks.initializers.base import DepthSource, FrameContext, LandmarkInitializer
from filter_frontend.state.cameras import CameraView
from ptam_robot.map.tables import Points


class Undelayed(LandmarkInitializer):
    """Adds a corner to the state at once, with an uncertainty in depth that spans the scene."""

    def offer(self, corners: Points, current: FrameContext) -> None:
        """Add the corners with the scene's median inverse range as both their estimate and their sigma."""
        # The paper's eq. 9 uses a fixed nearest depth instead, but no one value suits both a desk and a street.
        rho = np.full(len(corners.xy_rho), current.inverse_range)
        self.add_landmarks(corners, CameraView(current.pyramid), rho, DepthSource.independent(rho**2))
