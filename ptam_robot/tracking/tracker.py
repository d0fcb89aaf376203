"""The camera's pose, frame after frame, against one snapshot of the map at a time."""

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import make_pose
from ptam_robot.map.neighbourhood import Tether, nearest_keyframes
from ptam_robot.map.tables import Matches, Snapshot
from ptam_robot.settings import TrackingSettings
from ptam_robot.tracking.localiser import Fix, Localiser
from ptam_robot.tracking.motion_prior import MotionPrior
from ptam_robot.tracking.pose_solver import solve_pose
from ptam_robot.tracking.relocaliser import relocalise
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

_PATIENCE_FRAMES = 3


class Tracker:
    def __init__(self, world: Snapshot, settings: TrackingSettings, prior: MotionPrior, segment: int) -> None:
        self.world, self._settings, self._prior = world, settings, prior
        self._localiser, self._segment = Localiser(world, settings), segment
        self._inverse_depth = float(np.median(world.points.psi[world.points.views > 0, 2]))
        self._pyramid: Pyramid | None = None
        self._matches = Matches.blank(0)
        self._failures = 0
        self._share = 0.0

    def tether(self) -> Tether:
        """The latest pose."""
        pose = self._prior.T_camera_world
        nearest = nearest_keyframes(self.world, self._segment, pose, self._inverse_depth)[0]
        return Tether.tie(self.world, int(nearest), pose)

    def adopt(self, world: Snapshot) -> None:
        """Move to a newer snapshot, in which the latest pose may have shifted."""
        tether = self.tether()
        pose, growth = tether.pose_in(world), tether.growth(world)
        fit = solve_pose(world, self._matches, pose)
        self._prior.move(fit.T_camera_world if len(fit.inliers.point) >= 20 else pose, growth)
        self._inverse_depth /= growth
        self._segment = int(world.segment[tether.keyframe])
        self.world, self._localiser = world, Localiser(world, self._settings)

    def track(self, pyramid: Pyramid, timestamp: float) -> Fix | None:
        fix = self._follow(pyramid, timestamp)
        if fix is None:
            fix = relocalise(self.world, self._localiser, pyramid, self._failures)
            if fix is None:
                self._failures += 1
                return None
            self._prior = MotionPrior(timestamp, fix.fit.T_camera_world)
        else:
            self._prior.update(timestamp, fix.fit.T_camera_world)
        self._pyramid, self._matches, self._failures = pyramid, fix.fit.inliers, 0
        self._inverse_depth, self._share, self._segment = fix.inverse_depth, fix.share, fix.segment
        return fix

    def _follow(self, pyramid: Pyramid, timestamp: float) -> Fix | None:
        def locate(guess: Array, wide: bool = False) -> Fix:
            return self._localiser.locate(pyramid, self._segment, guess, self._inverse_depth, wide)

        predicted = self._prior.predict(timestamp)
        fix = locate(predicted)
        if fix.good and fix.share > 0.7 * self._share:
            return fix
        guesses = [predicted]
        if self._pyramid is not None:  # after a jolt, the images know the turn better than the velocity does
            turn = rotation_between(pyramid, make_thumbnail(pyramid), make_thumbnail(self._pyramid))
            guesses.append(make_pose(turn, np.zeros(3)) @ self._prior.T_camera_world)
        fix = max([fix, *(locate(guess, wide=True) for guess in guesses)], key=lambda fix: fix.found)
        return fix if (fix.usable if self._failures < _PATIENCE_FRAMES else fix.good) else None
