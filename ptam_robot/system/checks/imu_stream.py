"""Leave out an IMU that contradicts gravity or the camera, and hold poses back while it finds the metres."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ptam_robot.estimate import Estimate, State
from ptam_robot.findings import Findings
from ptam_robot.geometry.poses import invert, log
from ptam_robot.graph.inertial.diagnosis import diagnose, sensed_turns
from ptam_robot.graph.inertial.preintegration import NO_SAMPLES, samples_between
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.frame import Frame, felt_gravity, imu_samples
from ptam_robot.rig import R_camera_imu, Rig
from ptam_robot.sensors.imu import ImuSensor, accelerometer_problem
from ptam_robot.sensors.mount import mounted_floor
from ptam_robot.system.checks.base import FrameCheck

# No IMU is silent for longer than this.
_MAX_SILENCE_S = 1.0
# The accelerometer is judged once there are this many samples.
_MIN_JUDGED_SAMPLES = 10
# No ramp, no braking and no slip in the mount's angles turns the specific force this far from the mount's vertical.
_MAX_TILT_RAD = np.radians(50)
# Turns are compared over spans of this length. They differ if they are this far apart, plus a share of the larger,
# which allows for any bias. The IMU is wrong if that happens so often among the latest spans that had a turn.
_SPAN_S = 0.25
_MAX_TURN_ERROR_RAD = 0.04
_MAX_TURN_ERROR_SHARE = 0.3
_MAX_DIFFERING_SPANS = 4
_RECENT_SPANS = 8
# Fewer will do if a known mistake explains them. More turns sharpen the advice, so it is worked out again a few times.
_MIN_DIAGNOSED_SPANS = 2
_MAX_DIAGNOSES = 10
_KEPT_SPANS = 60
# A first pose in arbitrary units would jump when the metres come, so it waits this long for them.
_MAX_WAIT_S = 5.0
_UNKNOWN_CAUSE = (
    "unless something that moves has misled the camera, check imu.rotation_deg and imu.time_offset_s in the rig, and "
    "that its rates are in rad/s"
)
_WAITING = "the IMU has not yet given the metres: speed up, slow down or turn"


class _Span(NamedTuple):
    start: float
    end: float
    turn: Array  # as the camera has seen it


class ImuStreamCheck(FrameCheck):
    """An IMU that has been found wrong stays out for the rest of the run. Its frames then carry no samples."""

    def __init__(self, rig: Rig, findings: Findings, new_map: bool) -> None:
        super().__init__(rig, findings)
        self.is_working = False
        """Whether the IMU has covered the latest frame, and is believed."""
        self._is_new_map = new_map
        self._may_wait = new_map and rig.mount is None
        self._samples = NO_SAMPLES
        self._is_rejected = self._has_felt_gravity = False
        self._heard_s: float | None = None
        self._first_pose_s = math.inf
        self._span_start: Estimate | None = None
        self._spans: deque[_Span] = deque(maxlen=_KEPT_SPANS)
        self._differing: deque[bool] = deque(maxlen=_RECENT_SPANS)
        self._diagnoses_left = _MAX_DIAGNOSES

    @property
    def has_given_vertical(self) -> bool:
        """Whether an IMU that is still believed has set a new map's world upright."""
        return self._is_new_map and self._has_felt_gravity and not self._is_rejected

    def screen(self, frame: Frame) -> Frame:
        self._samples = imu_samples(frame)
        if len(self._samples) == 0:
            return frame
        covered = len(samples_between(self._samples, frame.timestamp, frame.timestamp)) > 0
        if covered or self._heard_s is None:
            self._heard_s = frame.timestamp
        if frame.timestamp - self._heard_s > _MAX_SILENCE_S:
            self.findings.report(
                "imu",
                frame.timestamp,
                "no IMU samples fit the images: their stream has stopped or has another clock, and the camera goes on "
                "alone; check its driver, or set imu.time_offset_s in the rig",
            )
        if covered and not self._has_felt_gravity:
            self._check_gravity(frame)
        self.is_working = covered and self._has_felt_gravity and not self._is_rejected
        return frame._replace(readings={**frame.readings, ImuSensor.name: NO_SAMPLES}) if self._is_rejected else frame

    def review(self, estimate: Estimate) -> Estimate:
        if len(self._samples) == 0:
            return estimate
        self._compare_turns(estimate)
        if estimate.T_world_camera is None:
            return estimate
        self._first_pose_s = min(self._first_pose_s, estimate.timestamp)
        in_time = estimate.timestamp - self._first_pose_s < _MAX_WAIT_S
        self._may_wait &= self.is_working and in_time and estimate.scale_sigma is None
        if not self._may_wait:
            return estimate
        return Estimate(
            timestamp=estimate.timestamp, state=State.INITIALIZING, keyframe=estimate.keyframe, reason=_WAITING
        )

    def _check_gravity(self, frame: Frame) -> None:
        if len(self._samples) < _MIN_JUDGED_SAMPLES:
            return
        self._has_felt_gravity = True
        floor, down = mounted_floor(self.rig), felt_gravity(frame)
        if problem := accelerometer_problem(self._samples):
            self._reject(frame.timestamp, f"the IMU's units are wrong: it is left out, because {problem}")
        elif floor and down is not None and (tilt := math.acos(np.clip(down @ floor.down, -1, 1))) > _MAX_TILT_RAD:
            self._reject(
                frame.timestamp,
                f"the IMU's axes are swapped or mirrored: it feels gravity {math.degrees(tilt):.0f}° from the mount's "
                "vertical, and is left out; at rest it must read +9.81 upwards, so correct imu.rotation_deg or the "
                "mount",
            )

    def _compare_turns(self, estimate: Estimate) -> None:
        if (span := self._next_span(estimate)) is None:
            return
        samples = samples_between(self._samples, span.start, span.end)
        if len(samples) == 0:
            return
        self._spans.append(span)
        sensed = sensed_turns(samples, np.array([span[:2]]))[0]
        larger = max(np.linalg.norm(sensed), np.linalg.norm(span.turn))
        if larger < _MAX_TURN_ERROR_RAD:
            return
        differs = bool(np.linalg.norm(sensed - span.turn) > _MAX_TURN_ERROR_RAD + _MAX_TURN_ERROR_SHARE * larger)
        self._differing.append(differs)
        if self._diagnoses_left == 0 or not differs or sum(self._differing) < _MIN_DIAGNOSED_SPANS:
            return
        cause = self._cause()
        if cause or (sum(self._differing) >= _MAX_DIFFERING_SPANS and not self._is_rejected):
            cause = cause or _UNKNOWN_CAUSE
            self._reject(span.end, f"the IMU turns otherwise than the camera: it is left out; {cause}")
        self._diagnoses_left -= self._is_rejected

    def _next_span(self, estimate: Estimate) -> _Span | None:
        """Return the span that ends at this frame, if one does and the camera has been tracked in one world."""
        start = self._span_start
        if estimate.state is not State.TRACKING:
            return None
        if start and estimate.timestamp - start.timestamp < _SPAN_S:
            return None
        self._span_start = estimate
        if start is None or start.segment != estimate.segment or estimate.timestamp - start.timestamp > 2 * _SPAN_S:
            return None
        if (start.scale_sigma is None) != (estimate.scale_sigma is None):
            return None  # The world is set upright when its metres come.
        assert start.T_world_camera is not None and estimate.T_world_camera is not None
        return _Span(
            start.timestamp, estimate.timestamp, log(invert(start.T_world_camera) @ estimate.T_world_camera)[3:]
        )

    def _cause(self) -> str:
        R, spans = R_camera_imu(self.rig), np.array([span[:2] for span in self._spans])
        assert R is not None, "only a placed IMU has samples"
        turns = np.array([span.turn for span in self._spans])
        return diagnose(self._samples, spans, turns, R, ImuSensor.time_offset_s(self.rig))

    def _reject(self, timestamp: float, message: str) -> None:
        self._is_rejected, self.is_working = True, False
        self.findings.report("imu", timestamp, message)
