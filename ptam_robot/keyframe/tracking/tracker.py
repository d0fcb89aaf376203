"""The camera's pose, frame after frame, against one snapshot of the map at a time."""

from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.matching.localiser import Fix, Localiser
from ptam_robot.estimation.matching.pose_solver import solve_pose
from ptam_robot.estimation.sensors.motion_prior import MotionPrior
from ptam_robot.estimation.sensors.odometer import DeadReckoning, Motion
from ptam_robot.geometry.poses import invert, log, make_pose, skew
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.settings import TrackingSettings
from ptam_robot.map.neighbourhood import RelativePose, anchors_of, around, nearest_keyframes, view_changes
from ptam_robot.map.tables import Matches, Snapshot
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

_PATIENCE_FRAMES = 3
_REACH_DEPTHS = 0.5


class Step(NamedTuple):
    """A frame that has a pose."""

    T_camera_world: Array
    covariance: Array
    fix: Fix | None  # None while coasting
    seen: Array | None  # the robot's twist since the last frame, if both have a fix


class Tracker:
    """Starts from a known pose in a keyframe's neighbourhood, and goes on for as long as it can."""

    def __init__(
        self,
        world: Snapshot,
        settings: TrackingSettings,
        T_robot_camera: Array | None,
        prior: MotionPrior,
        dead_reckoning: DeadReckoning,
        keyframe: int,
    ) -> None:
        self.world, self._settings, self._T_robot_camera = world, settings, T_robot_camera
        self._localiser, self._prior, self._reckoning = Localiser(world, settings), prior, dead_reckoning
        self._anchors = np.array([keyframe])
        self._around: Array | None = None
        rho = world.points.xy_rho[world.keyframes[keyframe].matches.point, 2]
        self._inverse_depth = max(float(np.median(rho)), 1e-6) if len(rho) else 1.0
        self._pyramid: Pyramid | None = None
        self._matches, self._covariance, self._share = Matches.blank(0), np.zeros((6, 6)), 0.0
        self.failures = 0
        """Frames in a row without a visual fix."""

    @property
    def metric(self) -> bool:
        return self.world.scale_sources[self.world.segment[self._anchors[0]]] is not None

    def neighbourhood(self) -> Array:
        """The keyframes that the camera is connected to. Others may be near only because the map has drifted."""
        if self._around is None:
            self._around = around(self.world, self._anchors, with_newest=True)
        return self._around

    def relative_pose(self) -> RelativePose:
        """The latest pose."""
        pose = self._prior.T_camera_world
        return RelativePose.from_world(
            self.world, int(nearest_keyframes(self.world, self.neighbourhood(), pose, self._inverse_depth)[0]), pose
        )

    def adopt(self, world: Snapshot) -> None:
        """Move to a newer snapshot, in which the latest pose may have shifted."""
        relative_pose = self.relative_pose()
        pose, growth = relative_pose.pose_in(world), relative_pose.scale_change(world)
        fit = solve_pose(world, self._matches, pose)
        self._prior.move(fit.T_camera_world if len(fit.inliers.point) >= 20 else pose, growth)
        self._inverse_depth /= growth
        self.world, self._localiser, self._around = world, Localiser(world, self._settings), None

    def track(self, frame: Frame) -> Step | None:
        motion, sensed = frame.dead_reckoning.since(self._reckoning), None
        if motion.has_turn and self._T_robot_camera is not None:
            sensed = self._prior.predict_sensed(frame.timestamp, motion, self._T_robot_camera, self.metric)
        fix = self._follow(frame, sensed)
        if sensed is not None and motion.has_travel and self.metric and not self._outweighs_wheels(fix, motion, sensed):
            step = Step(sensed, self._coasted_covariance(motion, sensed), None, None)
            self._matches, self.failures = Matches.blank(0), self.failures + 1
        elif fix is None:
            self.failures += 1
            return None
        else:
            step = Step(
                fix.fit.T_camera_world, fix.fit.covariance(), fix, self._robot_twist(fix) if motion.has_turn else None
            )
            self._pyramid, self._matches, self.failures = frame.pyramid, fix.fit.inliers, 0
            self._inverse_depth, self._share = fix.inverse_depth, fix.share
            self._anchors, self._around = anchors_of(self.world, fix.fit.inliers), None
        self._prior.update(frame.timestamp, step.T_camera_world)
        self._reckoning, self._covariance = frame.dead_reckoning, step.covariance
        return step

    def _follow(self, frame: Frame, sensed: Array | None) -> Fix | None:
        def locate(guess: Array, wide: bool = False) -> Fix:
            return self._localiser.locate(frame.pyramid, among, guess, self._inverse_depth, wide)

        among, guesses = self.neighbourhood(), [self._prior.predict(frame.timestamp)]
        if sensed is not None:
            guesses.insert(0, sensed)  # constant velocity stays as a second guess, since wheels slip
        fix = locate(guesses[0])
        if fix.good and fix.share > 0.7 * self._share:
            return fix
        if self._pyramid is not None and self.failures == 0:  # after a jolt, the images know the turn best
            turn = rotation_between(frame.pyramid, make_thumbnail(frame.pyramid), make_thumbnail(self._pyramid))
            guesses.append(make_pose(turn, np.zeros(3)) @ self._prior.T_camera_world)
        patient = self.failures < _PATIENCE_FRAMES
        fix = max(
            [fix, *(locate(guess, True) for guess in (guesses if patient else guesses[:1]))], key=lambda fix: fix.found
        )
        # RANSAC can land anywhere, also in a look-alike place, and only the relocaliser checks for those.
        strayed = view_changes(np.array(guesses), fix.fit.T_camera_world, fix.inverse_depth)[0].min() > _REACH_DEPTHS
        return fix if (fix.usable if patient else fix.good) and not strayed else None

    def _outweighs_wheels(self, fix: Fix | None, motion: Motion, sensed: Array) -> bool:
        """A fix that agrees with the wheels does, and so does a strong one: wheels slip, and robots are pushed."""
        if fix is None:
            return False
        baseline, angle = view_changes(sensed[None], fix.fit.T_camera_world, fix.inverse_depth)
        slack = 0.001 if motion.still else 0.02 + 0.2 * motion.distance_m * fix.inverse_depth
        return bool(max(baseline[0], angle[0]) < slack) or (fix.found >= 60 and fix.share > 0.4)

    def _robot_twist(self, fix: Fix) -> Array | None:
        if self.failures or self._T_robot_camera is None:
            return None
        T_before_after = self._prior.T_camera_world @ invert(fix.fit.T_camera_world)
        return log(self._T_robot_camera @ T_before_after @ invert(self._T_robot_camera))

    def _coasted_covariance(self, motion: Motion, pose: Array) -> Array:
        F = np.eye(6)
        F[:3, 3:] = -skew(invert(pose)[:3, 3] - invert(self._prior.T_camera_world)[:3, 3])
        P = F @ self._covariance @ F.T + 1e-12 * np.eye(6)
        # The sensors' errors repeat from step to step, so their deviations add, and not their variances.
        added = np.repeat([0.03 * motion.distance_m, motion.turn_sigma], 3)
        return P + np.diag(added * (2 * np.sqrt(P.diagonal()) + added))
