"""Compare the wheels' distances with those that the floor or the stereo pair gives, where they are far apart.

The adjustment estimates the ratio of the two while it is near one. Beyond that it leaves one of them out as a fault.
"""

from collections import deque

import numpy as np

from ptam_robot.findings import wheel_scale_message
from ptam_robot.graph.scale import ScaleMeasurement
from ptam_robot.map.calibration import WHEEL_SCALE
from ptam_robot.map.draft import Draft

# Two rulers disagree if they differ by more than this share in each of so many steps, and by about as much in each.
_MAX_ERROR_SHARE = 0.18
_COMPARED_STEPS = 5


class RulerCheck:
    """Keeps the logarithms of the latest ratios."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._ratios: deque[float] = deque(maxlen=_COMPARED_STEPS)

    @property
    def error(self) -> float:
        """The logarithm of the ratio by which the two have lately kept disagreeing, or else zero."""
        ratios = np.array(self._ratios)
        lasting = len(ratios) == _COMPARED_STEPS and np.abs(ratios).min() > max(_MAX_ERROR_SHARE, np.ptp(ratios))
        return float(np.median(ratios)) if lasting else 0.0

    def compare(self, wheels: ScaleMeasurement, camera: ScaleMeasurement) -> None:
        """Take what both say of one step, and warn if they keep disagreeing."""
        self._ratios.append(float(np.log(wheels.metres_per_unit / camera.metres_per_unit)))
        if self.error:
            calibration = self._draft.calibrated
            as_given = self.error - (1 - calibration.height_share) * calibration.offsets[WHEEL_SCALE]
            self._draft.report("wheels", wheel_scale_message(float(np.exp(as_given)), calibration.given))
