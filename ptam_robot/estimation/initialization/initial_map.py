"""A segment's first two keyframes and their points, and the poses of the frames spent starting."""

from collections.abc import Sequence

import numpy as np

from ptam_robot.estimation.floor_scale import ScaleMeasurement, distance_constraint
from ptam_robot.estimation.frame_log import FrameLog
from ptam_robot.estimation.initialization.initializer import InitialViews
from ptam_robot.estimation.initialization.motion_fit import FirstMotion
from ptam_robot.estimation.matching.matcher import find, predict
from ptam_robot.estimation.matching.pose_solver import solve_pose
from ptam_robot.estimation.sensors.motion_prior import MotionPrior
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.point_creation import anchor_matches, points_at
from ptam_robot.map.tables import Matches, Snapshot, joined
from ptam_robot.vision.thumbnail import make_thumbnail

FLOOR_INITIALIZATION_SIGMA = 0.05
_LEAST_POINTS = 30


def add_initial_map(
    draft: Draft, start: InitialViews, floor: Floor | None, T_first_world: Array, segment: int | None = None
) -> bool:
    """Add two keyframes to a `segment`, or as a new one, unless the patches do not bear the start out."""
    (motion, source), (before, after) = _scaled(start, floor), (frame.pyramid for frame in start.frames)
    if segment is not None and source is None:
        return False
    poses = np.array([T_first_world, motion.T_second_first @ T_first_world])
    points = points_at(before, 0, start.corners, np.zeros(len(start.corners), np.int64))
    points.xy_rho[start.tracks, 2], points.views[:] = motion.inverse_depth, 1
    if floor:
        points.slope[start.tracks[motion.on_floor]] = floor.slope(points.xy_rho[start.tracks[motion.on_floor], :2])
    # Tracks drift as their windows change shape, so the warped patches measure them again.
    seen = predict(after, points, poses, poses[1], start.tracks[motion.inlier])
    matches = find(after, points, seen, np.arange(len(seen.point)), 4.0 if motion.turning else 1.0)
    if len(matches.point) < _LEAST_POINTS:
        return False
    segment = draft.add_segment(source) if segment is None else segment
    first = draft.add_keyframe(start.frames[0].timestamp, make_thumbnail(before), poses[0], segment)
    second = draft.add_keyframe(start.frames[1].timestamp, make_thumbnail(after), poses[1], segment)
    points.anchor[:], points.views[:] = first, 0
    t = motion.T_second_first[:3, 3]
    flow = np.linalg.norm(t[:2] - points.xy_rho[:, :2] * t[2], axis=1) * before.lens[1]
    points.sigma[:] = 1 / np.hypot(flow / 0.4, 1 / np.percentile(motion.inverse_depth, 90))
    ids = draft.add_points(points)[matches.point]
    draft.observe(first, anchor_matches(before, draft.points, ids))
    draft.observe(second, matches._replace(point=ids))
    draft.link(second, np.array([first]))
    if source == "floor":
        length = distance_constraint(
            second, first, motion.T_second_first, ScaleMeasurement(1.0, FLOOR_INITIALIZATION_SIGMA)
        )
        draft.constraints = joined([draft.constraints, length])
    return True


def _scaled(start: InitialViews, floor: Floor | None) -> tuple[FirstMotion, str | None]:
    """The start's motion in metres, if the wheels or the floor give them, and which did."""
    motion, sensed = start.motion, start.frames[1].dead_reckoning.since(start.frames[0].dead_reckoning)
    source = "floor" if motion.on_floor.any() else None
    if floor is None or not sensed.has_travel:
        return motion, source
    if motion.turning:  # its lever arm is in metres, if the wheels agree that the robot kept its place
        return motion, "odometry" if sensed.distance_m < 0.1 * floor.height_m else None
    metres = np.linalg.norm((invert(floor.T_robot_camera) @ sensed.T_before_after @ floor.T_robot_camera)[:3, 3])
    factor = float(metres / np.linalg.norm(motion.T_second_first[:3, 3]))
    if metres < 0.02 * floor.height_m or (source and not 0.7 < factor < 1.4):
        return motion, source
    T = scaled(motion.T_second_first, factor)
    return motion._replace(T_second_first=T, inverse_depth=motion.inverse_depth / factor), "odometry"


def log_initial_frames(
    world: Snapshot, first: int, history: Sequence[tuple[float, Matches | None]], log: FrameLog
) -> MotionPrior:
    """Log the frames since keyframe `first` from their tracks, which now have depths. Returns the latest."""
    (timestamp, last), *later = history
    first_id = int(np.argmax(world.points.anchor == first))
    prior = MotionPrior(timestamp, world.T_keyframe_world[first])
    relative_pose, inliers = RelativePose.from_world(world, first, prior.T_camera_world), None
    log.add(world, timestamp, relative_pose, inliers)
    for timestamp, matches in later:
        if matches is not None and matches is not last:
            fit = solve_pose(world, matches._replace(point=matches.point + first_id), prior.T_camera_world)
            if len(fit.inliers.point) < 15:
                continue
            last, relative_pose, inliers = (
                matches,
                RelativePose.from_world(world, first, fit.T_camera_world),
                fit.inliers,
            )
        prior.update(timestamp, relative_pose.pose_in(world))
        log.add(world, timestamp, relative_pose, inliers)
    return prior
