"""Run bundle adjustment on some of a map's keyframes, then remove outlying observations and bad points."""

from collections.abc import Callable

import numpy as np

from ptam_robot.geometry.robust import image_sigma
from ptam_robot.graph.bundle.joint import Graph
from ptam_robot.graph.bundle.problem import Interrupt, Problem, never_interrupt, reprojection_errors
from ptam_robot.graph.bundle.selection import select
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import DEPTH, RIGHT, SIDES

# A solver takes a graph, the most iterations that it may use and an interrupt, and returns the adjusted graph.
Solver = Callable[[Graph, int, Interrupt], Graph]

# An observation with a larger error than this after the adjustment is taken for a wrong match.
_OUTLIER_SIGMAS = 4.0
# That gate scales with the measured spread of the errors, within these bounds. A close fit must not reject good
# observations, and a poor fit must not accept wrong ones.
_MIN_SPREAD_SIGMAS = 0.7
_MAX_SPREAD_SIGMAS = 2.0
# A point needs two views to have a depth.
_MIN_VIEWS = 2
# A wrong match on the epipolar line also fits two views. So a point that has been missed is culled unless it has
# gained a third view by the time that this many more keyframes exist.
_CONFIRMED_VIEWS = 3
_CONFIRMATION_KEYFRAMES = 3
# A point is unreliable once its misses outnumber its views by more than this.
_MAX_EXCESS_MISSES = 1
# Noise can make a distant point's inverse depth slightly negative. Beyond this, the point is behind the camera.
_BEHIND_CAMERA_SIGMAS = 3
# With more observations than this, only a sample of the points is adjusted, and the rest follow their anchors.
# This bounds the memory of a step. While new keyframes may have to wait for a step, the second number bounds its time.
_MAX_OBSERVATIONS = 400_000
_MAX_QUICK_OBSERVATIONS = 120_000
# A point shows a change of scale only if its inverse depth is this many standard deviations above zero.
_KNOWN_DEPTH_SIGMAS = 10


def adjust_keyframes(
    draft: Draft,
    free: Array,
    solver: Solver,
    iterations: int,
    interrupted: Interrupt = never_interrupt,
    rig_sigmas: Array | None = None,
    quick: bool = False,
) -> Graph | None:
    """Adjust the `free` keyframes and the points that they see, then remove outliers from the map.

    Other keyframes that see those points stay fixed, and so does the first keyframe of each segment. With `rig_sigmas`,
    which are the deviations of the calibration's priors, so is everything that all keyframes share. If it must be
    `quick`, a large map is sampled more thinly. Return the adjusted graph, or None if those keyframes see no point.
    """
    if (selection := select(draft, free, rig_sigmas, _MAX_QUICK_OBSERVATIONS if quick else _MAX_OBSERVATIONS)) is None:
        return None
    graph, ids, left_out = selection
    problem, keyframes = graph.problem, graph.blocks.keyframes
    graph = solver(graph, iterations, interrupted)

    values = graph.values
    draft.T_plane_world, draft.vectors = values.T_plane_world, values.vectors
    if values.calibration and values.calibration is not draft.calibration:
        draft.recalibrate(values.calibration)
    draft.change_lenses(keyframes, graph.lenses)
    adjusted = graph.problem
    errors, sigma = reprojection_errors(adjusted)
    scale_change = np.ones(len(draft.keyframes))
    scale_change[keyframes] = np.where(problem.free, _scale_changes(problem, adjusted, sigma), 1.0)
    draft.local_scale *= scale_change
    draft.points.xy_rho[left_out, 2] /= scale_change[draft.points.anchor[left_out]]
    draft.T_keyframe_world[keyframes] = adjusted.T_keyframe_world
    draft.points.xy_rho[ids], draft.points.sigma[ids] = adjusted.xy_rho, sigma
    if draft.inertial and (steps := values.inertial):
        ends = np.isin(draft.inertial.keyframes[steps.rows], free)
        draft.inertial = steps.written_to(draft.inertial, draft.T_keyframe_world, ends)

    point_rows = problem.observed_points()
    _remove_outliers(draft, graph, ids[point_rows], errors)
    culled = _is_bad_point(draft, ids, adjusted.xy_rho[:, 2], sigma)
    draft.cull(ids[culled], keyframes[np.unique(problem.keyframe[culled[point_rows]])])
    return graph


def _remove_outliers(draft: Draft, graph: Graph, points: Array, errors: Array) -> None:
    """Remove the observations whose `errors` are too large. `points` has the id of the point of each."""
    problem = graph.problem
    spread = image_sigma(errors[~problem.depth], _MIN_SPREAD_SIGMAS)
    outlier = errors > _OUTLIER_SIGMAS * min(spread, _MAX_SPREAD_SIGMAS)
    ids = points[outlier]
    cameras = (len(SIDES) * problem.keyframe + RIGHT * problem.right + DEPTH * problem.depth)[outlier]
    for camera in np.unique(cameras).tolist():
        keyframe, side = divmod(camera, len(SIDES))
        draft.remove_observations(graph.blocks.keyframes[keyframe], ids[cameras == camera], side)


def _is_bad_point(draft: Draft, ids: Array, rho: Array, sigma: Array) -> Array:
    """Return which of the points `ids` have too few views, are missed too often or lie behind the camera."""
    views, misses = draft.points.views[ids], draft.points.misses[ids]
    age = len(draft.keyframes) - 1 - draft.points.anchor[ids]
    unconfirmed = (views < _CONFIRMED_VIEWS) & (age >= _CONFIRMATION_KEYFRAMES) & (misses > 0)
    behind = rho < -_BEHIND_CAMERA_SIGMAS * sigma
    waiting = (age == 0) & (misses == 0)  # A point that the newest keyframe has brought may get its second view yet.
    return ((views < _MIN_VIEWS) & ~waiting) | (misses > views + _MAX_EXCESS_MISSES) | unconfirmed | behind


def _scale_changes(before: Problem, after: Problem, sigma: Array) -> Array:
    """Return for each keyframe the geometric mean of the factors by which its well-known depths have grown."""
    old, new = before.xy_rho[:, 2], after.xy_rho[:, 2]
    known = np.minimum(old, new) > _KNOWN_DEPTH_SIGMAS * sigma
    change = np.log(np.where(known, old, 1.0) / np.where(known, new, 1.0))
    points, count = before.observed_points(), len(before.free)
    total = np.bincount(before.keyframe, change[points], count)
    known_count = np.bincount(before.keyframe, known[points], count)
    return np.exp(total / np.maximum(known_count, 1))
