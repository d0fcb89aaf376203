"""Correct the floor's turns by the depth image.

The floor's turns are only as right as the mount's lever arm, which a user with a depth camera need not give. The walls
show the turn, and from the camera's swing to the side they show the lever arm.
"""

import numpy as np

from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.graph.factors.relative import pose_error
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.floor_odometry.lever_arm import LeverArm
from ptam_robot.measure.frame import Frame, has_recent_depth
from ptam_robot.measure.matching.depth_alignment import align
from ptam_robot.sensors.dead_reckoning import Step
from ptam_robot.sensors.mount import camera_motion, robot_motion_jacobian

# A smaller turn between two depth images is left as it is, which saves aligning them on a straight.
_MIN_TURN_RAD = 0.004
# The lever arm starts out known to the first figure, and is sure below the second. It is never surer than the third, so
# that a passer-by does no lasting harm.
_FIRST_SIGMA_HEIGHTS = 0.5
_SURE_SIGMA_HEIGHTS = 0.04
_MIN_SIGMA_HEIGHTS = 0.01
# The floor's travel errs by a constant and a share, and the body rocks by an angle.
_TRAVEL_SIGMA_HEIGHTS = 0.002
_TRAVEL_SIGMA_SHARE = 0.02
_ROCKING_SIGMA_RAD = 0.01
# The floor's turn errs by up to this share. A larger correction comes from something that moves.
_MAX_TURN_ERROR_SHARE = 0.5


class DepthTurns:
    """Follows the steps of one run, and estimates the lever arm by recursive least squares."""

    def __init__(self) -> None:
        self._reference: Frame | None = None  # the last frame with depth, if the floor has given every step since
        self._T_reference_robot = np.eye(4)
        self._had_step = True
        self._estimate: tuple[float, float] | None = None  # how far the camera is ahead of the axle, and the deviation

    def corrected(
        self, frame: Frame, calibration: Calibration, step: Step | None, lever_arm: LeverArm | None
    ) -> Step | None:
        """Return the floor's step to this frame, with the correction of all the steps since the last depth image.

        The `lever_arm` is given the estimate once that is sure.
        """
        reference, before = self._reference, self._T_reference_robot
        # In the dark, noise now and then passes for the floor. The depth measures such a lone step better.
        is_lone, self._had_step = not self._had_step, step is not None
        if is_lone and frame.depth:
            step = None
        if step is None or not has_recent_depth(frame):
            self._reference = None
        elif reference:
            T = self._T_reference_robot = before @ exp(step.twist)
            if (twist := self._aligned(reference, frame, calibration, log(T))) is not None:
                step = step._replace(twist=log(invert(before) @ exp(twist)))
                if lever_arm and self._estimate and self._estimate[1] < _SURE_SIGMA_HEIGHTS * lever_arm.height_m:
                    lever_arm.fix(self._estimate[0])
        if frame.depth:
            self._reference, self._T_reference_robot = frame, np.eye(4)
        return step

    def _aligned(self, reference: Frame, frame: Frame, calibration: Calibration, twist: Array) -> Array | None:
        """Return the robot's twist between two frames from the floor's `twist` and their depth images."""
        floor, turn = calibration.floor, twist[5]
        if floor is None or abs(turn) < _MIN_TURN_RAD:
            return None
        T_robot_camera, height = floor.T_robot_camera, floor.height_m
        lever_arm_m, sigma_m = self._estimate or (floor.lever_arm_m, _FIRST_SIGMA_HEIGHTS * height)
        expected = twist + np.eye(6)[1] * (lever_arm_m - floor.lever_arm_m) * turn
        guess = camera_motion(T_robot_camera, exp(expected))
        if (found := align(reference, frame, guess)) is None:
            return None
        J = found.weight @ np.linalg.inv(robot_motion_jacobian(T_robot_camera, guess))
        travel_sigma = _TRAVEL_SIGMA_HEIGHTS * height + _TRAVEL_SIGMA_SHARE * abs(twist[0])
        turn_sigma = _MAX_TURN_ERROR_SHARE * turn
        sigmas = np.array([travel_sigma, sigma_m * turn, travel_sigma, *[_ROCKING_SIGMA_RAD] * 2, turn_sigma])
        covariance = np.linalg.inv(J.T @ J + np.diag(sigmas**-2))
        change = covariance @ J.T @ found.weight @ pose_error(found.T_before_after, guess)
        if abs(change[5]) > abs(turn_sigma):
            return None
        sigma_m = max(np.sqrt(covariance[1, 1]) / abs(turn), _MIN_SIGMA_HEIGHTS * height)
        self._estimate = lever_arm_m + change[1] / turn, sigma_m
        return twist + change * [1, 0, 0, 0, 0, 1]
