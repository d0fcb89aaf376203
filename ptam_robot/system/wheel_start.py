"""Until the first map exists, the wheels give the pose, in the world that this map will have."""

from dataclasses import replace

import numpy as np

from ptam_robot.estimate import Estimate, State
from ptam_robot.geometry.floor import Floor
from ptam_robot.mapping.refinement.priors import WHEEL_SIGMA_SHARE
from ptam_robot.mapping.uncertainty import RULER_SIGMA_SHARE, START_SIGMA_HEIGHTS, START_SIGMA_RAD
from ptam_robot.sensors.dead_reckoning import DeadReckoning


class WheelStart:
    """Follows a run that has no saved map."""

    def __init__(self) -> None:
        self._gaps = 0  # the number of frames so far that the wheels have not covered

    def screen(self, estimate: Estimate, totals: DeadReckoning, floor: Floor | None) -> Estimate:
        """Return an initializing frame as a coasting one, if the wheels cover it. It keeps its reason."""
        if estimate.state != State.INITIALIZING or floor is None or totals.odometry is None:
            return estimate
        gaps, self._gaps = self._gaps, totals.odometry.gaps[0]
        if self._gaps > gaps:
            return estimate
        sigma_rad = START_SIGMA_RAD + totals.turn_sigma
        sigma_m = START_SIGMA_HEIGHTS * floor.height_m + (WHEEL_SIGMA_SHARE + sigma_rad) * totals.distance_m
        sigmas = [sigma_m, sigma_m, RULER_SIGMA_SHARE * floor.height_m, START_SIGMA_RAD, START_SIGMA_RAD, sigma_rad]
        return replace(
            estimate,
            state=State.COASTING,
            T_world_camera=totals.T_world_robot @ floor.T_robot_camera,
            covariance=np.diag(np.square(sigmas)),
            scale_sigma=WHEEL_SIGMA_SHARE,
        )
