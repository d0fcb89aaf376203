"""Carry the camera's pose on the depth image's surfaces, where the corners give no fix or a weak one."""

import numpy as np

from ptam_robot.geometry.poses import invert, log, orthonormalised
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.tracking.prediction import Prediction
from ptam_robot.measure.frame import Frame, awaits_depth
from ptam_robot.measure.matching.depth_alignment import align
from ptam_robot.sensors.mount import lever_arm_jacobian

# Frames are aligned with one reference, so that their errors do not add up, until the camera has moved this far.
_REFERENCE_TRAVEL_M = 0.15
_REFERENCE_TURN_RAD = np.radians(8)
# Constant velocity stands in for a direction that the surfaces leave free. It errs by these accelerations, and by this
# much from the start. Beyond the last figure the pose is of no use.
_ACCELERATION_SIGMAS = np.repeat([0.4, 0.4], 3)
_FIRST_SIGMAS = np.repeat([0.02, 0.02], 3)
_MAX_SLIDE_M = 1.0


class DepthOdometer:
    """Follows one tracker's poses. It keeps its reference relative to the latest, so the map may move under it."""

    def __init__(self) -> None:
        self._reference: Frame | None = None
        self._T_reference_latest = np.eye(4)
        self._covariance = np.zeros((6, 6))  # of the reference's pose
        self._complete_s = 0.0  # when the pose was last measured in all directions

    def moved(self, frame: Frame, T_latest_camera: Array, covariance: Array, measured: bool) -> None:
        """Take the pose that the tracker has settled on. It is `measured` unless it is this odometer's own."""
        T = self._T_reference_latest = orthonormalised(self._T_reference_latest @ T_latest_camera)
        if measured:
            self._complete_s = frame.timestamp
        if frame.depth and (measured or self._reference is None or _is_far(T)):
            self._reference, self._T_reference_latest, self._covariance = frame, np.eye(4), covariance

    def locate(self, frame: Frame, T_latest_world: Array, guess: Array) -> Prediction | None:
        """Return the frame's pose from a `guess` of its `T_camera_world`, or None if the depth does not give one."""
        if self._reference is None:
            return None
        T_reference_world = self._T_reference_latest @ T_latest_world
        found = align(self._reference, frame, T_reference_world @ invert(guess))
        if found is None and not awaits_depth(frame):
            return None
        if found and found.is_complete:
            self._complete_s = frame.timestamp
        T, weight = found or (T_reference_world @ invert(guess), np.zeros((6, 6)))
        prior = _FIRST_SIGMAS + _ACCELERATION_SIGMAS * (frame.timestamp - self._complete_s) ** 2 / 2
        axes = np.kron(np.eye(2), T_reference_world[:3, :3].T)
        F = lever_arm_jacobian(axes[:3, :3] @ T[:3, 3])
        covariance = F @ self._covariance @ F.T + axes @ np.linalg.inv(weight.T @ weight + np.diag(prior**-2)) @ axes.T
        slide_m = float(np.sqrt(covariance[:3, :3].trace()))
        pose = orthonormalised(invert(T) @ T_reference_world)
        return Prediction(pose, covariance, slide_m=slide_m) if slide_m < _MAX_SLIDE_M else None


def _is_far(T: Array) -> bool:
    twist = log(T)
    return bool(np.linalg.norm(twist[:3]) > _REFERENCE_TRAVEL_M or np.linalg.norm(twist[3:]) > _REFERENCE_TURN_RAD)
