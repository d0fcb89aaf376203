"""The camera's pose, frame after frame, against one snapshot of the map at a time (Jia et al. 2016, 2.3)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.geometry.shutter import NEGLIGIBLE_TURN_RAD, READOUT, ROLLING, SHAKE, TURN_RATE, with_motion
from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.tracking.depth_odometer import AlignedPose, DepthOdometer, fused
from ptam_robot.keyframe.tracking.imu_odometer import ImuOdometer, turns_alike
from ptam_robot.keyframe.tracking.local_search import LocalSearch
from ptam_robot.keyframe.tracking.wheel_check import Sensed, WheelCheck
from ptam_robot.map.neighbourhood import (
    RelativePose,
    anchors_of,
    nearest_keyframes,
    neighbouring_keyframes,
)
from ptam_robot.map.tables import Matches, Snapshot
from ptam_robot.mapping.frame_log import MIN_REFIT_INLIERS
from ptam_robot.measure.frame import Frame, has_recent_depth
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.measure.matching.slip import judge_in_map
from ptam_robot.places.floor_localiser import FloorFix, FloorLocaliser
from ptam_robot.sensors.dead_reckoning import DeadReckoning, Motion
from ptam_robot.sensors.motion_prior import MotionPrior
from ptam_robot.sensors.mount import camera_motion, lever_arm_jacobian, robot_motion
from ptam_robot.settings import TrackingSettings
from ptam_robot.support.search_thread import SearchThread
from ptam_robot.vision.pyramid import Pyramid

# For this many frames after a fix, every prediction is tried and a weak fix will do. Later the predictions are too
# old to support one.
_RECENT_FIX_FRAMES = 3
# Without dead reckoning, the floor is looked for at constant velocity for this long after the last pose.
_MAX_UNSENSED_S = 0.5

# A fix this strong may overrule the wheels, since wheels slip and robots are pushed.
_STRONG_FIX_INLIERS = 60
_STRONG_FIX_SHARE = 0.4
# While the robot coasts, its position becomes uncertain by this share of the distance driven.
_COASTING_SIGMA_SHARE = 0.03
_FLOOR_COASTING_SIGMA_SHARE = 0.01
# A search takes only a part of the points in view, so the next one may find more of the same moving thing.
_SEARCHES_WITHOUT_MOVING = 3


class TrackerStart(NamedTuple):
    """A known pose to start tracking from."""

    prior: MotionPrior
    dead_reckoning: DeadReckoning  # at the time of that pose
    keyframe: int  # one that is near it
    frame: Frame | None = None  # the one that has the pose, if it is still at hand


class TrackedPose(NamedTuple):
    """The tracker's result for a frame that has a pose."""

    T_camera_world: Array
    relative: RelativePose  # the same pose, relative to its reference keyframe
    covariance: Array
    fix: Fix | None  # None for a pose from dead reckoning
    robot_twist: Array | None  # the robot's motion since the last frame, if both frames have a fix
    frame: Frame  # with the lens that the fix's rays refer to, which holds the camera's motion during the readout
    slipped: bool = False  # whether the fix has overruled the wheels
    on_floor: bool = False  # whether the map's floor has given the pose, where its points gave no fix
    slide_m: float = 0.0  # as in `AlignedPose`, if the depth image or the IMU has given the pose
    by_imu: bool = False  # whether it was the IMU

    @property
    def measured(self) -> bool:
        """Whether the pose was measured against the map, and is not from dead reckoning."""
        return self.on_floor or self.fix is not None


class Tracker:
    """Follows the camera from a known pose for as long as it can, on the wheels where the images fail."""

    def __init__(
        self,
        world: Snapshot,
        settings: TrackingSettings,
        start: TrackerStart,
        thread: SearchThread,
        floor: FloorLocaliser | None,
    ) -> None:
        self.world = world
        self.frames_without_fix = 0
        self._settings = settings
        self._localiser = Localiser(world, settings)
        self._thread = thread
        self._floor = floor
        self._wheel_check = WheelCheck()
        self._depth_odometer = DepthOdometer()
        self._imu_odometer = ImuOdometer()
        if start.frame:
            self._depth_odometer.moved(start.frame, np.eye(4), np.zeros((6, 6)), measured=True)
        self._neighbourhood: Array | None = None
        # These describe the last frame that had a pose.
        self._prior = start.prior
        self._dead_reckoning = start.dead_reckoning
        self._covariance = np.zeros((6, 6))
        self._matches = Matches.blank(0)
        # These describe the last frame that had a fix.
        self._pyramid: Pyramid | None = None
        self._found_share = 0.0
        self._anchors = np.array([start.keyframe])
        rho = world.points.xy_rho[world.keyframes[start.keyframe].matches.point, 2]
        self._inverse_depth = max(float(np.median(rho)), 1e-6) if len(rho) else 1.0

    @property
    def metric(self) -> bool:
        """Whether the segment that the camera is in has metres."""
        return self.world.scale_sources[self.world.segment[self._anchors[0]]] is not None

    @property
    def _T_robot_camera(self) -> Array | None:
        # The map learns of a better lever arm only at the next keyframe, which may come after the turn.
        floor, lever_arm_m = self.world.calibrated.floor, self._dead_reckoning.lever_arm_m
        if floor and lever_arm_m is not None:
            return floor.with_lever_arm(lever_arm_m).T_robot_camera
        return self.world.calibrated.T_sensors_camera

    def track(self, frame: Frame) -> TrackedPose | None:
        """Return the frame's pose from the image, or else from the wheels, the depth or the IMU, or else None."""
        motion = frame.dead_reckoning.since(self._dead_reckoning).scaled(self.world.calibrated.wheel_scale)
        frame = frame.with_lens(with_motion(frame.pyramid.lens, -self._prior.velocity[3:]))
        sensed, slipped = self._predict_from_sensors(frame, motion), False
        if (
            self.frames_without_fix
            and not motion.has_travel
            and (felt := self._imu_odometer.predict(self.world, frame))
        ):
            sensed = felt.T_camera_world
        fix = self._match_map(frame, sensed)
        if sensed is not None and self._T_robot_camera is not None and motion.has_travel and self.metric:
            elapsed_s = frame.timestamp - self._prior.timestamp
            fix, slipped = self._reconciled(
                frame, fix, Sensed(sensed, self._covariance, motion, elapsed_s, self._T_robot_camera)
            )
            if fix is None:
                return self._follow_floor(frame, sensed) or self._coast(frame, motion, sensed)
        elif self.metric and has_recent_depth(frame) and (fix is None or fix.found < _STRONG_FIX_INLIERS):
            guess = fix.fit.T_camera_world if fix else self._predict_drive(frame, sensed)
            aligned = self._depth_odometer.locate(frame, self._prior.T_camera_world, guess)
            if aligned and fix is None:
                return self._follow_floor(frame, aligned.T_camera_world) or self._coast_to(frame, aligned)
            if aligned and fix and frame.depth:
                fix = fused(fix, aligned)
        if fix and sensed is not None and self.world.inertial and motion.has_tilt and not motion.has_travel:
            fix = self._without_moving_points(frame, fix, sensed)
        if fix:
            return self._accept(frame, fix)._replace(slipped=slipped)
        if frame.timestamp - self._prior.timestamp < _MAX_UNSENSED_S and (
            pose := self._follow_floor(frame, self._prior.predict(frame.timestamp) if sensed is None else sensed)
        ):
            return pose
        if felt := self._imu_odometer.predict(self.world, frame):
            return self._coast_to(frame, felt)._replace(by_imu=True)
        self.frames_without_fix += 1
        return None

    def accept_floor(self, frame: Frame, fix: FloorFix) -> TrackedPose:
        """Take a pose from the map's floor. It counts as no fix, so that only a good one will take over from it."""
        self.frames_without_fix = max(self.frames_without_fix + 1, _RECENT_FIX_FRAMES)
        self._matches, self._anchors, self._neighbourhood = Matches.blank(0), np.array([fix.keyframe]), None
        if frame.timestamp > self._prior.timestamp:
            self._move_to(frame, fix.T_camera_world, fix.covariance)
        self._wheel_check.fixed(self._prior.speed)
        return TrackedPose(fix.T_camera_world, self.relative_pose(), fix.covariance, None, None, frame, on_floor=True)

    def neighbourhood(self) -> Array:
        """Return the keyframes that the camera is connected to. Others may be near only because the map has drifted."""
        if self._neighbourhood is None:
            self._neighbourhood = neighbouring_keyframes(self.world, self._anchors, with_newest=True)
        return self._neighbourhood

    def relative_pose(self) -> RelativePose:
        """Return the latest pose relative to its reference keyframe, which is the nearest that it is connected to."""
        pose = self._prior.T_camera_world
        reference = nearest_keyframes(self.world, self.neighbourhood(), pose, self._inverse_depth)[0]
        return RelativePose.from_world(self.world, int(reference), pose)

    def adopt(self, world: Snapshot) -> None:
        """Move to a newer snapshot, in which the adjustment may have shifted and rescaled the latest pose."""
        relative = self.relative_pose()
        pose, scale_change = relative.pose_in(world), relative.scale_change(world)
        if self._pyramid is not None:
            lens, self._pyramid = self._pyramid.lens, world.calibrated.applied_to(self._pyramid)
            self._matches = self._matches.converted(lens, self._pyramid.lens)
        fit = solve_pose(world, self._matches, pose)
        if len(fit.inliers.point) >= MIN_REFIT_INLIERS:
            pose = fit.T_camera_world
        self._prior.follow_map(pose, scale_change)
        self._inverse_depth /= scale_change
        self.world = world
        self._localiser = Localiser(world, self._settings)
        self._neighbourhood = None

    def _predict_from_sensors(self, frame: Frame, motion: Motion) -> Array | None:
        if not motion.has_turn or self._T_robot_camera is None:
            return None
        return self._prior.predict_sensed(frame.timestamp, motion, self._T_robot_camera, self.metric)

    def _predict_drive(self, frame: Frame, sensed: Array | None) -> Array:
        """Return the pose at constant velocity, except that a robot keeps its speed along its heading."""
        predicted = self._prior.predict(frame.timestamp) if sensed is None else sensed
        if self.world.calibrated.floor is None or self._T_robot_camera is None:
            return predicted
        twist = log(robot_motion(self._T_robot_camera, self._prior.T_camera_world @ invert(predicted)))
        twist[:3] = np.copysign(np.hypot(*twist[:2]), twist[0]), 0, 0
        return camera_motion(self._T_robot_camera, exp(-twist)) @ self._prior.T_camera_world

    def _match_map(self, frame: Frame, sensed: Array | None) -> Fix | None:
        """Search for the frame around its predicted poses."""
        # Constant velocity stays as a second prediction, since wheels slip.
        predictions = [self._prior.predict(frame.timestamp)]
        if sensed is not None:
            predictions.insert(0, sensed)
        previous = (
            (self._pyramid, self._prior.T_camera_world) if self._pyramid and not self.frames_without_fix else None
        )
        recent = self.frames_without_fix < _RECENT_FIX_FRAMES
        search = LocalSearch(
            frame.pyramid, predictions, self.neighbourhood(), self._inverse_depth, self._found_share, previous, recent
        )
        if recent:
            return search.run(self._localiser)
        # In a long loss the search mostly fails. So the search thread tries it, and this one follows once that works.
        localiser = Localiser(self.world, self._settings)  # It has a cache, so two threads cannot share one.
        searched, fix = self._thread.poll(self, lambda: (search, search.run(localiser))) or (None, None)
        return fix if fix is None or searched is search else search.run(self._localiser)

    def _follow_floor(self, frame: Frame, guess: Array) -> TrackedPose | None:
        segment, sigma_m = int(self.world.segment[self._anchors[0]]), np.sqrt(self._covariance.diagonal()[:3].max())
        fix = self._floor.follow(frame, segment, guess, sigma_m) if self._floor else None
        return self.accept_floor(frame, fix) if fix else None

    def _locate_without(
        self, frame: Frame, prediction: Array, ignored: Array, agrees: Callable[[Fix], bool]
    ) -> Fix | None:
        """Return a fix that `agrees` with a sensor, on other points than those `ignored` because they move."""
        for _ in range(_SEARCHES_WITHOUT_MOVING):
            fix = self._localiser.locate(
                frame.pyramid, self.neighbourhood(), prediction, self._inverse_depth, ignored=ignored
            )
            if not fix.usable:
                return None
            if agrees(fix):
                return fix
            ignored = np.append(ignored, fix.fit.inliers.point)
        return None

    def _reconciled(self, frame: Frame, fix: Fix | None, sensed: Sensed) -> tuple[Fix | None, bool]:
        """Return a fix that agrees with the wheels or overrules them, if there is one, and whether it overrules."""
        check = self._wheel_check
        check.advance(sensed)
        if fix is None:
            return None, False
        if (shift := check.disagreement(fix, sensed)) is None:
            return check.fused(fix, sensed), False
        inliers = fix.fit.inliers
        # The floor does not slip, so points in only a part of the view cannot overrule it.
        share = 0.0 if sensed.motion.floor_seen else fix.share
        slipped, moving = judge_in_map(self.world, frame.pyramid, inliers, fix.fit.T_camera_world, shift, share)
        strong = fix.found >= _STRONG_FIX_INLIERS and fix.share > _STRONG_FIX_SHARE
        may_overrule = strong and check.is_in_reach(fix, sensed)
        if not (slipped and may_overrule):
            other = self._locate_without(
                frame, sensed.T_camera_world, inliers.point[moving], lambda fix: check.disagreement(fix, sensed) is None
            )
            if other:
                return check.fused(other, sensed), False
            # Wheels that drive are believed even so. Those that stand may be dead, or the robot may be carried.
            if not (may_overrule and sensed.motion.still):
                return None, False
        check.overruled()
        return fix, True

    def _without_moving_points(self, frame: Frame, fix: Fix, sensed: Array) -> Fix:
        """Return a fix on the other points, if those turn as the IMU does and this fix's own do not."""

        def agrees(other: Fix) -> bool:
            return turns_alike(self._prior.T_camera_world, sensed, other.fit.T_camera_world)

        if agrees(fix):
            return fix
        felt = self._imu_odometer.predict(self.world, frame)
        prediction = felt.T_camera_world if felt else sensed
        return self._locate_without(frame, prediction, fix.fit.inliers.point, agrees) or fix

    def _accept(self, frame: Frame, fix: Fix) -> TrackedPose:
        """Take the pose of a visual fix."""
        frame, fix = self._follow_shutter(frame, fix)
        robot_twist = self._robot_twist(fix) if fix.good and fix.alone else None
        self.frames_without_fix = 0
        self._pyramid = frame.pyramid
        self._matches = fix.fit.inliers if fix.alone else Matches.blank(0)
        self._found_share = fix.share
        self._inverse_depth = fix.inverse_depth
        self._anchors = anchors_of(self.world, fix.fit.inliers)
        self._neighbourhood = None
        self._move_to(frame, fix.fit.T_camera_world, fix.fit.covariance())
        self._wheel_check.fixed(self._prior.speed)
        relative = self.relative_pose()
        self._imu_odometer.fixed(frame.timestamp, relative, self._covariance)
        return TrackedPose(fix.fit.T_camera_world, relative, self._covariance, fix, robot_twist, frame)

    def _follow_shutter(self, frame: Frame, fix: Fix) -> tuple[Frame, Fix]:
        """Give the frame the turn rate that its fix shows, and solve the pose again if that moves its rows."""
        velocity = self._prior.velocity_after(frame.timestamp, fix.fit.T_camera_world)
        old = fix.lens
        new = with_motion(old, -velocity[3:], old[SHAKE:ROLLING])
        if fix.alone and new[ROLLING] and abs(new[READOUT] * (new - old)[TURN_RATE:SHAKE]).max() > NEGLIGIBLE_TURN_RAD:
            fit = solve_pose(self.world, fix.fit.inliers.converted(old, new), fix.fit.T_camera_world)
            fix = fix._replace(fit=fit, lens=new)
        return frame.with_lens(new), fix

    def _coast(self, frame: Frame, motion: Motion, sensed: Array) -> TrackedPose:
        """Take the pose from dead reckoning, and propagate the covariance with it."""
        F = lever_arm_jacobian(invert(sensed)[:3, 3] - invert(self._prior.T_camera_world)[:3, 3])
        P = F @ self._covariance @ F.T + 1e-12 * np.eye(6)
        # The sensors' errors repeat from step to step, so their deviations add, and not their variances.
        share = _FLOOR_COASTING_SIGMA_SHARE if motion.floor_seen else _COASTING_SIGMA_SHARE
        added = np.repeat([share * motion.distance_m, motion.turn_sigma], 3)
        self.frames_without_fix += 1
        self._matches = Matches.blank(0)
        self._move_to(frame, sensed, P + np.diag(added * (2 * np.sqrt(P.diagonal()) + added)))
        return TrackedPose(sensed, self.relative_pose(), self._covariance, None, None, frame)

    def _coast_to(self, frame: Frame, aligned: AlignedPose) -> TrackedPose:
        self.frames_without_fix += 1
        self._matches = Matches.blank(0)
        pose, covariance, slide_m = aligned
        self._move_to(frame, pose, covariance, by_depth=True)
        return TrackedPose(pose, self.relative_pose(), covariance, None, None, frame, slide_m=slide_m)

    def _move_to(self, frame: Frame, T_camera_world: Array, covariance: Array, by_depth: bool = False) -> None:
        if frame.depth_age_s < np.inf:
            T_latest_camera = self._prior.T_camera_world @ invert(T_camera_world)
            self._depth_odometer.moved(frame, T_latest_camera, covariance, measured=not by_depth)
        self._prior.update(frame.timestamp, T_camera_world)
        self._dead_reckoning = frame.dead_reckoning
        self._covariance = covariance

    def _robot_twist(self, fix: Fix) -> Array | None:
        """Return the robot's motion from the last frame to this fix, if the last frame had a fix too."""
        if self.frames_without_fix or self._T_robot_camera is None:
            return None
        return log(robot_motion(self._T_robot_camera, self._prior.T_camera_world @ invert(fix.fit.T_camera_world)))
