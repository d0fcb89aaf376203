"""Every frame's pose, kept relative to a keyframe so that it follows the map's later adjustments."""

from bisect import bisect_left
from collections import Counter, deque

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.shutter import with_calibration
from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Matches, Snapshot

# Matches are the bulk of a frame's record. After this many more frames its part of the map has settled, so its pose
# is solved for the last time and the matches are dropped.
_FRAMES_WITH_MATCHES = 1000
# If culling has left a frame fewer inliers than this, its relative pose is surer than a new solution.
MIN_REFIT_INLIERS = 20
# So it is if the new solution lies further away than this, as when only distant points are left.
_MAX_REFIT_HEIGHTS = 0.2


class FrameLog:
    """The poses that a front end has found, from which the final trajectory is made."""

    def __init__(self) -> None:
        self.world: Snapshot | None = None  # the map that the latest frame was tracked in
        self._timestamps: list[float] = []
        self._settled: list[RelativePose] = []
        self._recent: deque[tuple[RelativePose, Matches | None, Array | None]] = deque()
        self._frames_by_keyframe: Counter[int] = Counter()

    @property
    def empty(self) -> bool:
        return not self._timestamps

    def add(
        self,
        world: Snapshot,
        timestamp: float,
        pose: RelativePose,
        matches: Matches | None = None,
        lens: Array | None = None,
    ) -> None:
        """Record a frame, unless it or a later one is in the log.

        With `matches`, its pose is solved again later. If their `lens` is given, they follow the calibration.
        """
        if self._timestamps and timestamp <= self._timestamps[-1]:
            return
        self.world = world
        self._timestamps.append(timestamp)
        self._recent.append((pose, matches, lens))
        self._frames_by_keyframe[pose.keyframe] += 1
        if len(self._recent) > _FRAMES_WITH_MATCHES:
            self._settled.append(_refitted(world, *self._recent.popleft()))

    def has_reached(self, timestamp: float) -> bool:
        """Return whether the frame of this time, or a later one, is in the log."""
        return not self.empty and timestamp <= self._timestamps[-1]

    def pose_at(self, timestamp: float) -> RelativePose | None:
        """Return the best pose so far of the frame of this time, or None if it has none."""
        index = bisect_left(self._timestamps, timestamp)
        if self.world is None or self._timestamps[index : index + 1] != [timestamp]:
            return None
        if index < len(self._settled):
            return self._settled[index]
        return _refitted(self.world, *self._recent[index - len(self._settled)])

    def main_segment(self, world: Snapshot) -> int:
        """Return the saved map's world, or else the segment that holds the most frames. Any thread may call this."""
        if world.saved_keyframes or len(world.scale_sources) <= 1:
            return 0
        frames = {k: count for k, count in dict.copy(self._frames_by_keyframe).items() if k < len(world.keyframes)}
        return int(np.bincount(world.segment[list(frames)], list(frames.values()), minlength=1).argmax())

    def trajectories(self, world: Snapshot) -> list[Trajectory]:
        """Return one trajectory for each segment: the main one's, even if it is empty, and then the longest first."""
        if self.empty:
            return []
        relative = self._settled + [_refitted(world, *frame) for frame in self._recent]
        poses = invert(np.array([pose.pose_in(world) for pose in relative]).reshape(-1, 4, 4))
        times = np.array(self._timestamps)
        segments = world.segment[[pose.keyframe for pose in relative]]
        main = self.main_segment(world)
        others = sorted(np.setdiff1d(segments, main), key=lambda s: -np.count_nonzero(segments == s))
        return [Trajectory(times[segments == s], poses[segments == s]) for s in (main, *others)]


def _refitted(world: Snapshot, pose: RelativePose, matches: Matches | None, lens: Array | None) -> RelativePose:
    """Solve a frame's pose again from its matches, against the adjusted points and through the refined lens."""
    if matches is None:
        return pose
    if world.calibration and lens is not None:
        matches = matches.converted(lens, with_calibration(lens, world.calibration.lens))
    fit = solve_pose(world, matches, pose.pose_in(world))
    if len(fit.inliers.point) < MIN_REFIT_INLIERS:
        return pose
    floor, shift = world.calibrated.floor, (fit.T_camera_world @ invert(pose.pose_in(world)))[:3, 3]
    metric = world.scale_sources[world.segment[pose.keyframe]] is not None
    if floor and metric and np.linalg.norm(shift) > _MAX_REFIT_HEIGHTS * floor.height_m:
        return pose
    return RelativePose.from_world(world, pose.keyframe, fit.T_camera_world)
