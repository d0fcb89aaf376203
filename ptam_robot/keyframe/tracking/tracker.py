"""The camera's pose, frame after frame, against one snapshot of the map at a time (Jia et al. 2016, 2.3)."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert, log
from ptam_robot.geometry.shutter import NEGLIGIBLE_TURN_RAD, READOUT, ROLLING, SHAKE, TURN_RATE, with_motion
from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.tracking.local_search import LocalSearch
from ptam_robot.keyframe.tracking.moving_points import MovingPoints
from ptam_robot.keyframe.tracking.prediction import Prediction
from ptam_robot.keyframe.tracking.window import Window
from ptam_robot.map.neighbourhood import (
    RelativePose,
    anchors_of,
    nearest_keyframes,
    neighbouring_keyframes,
)
from ptam_robot.map.tables import Matches, Snapshot
from ptam_robot.mapping.frame_log import MIN_REFIT_INLIERS
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.measure.matching.slip import judge_in_map
from ptam_robot.places.floor_localiser import FloorFix, FloorLocaliser
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.sensors.motion_prior import MotionPrior
from ptam_robot.sensors.mount import robot_motion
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
    slide_m: float = 0.0  # as in `Prediction`, if the depth image or the IMU has given the pose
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
        self._window = Window(start.prior, start.dead_reckoning, start.frame)
        self._moving_points = MovingPoints()
        self._neighbourhood: Array | None = None
        self._matches = Matches.blank(0)  # of the last frame that had a pose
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

    def track(self, frame: Frame) -> TrackedPose | None:
        """Return the frame's pose from the map and the sensors together, or from either alone, or else None."""
        world, window = self.world, self._window
        frame = frame.with_lens(with_motion(frame.pyramid.lens, -window.prior.velocity[3:]))
        prediction = window.predict(world, frame, self.metric, self._inverse_depth, self.frames_without_fix > 0)
        moving = self._moving_points.advance(frame.timestamp - window.prior.timestamp)
        fix, slipped = self._match_map(frame, prediction, moving), False
        if self.metric and (fix is None or fix.found < _STRONG_FIX_INLIERS):
            prediction = window.completed(world, frame, prediction, fix)
        if fix and prediction:
            fix, slipped = self._reconciled(frame, fix, prediction, moving)
        if fix:
            return self._accept(frame, fix)._replace(slipped=slipped)
        return self._follow_floor(frame, prediction) or self._coast(frame, prediction)

    def accept_floor(self, frame: Frame, fix: FloorFix) -> TrackedPose:
        """Take a pose from the map's floor. It counts as no fix, so that only a good one will take over from it."""
        self.frames_without_fix = max(self.frames_without_fix + 1, _RECENT_FIX_FRAMES)
        self._matches, self._anchors, self._neighbourhood = Matches.blank(0), np.array([fix.keyframe]), None
        if frame.timestamp > self._window.prior.timestamp:
            self._window.move_to(frame, fix.T_camera_world, fix.covariance)
        self._window.fixed(None)
        return TrackedPose(fix.T_camera_world, self.relative_pose(), fix.covariance, None, None, frame, on_floor=True)

    def neighbourhood(self) -> Array:
        """Return the keyframes that the camera is connected to. Others may be near only because the map has drifted."""
        if self._neighbourhood is None:
            self._neighbourhood = neighbouring_keyframes(self.world, self._anchors, with_newest=True)
        return self._neighbourhood

    def relative_pose(self) -> RelativePose:
        """Return the latest pose relative to its reference keyframe, which is the nearest that it is connected to."""
        pose = self._window.prior.T_camera_world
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
        self._window.prior.follow_map(pose, scale_change)
        self._inverse_depth /= scale_change
        self.world = world
        self._localiser = Localiser(world, self._settings)
        self._neighbourhood = None

    def _match_map(self, frame: Frame, prediction: Prediction | None, moving: Array) -> Fix | None:
        """Search for the frame around its predicted poses."""
        # Constant velocity stays as a second prediction, since wheels slip.
        predictions = [self._window.prior.predict(frame.timestamp)]
        if prediction:
            predictions.insert(0, prediction.T_camera_world)
        previous = (
            (self._pyramid, self._window.prior.T_camera_world)
            if self._pyramid and not self.frames_without_fix
            else None
        )
        recent = self.frames_without_fix < _RECENT_FIX_FRAMES
        search = LocalSearch(
            frame.pyramid,
            predictions,
            self.neighbourhood(),
            self._inverse_depth,
            self._found_share,
            previous,
            recent,
            moving,
        )
        if recent:
            return search.run(self._localiser)
        # In a long loss the search mostly fails. So the search thread tries it, and this one follows once that works.
        localiser = Localiser(self.world, self._settings)  # It has a cache, so two threads cannot share one.
        searched, fix = self._thread.poll(self, lambda: (search, search.run(localiser))) or (None, None)
        return fix if fix is None or searched is search else search.run(self._localiser)

    def _reconciled(self, frame: Frame, fix: Fix, prediction: Prediction, moving: Array) -> tuple[Fix | None, bool]:
        """Return a fix that agrees with the sensors or overrules them, if any, and whether the wheels have slipped.

        A fix that fails the gate is on something that moves, or else the sensors are wrong.
        """
        window, motion, fit = self._window, self._window.motion, fix.fit
        if agreed := window.gated(fix, prediction):
            return agreed, False
        if not window.has_travel:  # A gyro or a depth camera does not slip, so it yields only if nothing bears it out.
            return self._locate_without(frame, prediction, moving, fit.inliers.point) or fix, False
        # Nor does the floor, so points in only a part of the view cannot overrule it.
        share, shift = 0.0 if window.has_seen_floor else fix.share, window.disputed_shift(fit, prediction)
        is_whole_view, suspect = judge_in_map(self.world, frame.pyramid, fit.inliers, fit.T_camera_world, shift, share)
        strong = fix.found >= _STRONG_FIX_INLIERS and fix.share > _STRONG_FIX_SHARE
        may_overrule = strong and window.can_have_slipped(fit, prediction)
        if not (is_whole_view and may_overrule):
            if other := self._locate_without(frame, prediction, moving, fit.inliers.point[suspect]):
                return other, False
            # Wheels that drive are believed even so. Those that stand may be dead, or the robot may be carried.
            if not (may_overrule and motion.still):
                return None, False
        window.overruled()
        return fix, True

    def _locate_without(self, frame: Frame, prediction: Prediction, moving: Array, suspect: Array) -> Fix | None:
        """Return a fix on the other points that passes the gate, which shows that the `suspect` ones move too."""
        for _ in range(_SEARCHES_WITHOUT_MOVING):
            guess, ignored = prediction.T_camera_world, np.append(moving, suspect)
            fix = self._localiser.locate(
                frame.pyramid, self.neighbourhood(), guess, self._inverse_depth, False, ignored
            )
            if not fix.usable:
                return None
            if agreed := self._window.gated(fix, prediction):
                self._moving_points.contradicted(suspect)
                return agreed
            suspect = np.append(suspect, fix.fit.inliers.point)
        return None

    def _follow_floor(self, frame: Frame, prediction: Prediction | None) -> TrackedPose | None:
        can_coast = prediction is not None and prediction.covariance is not None
        if self._floor is None or not (can_coast or frame.timestamp - self._window.prior.timestamp < _MAX_UNSENSED_S):
            return None
        guess = prediction.T_camera_world if prediction else self._window.prior.predict(frame.timestamp)
        sigma_m = np.sqrt(self._window.covariance.diagonal()[:3].max())
        fix = self._floor.follow(frame, int(self.world.segment[self._anchors[0]]), guess, sigma_m)
        return self.accept_floor(frame, fix) if fix else None

    def _coast(self, frame: Frame, prediction: Prediction | None) -> TrackedPose | None:
        """Take the prediction itself, if a sensor has measured the whole motion."""
        self.frames_without_fix += 1
        if prediction is None or prediction.covariance is None:
            return None
        pose, slide_m, by_imu = prediction.T_camera_world, prediction.slide_m, prediction.by_imu
        self._matches = Matches.blank(0)
        self._window.move_to(frame, pose, prediction.covariance, measured=self._window.has_travel)
        relative = self.relative_pose()
        return TrackedPose(pose, relative, prediction.covariance, None, None, frame, slide_m=slide_m, by_imu=by_imu)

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
        self._window.move_to(frame, fix.fit.T_camera_world, fix.fit.covariance())
        relative = self.relative_pose()
        self._window.fixed(relative)
        return TrackedPose(fix.fit.T_camera_world, relative, self._window.covariance, fix, robot_twist, frame)

    def _follow_shutter(self, frame: Frame, fix: Fix) -> tuple[Frame, Fix]:
        """Give the frame the turn rate that its fix shows, and solve the pose again if that moves its rows."""
        velocity = self._window.prior.velocity_after(frame.timestamp, fix.fit.T_camera_world)
        old = fix.lens
        new = with_motion(old, -velocity[3:], old[SHAKE:ROLLING])
        if fix.alone and new[ROLLING] and abs(new[READOUT] * (new - old)[TURN_RATE:SHAKE]).max() > NEGLIGIBLE_TURN_RAD:
            fit = solve_pose(self.world, fix.fit.inliers.converted(old, new), fix.fit.T_camera_world)
            fix = fix._replace(fit=fit, lens=new)
        return frame.with_lens(new), fix

    def _robot_twist(self, fix: Fix) -> Array | None:
        """Return the robot's motion from the last frame to this fix, if the last frame had a fix too."""
        if self.frames_without_fix or self._window.T_robot_camera is None:
            return None
        return log(
            robot_motion(
                self._window.T_robot_camera, self._window.prior.T_camera_world @ invert(fix.fit.T_camera_world)
            )
        )
