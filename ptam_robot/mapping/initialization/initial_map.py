"""A segment's first two keyframes with their points, and the poses of the frames that were spent initialising."""

from collections.abc import Sequence

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import scaled
from ptam_robot.geometry.shutter import with_more_shake
from ptam_robot.graph.pose_solver import solve_pose
from ptam_robot.graph.scale import FIRST_SCALE_SIGMA, ScaleMeasurement, floor_baseline
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.point_creation import anchor_matches, points_at
from ptam_robot.map.tables import Matches, Points, Snapshot
from ptam_robot.mapping.frame_log import FrameLog
from ptam_robot.mapping.initialization.initializer import InitialViews
from ptam_robot.mapping.initialization.motion_fit import FirstMotion
from ptam_robot.measure.matching.matcher import find, predict
from ptam_robot.measure.matching.shake import fit_shake
from ptam_robot.sensors.motion_prior import MotionPrior
from ptam_robot.sensors.mount import camera_motion
from ptam_robot.vision.thumbnail import make_thumbnail

# A first map with fewer points would be lost again at once.
_MIN_POINTS = 30
# The patches are searched for this far from their prediction, and further after a rotation, whose depths are guesses.
_SEARCH_PX = 1.0
_SEARCH_AFTER_ROTATION_PX = 4.0
# A first inverse depth is as uncertain as this error in its point's flow makes it.
_FLOW_SIGMA_PX = 0.4

# A robot that has driven less than this has turned on the spot, so the camera's lever arm is its whole motion.
_MAX_SPOT_TURN_TRAVEL_HEIGHTS = 0.1
# Over a shorter travel the wheels give no scale.
_MIN_WHEEL_TRAVEL_HEIGHTS = 0.02
# Wheels whose scale lies outside these multiples of the floor's have slipped or have wrong units.
_MIN_WHEEL_SCALE_RATIO = 0.7
_MAX_WHEEL_SCALE_RATIO = 1.4

# A frame with fewer inliers among its tracks is left without a pose.
_MIN_FRAME_INLIERS = 15


def add_initial_map(
    draft: Draft, views: InitialViews, floor: Floor | None, T_first_world: Array, segment: int | None = None
) -> bool:
    """Add two keyframes and their points to a `segment`, or as a new one, and return whether that succeeded.

    It fails if the patches do not confirm the motion, or if a motion without metres would join an existing segment.
    """
    motion, scale_source = _metric_motion(views, floor)
    if segment is not None and scale_source is None:
        return False
    before, after = (frame.pyramid for frame in views.frames)
    poses = np.array([T_first_world, motion.T_second_first @ T_first_world])
    points = _initial_points(views, motion, floor)
    # Tracks drift as their windows change shape, so the warped patches measure them again.
    seen = predict(after, points, poses, poses[1], views.tracks[motion.inlier])
    radius_px = _SEARCH_AFTER_ROTATION_PX if motion.turning else _SEARCH_PX
    matches = find(after, points, seen, np.arange(len(seen.point)), radius_px)
    if len(matches.point) < _MIN_POINTS:
        return False

    if segment is None:
        segment = draft.add_segment(scale_source)
    first = draft.add_keyframe(views.frames[0].timestamp, make_thumbnail(before), poses[0], segment, before.lens)
    second = draft.add_keyframe(views.frames[1].timestamp, make_thumbnail(after), poses[1], segment, after.lens)
    draft.scale_sigma[first:] = FIRST_SCALE_SIGMA
    points.anchor[:] = first
    points.views[:] = 0
    points.sigma[:] = _inverse_depth_sigmas(points, motion, before.lens[1])
    ids = draft.add_points(points)[matches.point]
    draft.observe(first, anchor_matches(before, draft.points, ids))
    draft.observe(second, matches._replace(point=ids))
    draft.link(second, np.array([first]))
    if scale_source == "floor":
        draft.add_factors(floor_baseline(draft, second, first, ScaleMeasurement(1.0, FIRST_SCALE_SIGMA)))
    return True


def log_initial_frames(
    world: Snapshot, first: int, history: Sequence[tuple[float, Matches | None]], lens: Array, log: FrameLog
) -> MotionPrior:
    """Log the frames since the keyframe `first`, posed from their tracks, and return the motion at the last of them.

    Frames in which nothing moved share one `Matches` object in the `history`, and so share one pose. Their rays
    are those of `lens`.
    """
    (timestamp, solved), *later = history
    first_id = int(np.argmax(world.points.anchor == first)) if later else 0  # A start from depth may have no points.
    solved_lens = current = world.calibrated.lens
    shake_sigma = world.calibrated.shake_sigma
    prior = MotionPrior(timestamp, world.T_keyframe_world[first])
    pose, inliers = RelativePose.from_world(world, first, prior.T_camera_world), None
    log.add(world, timestamp, pose)
    for timestamp, matches in later:
        if matches is not None and matches is not solved:
            in_map = matches._replace(point=matches.point + first_id).converted(lens, current)
            fit = solve_pose(world, in_map, prior.T_camera_world)
            own = current
            if shake_sigma:
                own = with_more_shake(current, fit_shake(world, in_map, fit.T_camera_world, current, shake_sigma))
                fit = solve_pose(world, in_map.converted(current, own), fit.T_camera_world)
            if len(fit.inliers.point) < _MIN_FRAME_INLIERS:
                continue
            solved, solved_lens = matches, own
            pose, inliers = RelativePose.from_world(world, first, fit.T_camera_world), fit.inliers
        prior.update(timestamp, pose.pose_in(world))
        log.add(world, timestamp, pose, inliers, solved_lens)
    return prior


def _metric_motion(views: InitialViews, floor: Floor | None) -> tuple[FirstMotion, str | None]:
    """Return the first motion, in metres if the wheels, the floor or an IMU give them, and which of those did."""
    motion = views.motion
    source = "floor" if motion.on_floor.any() else None
    sensed = views.frames[1].dead_reckoning.since(views.frames[0].dead_reckoning)
    if floor is None or not sensed.has_travel:
        if source or motion.turning or views.travel_m is None:
            return motion, source
        return _rescaled(motion, views.travel_m / float(np.linalg.norm(motion.T_second_first[:3, 3]))), "imu"
    sensor = "floor" if sensed.by_floor else "odometry"
    if motion.turning:
        return motion, sensor if sensed.distance_m < _MAX_SPOT_TURN_TRAVEL_HEIGHTS * floor.height_m else None
    metres = np.linalg.norm(camera_motion(floor.T_robot_camera, sensed.T_before_after)[:3, 3])
    factor = float(metres / np.linalg.norm(motion.T_second_first[:3, 3]))
    # Corners that seem to lie on the floor may be reflections, which the floor's own texture is not.
    contradicts_floor = source and not sensed.by_floor and not _MIN_WHEEL_SCALE_RATIO < factor < _MAX_WHEEL_SCALE_RATIO
    if metres < _MIN_WHEEL_TRAVEL_HEIGHTS * floor.height_m or contradicts_floor:
        return motion, source
    return _rescaled(motion, factor), sensor


def _rescaled(motion: FirstMotion, factor: float) -> FirstMotion:
    T = scaled(motion.T_second_first, factor)
    return motion._replace(T_second_first=T, inverse_depth=motion.inverse_depth / factor)


def _initial_points(views: InitialViews, motion: FirstMotion, floor: Floor | None) -> Points:
    """Return a point for each corner of the first view, with the depth of its track, and lying flat if on the floor."""
    points = points_at(views.frames[0].pyramid, 0, views.corners, np.zeros(len(views.corners), np.int64))
    points.xy_rho[views.tracks, 2] = motion.inverse_depth
    points.views[:] = 1
    if floor:
        on_floor = views.tracks[motion.on_floor]
        points.slope[on_floor] = floor.slope(points.xy_rho[on_floor, :2])
    return points


def _inverse_depth_sigmas(points: Points, motion: FirstMotion, focal_px: float) -> Array:
    """Combine the information in each point's flow with a prior that spans the scene's inverse depths."""
    t = motion.T_second_first[:3, 3]
    flow_px_per_rho = np.linalg.norm(t[:2] - points.xy_rho[:, :2] * t[2], axis=1) * focal_px
    return 1 / np.hypot(flow_px_per_rho / _FLOW_SIGMA_PX, 1 / np.percentile(motion.inverse_depth, 90))
