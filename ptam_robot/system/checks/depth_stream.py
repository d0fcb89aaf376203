"""Notice depth that has stopped, and leave out depth whose unit the floor shows to be wrong."""

import math

import numpy as np

from ptam_robot.findings import Findings
from ptam_robot.measure.depth_floor import find_floor
from ptam_robot.measure.frame import Frame
from ptam_robot.rig import Rig
from ptam_robot.sensors.mount import mounted_floor
from ptam_robot.system.checks.base import FrameCheck

# No depth camera is slower than this.
_MAX_SILENCE_S = 1.5
# Drivers count in millimetres, or in these fractions of one. The floor shows such a ratio to within this share.
_UNIT_RATIOS = np.array([4, 5, 10])
_RATIO_TOLERANCE_SHARE = 0.15
# Until the floor has confirmed the unit to within this ratio, it is looked for at this interval.
_CONFIRMING_RATIO = 1.5
_FLOOR_INTERVAL_S = 0.5


class DepthStreamCheck(FrameCheck):
    """Also gives each frame its `depth_age_s`."""

    def __init__(self, rig: Rig, findings: Findings) -> None:
        super().__init__(rig, findings)
        self._unconfirmed_floor = mounted_floor(rig)
        self._unit_is_wrong = False
        self._expected_since_s: float | None = None
        self._last_used_s = self._last_check_s = -math.inf

    def screen(self, frame: Frame) -> Frame:
        if frame.depth or (self.rig.depth and self._expected_since_s is None):
            self._expected_since_s = frame.timestamp
        if self._expected_since_s is None:
            return frame
        if frame.timestamp - self._expected_since_s > _MAX_SILENCE_S:
            self.findings.report(
                "depth",
                frame.timestamp,
                "no depth fits the images: its stream has stopped, shows nothing in its range, or has another clock, "
                "and the camera goes on alone; check its driver, or set depth.time_offset_s in the rig",
            )
        self._check_unit(frame)
        if self._unit_is_wrong:
            return frame._replace(depth=None)
        if frame.depth:
            self._last_used_s = frame.timestamp
        return frame._replace(depth_age_s=frame.timestamp - self._last_used_s)

    def _check_unit(self, frame: Frame) -> None:
        given = self._unconfirmed_floor
        if given is None or frame.depth is None or frame.timestamp - self._last_check_s < _FLOOR_INTERVAL_S:
            return
        self._last_check_s = frame.timestamp
        if (seen := find_floor(frame.depth.cells(frame.pyramid.lens), given)) is None:
            return
        error = math.log(seen.height_m / given.height_m)
        misfits = np.abs(np.log(_UNIT_RATIOS) - abs(error))
        if abs(error) < math.log(_CONFIRMING_RATIO):
            self._unconfirmed_floor, self._unit_is_wrong = None, False
        elif misfits.min() < _RATIO_TOLERANCE_SHARE:
            self._unit_is_wrong = True
            self.findings.report(
                "depth",
                frame.timestamp,
                f"the depth's unit seems wrong: it puts the floor {seen.height_m:.3g} m below the camera and the rig "
                f"{given.height_m:.3g} m, so it is left out; {'multiply' if error > 0 else 'divide'} "
                f"depth.units_per_metre by {_UNIT_RATIOS[misfits.argmin()]} (millimetres are 1000), or correct the "
                "mount's height",
            )
