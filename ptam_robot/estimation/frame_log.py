"""Every frame's pose, kept so that it follows the map's later adjustments."""

from collections import Counter, deque

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.estimation.matching.pose_solver import solve_pose
from ptam_robot.geometry.poses import invert
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Matches, Snapshot

# Matches are the bulk of a frame. After this many more frames, its part of the map has settled.
_FRAMES_WITH_MATCHES = 1000


class FrameLog:
    def __init__(self) -> None:
        self._timestamps: list[float] = []
        self._settled: list[RelativePose] = []
        self._recent: deque[tuple[RelativePose, Matches | None]] = deque()
        self._frames: Counter[int] = Counter()  # by keyframe

    @property
    def empty(self) -> bool:
        return not self._timestamps

    def add(
        self, world: Snapshot, timestamp: float, relative_pose: RelativePose, matches: Matches | None = None
    ) -> None:
        """A frame that is logged already stays as it is."""
        if self._timestamps and timestamp <= self._timestamps[-1]:
            return
        self._timestamps.append(timestamp)
        self._recent.append((relative_pose, matches))
        self._frames[relative_pose.keyframe] += 1
        if len(self._recent) > _FRAMES_WITH_MATCHES:
            self._settled.append(_solved_again(world, *self._recent.popleft()))

    def main_segment(self, world: Snapshot) -> int:
        """The segment that holds most frames."""
        if not self._frames or len(world.scale_sources) == 1:
            return world.largest_segment
        return int(np.bincount(world.segment[list(self._frames)], list(self._frames.values())).argmax())

    def trajectories(self, world: Snapshot) -> list[Trajectory]:
        """One for each segment, the longest first."""
        relative_poses = self._settled + [_solved_again(world, *frame) for frame in self._recent]
        poses = invert(np.array([relative_pose.pose_in(world) for relative_pose in relative_poses]).reshape(-1, 4, 4))
        times, segments = (
            np.array(self._timestamps),
            world.segment[[relative_pose.keyframe for relative_pose in relative_poses]],
        )
        pieces = [Trajectory(times[segments == s], poses[segments == s]) for s in np.unique(segments)]
        return sorted(pieces, key=lambda piece: -len(piece.timestamps))


def _solved_again(world: Snapshot, relative_pose: RelativePose, matches: Matches | None) -> RelativePose:
    if matches is None:
        return relative_pose
    if world.camera and world.former_camera:
        matches = matches.through(world.former_camera, world.camera)
    fit = solve_pose(world, matches, relative_pose.pose_in(world))
    return (
        RelativePose.from_world(world, relative_pose.keyframe, fit.T_camera_world)
        if len(fit.inliers.point) >= 20
        else relative_pose
    )
