"""The warnings for the wheels and the gyro. They read those sensors' variables, and nothing reads them."""

from collections import deque

import numpy as np

from ptam_robot.findings import Findings, wheel_scale_message
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.sensor_models import SensorModel, WheelModel
from ptam_robot.rig import Rig

# A sign or an offset is named once it is this probable, and an offset only if it is more than drivers usually have.
_SURE_PROBABILITY = 0.99
_CLOCK_TOLERANCE_S = 0.15
# A switch that has been open for this many windows is no slip.
_LASTING_WINDOWS = 5
# If one of the wheels and the camera measures less than this share of the other's motion, they are dead or spinning.
_MAX_IDLE_SHARE = 0.15
_REMEDY = "the run corrects it, so use its rig_refined.yaml"
_LEFT_OUT = "they are left out until they agree again"


class SensorFindings:
    """Watches one sensor."""

    def __init__(self, rig: Rig, findings: Findings, model: SensorModel) -> None:
        self._rig = rig
        self._findings = findings
        self._model = model
        self._is_wheels = isinstance(model, WheelModel)
        self._was_covered = False
        self._faulty: deque[Array] = deque(maxlen=_LASTING_WINDOWS)

    def after_frame(self, timestamp: float, covered: bool) -> None:
        """Take whether the sensor's samples have covered the time up to a frame."""
        if self._was_covered and not covered:
            self._report(
                timestamp,
                f"the {self._model.sensor.name} has a gap or a jump: its samples stopped or were reset, and constant "
                "velocity stands in for it there; check its driver and its clock",
            )
        self._was_covered = covered

    def after_window(self, timestamp: float) -> None:
        """Read what the comparison with the camera has just shown."""
        health, name = self._model.health, self._model.sensor.name
        if not health.is_sound:
            self._faulty.append(self._model.last_window)
            if len(self._faulty) == _LASTING_WINDOWS:
                self._report(timestamp, self._fault())
            return
        self._faulty.clear()
        is_late = abs(health.offset_s) > _CLOCK_TOLERANCE_S
        if not ((is_late or health.signs.min() < 0) and health.certainty > _SURE_PROBABILITY):
            return
        for axis in np.flatnonzero(health.signs < 0).tolist():
            self._report(timestamp, self._reversed(axis))
        if is_late:
            self._findings.report(
                "clock",
                timestamp,
                f"the {name} and the camera have different clocks: the {name} stamps a moment "
                f"{abs(health.offset_s):.2f} s {'later' if health.offset_s > 0 else 'earlier'}, so either one of them "
                f"stamps on arrival, or one clock has stepped; {_REMEDY}, or check the drivers",
            )

    def _report(self, timestamp: float, message: str) -> None:
        self._findings.report("wheels" if self._is_wheels else "gyro", timestamp, message)

    def _reversed(self, axis: int) -> str:
        if not self._is_wheels:
            return (
                f"the gyro turns the other way about the robot's {'xyz'[axis]} axis: either its axes are not as the "
                "rig says, or the image is mirrored or upside down; the run corrects it, so check gyro.rotation_deg"
            )
        return (
            "the wheels drive the other way than the camera: either their sign is wrong, or the camera faces backwards",
            "the wheels slide the other way than the camera: either their sign is wrong, or the image is mirrored",
            "the wheels turn the other way than the camera: either the left and right encoders are swapped, or the "
            "image is mirrored or upside down, and then the map is mirrored too",
        )[axis] + f"; check both, and if it is the wheels, {_REMEDY}"

    def _fault(self) -> str:
        if not self._is_wheels:
            return "the gyro does not turn as the camera does: it is left out until it agrees again; check its units"
        sensed, seen = np.abs(self._faulty).sum(axis=0)
        travels, turns = (np.hypot(*sensed[:2]), np.hypot(*seen[:2])), (sensed[2], seen[2])
        height_m = self._rig.mount.position[2] if self._rig.mount else 1.0
        by_travel = abs(travels[0] - travels[1]) > height_m * abs(turns[0] - turns[1])
        ratio = travels[0] / (travels[1] + 1e-9) if by_travel else turns[0] / (turns[1] + 1e-9)
        if ratio < _MAX_IDLE_SHARE:
            return (
                f"the wheels report no motion while the camera moves: {_LEFT_OUT}; unless the robot was pushed or "
                "carried, check the encoders and their driver"
            )
        if ratio * _MAX_IDLE_SHARE > 1:
            return (
                f"the wheels report far more motion than the camera sees: {_LEFT_OUT}; unless the robot is stuck or "
                "lifted, check that the odometry is in metres"
            )
        if by_travel:
            return wheel_scale_message(float(ratio), self._rig)
        return (
            f"the wheels and the camera disagree about turns: the wheels report {ratio:.2f} times the turn that the "
            f"camera sees, and {_LEFT_OUT}; check the distance between the wheels in their driver"
        )
