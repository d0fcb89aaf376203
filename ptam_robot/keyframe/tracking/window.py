"""The tracker's short window: the last pose, the sensors that carry it on, and how far fixes have strayed from those.

The earlier poses are marginalised. What is left of them is the last one's covariance, and the sum of the recent
innovations. Jitter cancels in that sum, while a pose that a passer-by drags along adds up.
"""

import math

import numpy as np

from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.graph.gate import GATE_CHI2
from ptam_robot.graph.pose_solver import PoseFit
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.tracking.depth_odometer import DepthOdometer
from ptam_robot.keyframe.tracking.imu_odometer import ImuOdometer, turn_slack
from ptam_robot.keyframe.tracking.prediction import Prediction
from ptam_robot.keyframe.tracking.wheel_odometer import WheelOdometer, coasted, deviations
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot
from ptam_robot.measure.frame import Frame, has_recent_depth
from ptam_robot.measure.matching.localiser import Fix
from ptam_robot.sensors.dead_reckoning import UNKNOWN_MOTION, DeadReckoning
from ptam_robot.sensors.motion_prior import MotionPrior
from ptam_robot.sensors.mount import camera_motion, robot_motion

_WINDOW_S = 0.5


class Window:
    """For each frame, call `predict`, then `completed`, and `move_to` if the frame gets a pose."""

    def __init__(self, prior: MotionPrior, dead_reckoning: DeadReckoning, frame: Frame | None) -> None:
        """It starts from a known pose. The `frame` that has it is None unless that is still at hand."""
        self.prior = prior
        self.covariance = np.zeros((6, 6))
        self.motion = UNKNOWN_MOTION  # by dead reckoning, up to the present frame
        self.has_travel = False  # whether that gives the travel in the map
        self.T_robot_camera: Array | None = None
        self._dead_reckoning = dead_reckoning
        self._wheels, self._depth, self._imu = WheelOdometer(), DepthOdometer(), ImuOdometer()
        if frame:
            self._depth.moved(frame, np.eye(4), self.covariance, measured=True)
        self._strayed = np.zeros(3)
        self._travel_m = 0.0
        self._floor_seen_s = -math.inf

    @property
    def has_seen_floor(self) -> bool:
        """Whether the floor's image has measured or confirmed a step in the window."""
        return self.motion.floor_seen or self.prior.timestamp - self._floor_seen_s < _WINDOW_S

    def predict(self, world: Snapshot, frame: Frame, metric: bool, rho: float, coasts: bool) -> Prediction | None:
        """Begin a frame, and return its pose by the sensors. `coasts` says that the last frame had no fix."""
        calibration, last, was_still = world.calibrated, self.prior, self.motion.still
        motion = self.motion = frame.dead_reckoning.since(self._dead_reckoning).scaled(calibration.wheel_scale)
        # The map learns of a better lever arm only at the next keyframe, which may come after the turn.
        floor, lever_arm_m = calibration.floor, self._dead_reckoning.lever_arm_m
        moved = floor.with_lever_arm(lever_arm_m) if floor and lever_arm_m is not None else None
        mount = self.T_robot_camera = moved.T_robot_camera if moved else calibration.T_sensors_camera
        self.has_travel = motion.has_travel and metric and mount is not None
        elapsed_s = frame.timestamp - last.timestamp
        kept = math.exp(-elapsed_s / _WINDOW_S) * (self.has_travel and motion.still == was_still)
        self._strayed, self._travel_m = kept * self._strayed, kept * self._travel_m + motion.distance_m
        if coasts and not motion.has_travel and (felt := self._imu.predict(world, frame)):
            return felt._replace(slack=turn_slack(motion))
        if mount is None or not motion.has_turn:
            return None
        pose = last.predict_sensed(frame.timestamp, motion, mount, metric)
        if not self.has_travel:
            return Prediction(pose, slack=turn_slack(motion, is_known=bool(world.inertial) and motion.has_tilt))
        if motion.by_floor and motion.may_slide:
            # The floor then takes a slide for a turn all too easily, so the map may overrule it as it does wheels.
            self.motion = motion = motion._replace(floor_seen=False)
        self._floor_seen_s = frame.timestamp if motion.floor_seen else self._floor_seen_s
        self._wheels.advance(motion, elapsed_s, mount[2, 3])
        covariance = coasted(self.covariance, last.T_camera_world, pose, motion)
        return Prediction(pose, covariance, *deviations(motion, elapsed_s, self._travel_m, mount[2, 3], rho))

    def completed(
        self, world: Snapshot, frame: Frame, prediction: Prediction | None, fix: Fix | None
    ) -> Prediction | None:
        """Return the prediction with the travel from the depth or the IMU. Both are slow, so the fix comes first."""
        if self.has_travel:
            return prediction
        if has_recent_depth(frame):
            guess = fix.fit.T_camera_world if fix else self._along_heading(world, frame, prediction)
            if (fix is None or frame.depth) and (
                aligned := self._depth.locate(frame, self.prior.T_camera_world, guess)
            ):
                return aligned
        return prediction if fix else self._imu.predict(world, frame) or prediction

    def gated(self, fix: Fix, prediction: Prediction) -> Fix | None:
        """Take a fix if it passes the gate, and return it with the prediction weighed in if it is weak."""
        innovation = prediction.innovation(fix.fit, self._strayed)
        if not innovation.chi2 < GATE_CHI2:
            return None
        if innovation.is_weak and prediction.covariance is not None:
            fix = prediction.fused(fix)
            innovation = prediction.innovation(fix.fit, self._strayed)
        self._strayed = innovation.offset[:3]
        return fix

    def disputed_shift(self, fit: PoseFit, prediction: Prediction) -> Array:
        """Return the shift from a fit to the prediction in the camera's axes, or zero if the turn is in dispute."""
        innovation = prediction.innovation(fit, self._strayed)
        return fit.T_camera_world[:3, :3] @ innovation.offset[:3] * (innovation.shift_chi2 > GATE_CHI2 / 2)

    def can_have_slipped(self, fit: PoseFit, prediction: Prediction) -> bool:
        """Return whether dead reckoning can have failed in a way that puts the camera at this fit."""
        assert self.T_robot_camera is not None
        T_sensed_seen = prediction.T_camera_world @ invert(fit.T_camera_world)
        return self._wheels.can_have_slipped(self.motion, T_sensed_seen, self.T_robot_camera)

    def overruled(self) -> None:
        """Forget the innovations so far, since they were the source's fault."""
        self._strayed = np.zeros(3)

    def move_to(self, frame: Frame, T_camera_world: Array, covariance: Array, measured: bool = True) -> None:
        """Take the frame's pose. It is `measured` unless the depth or the IMU alone has given it."""
        if frame.depth_age_s < np.inf:
            self._depth.moved(frame, self.prior.T_camera_world @ invert(T_camera_world), covariance, measured)
        self.prior.update(frame.timestamp, T_camera_world)
        self._dead_reckoning, self.covariance = frame.dead_reckoning, covariance

    def fixed(self, pose: RelativePose | None) -> None:
        """Note that the latest pose was measured against the map. The IMU takes only a `pose` from the map's points."""
        self._wheels.fixed(self.prior.speed)
        if pose:
            self._imu.fixed(self.prior.timestamp, pose, self.covariance)

    def _along_heading(self, world: Snapshot, frame: Frame, prediction: Prediction | None) -> Array:
        """Return the pose at constant velocity, except that a robot keeps its speed along its heading."""
        predicted = prediction.T_camera_world if prediction else self.prior.predict(frame.timestamp)
        if world.calibrated.floor is None or self.T_robot_camera is None:
            return predicted
        twist = log(robot_motion(self.T_robot_camera, self.prior.T_camera_world @ invert(predicted)))
        twist[:3] = np.copysign(np.hypot(*twist[:2]), twist[0]), 0, 0
        return camera_motion(self.T_robot_camera, exp(-twist)) @ self.prior.T_camera_world
