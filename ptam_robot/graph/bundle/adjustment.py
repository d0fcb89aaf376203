"""Run bundle adjustment on some of a map's keyframes, then remove outlying observations and bad points."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.robust import image_sigma
from ptam_robot.graph.bundle.inertial_terms import InertialProblem, steps_touching
from ptam_robot.graph.bundle.joint import JointProblem
from ptam_robot.graph.bundle.problem import Interrupt, Problem, never_interrupt, reprojection_errors
from ptam_robot.kernels.arrays import Array, Indices
from ptam_robot.kernels.compiled import kernel
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import BY_WHEELS, DEPTH, RIGHT, SIDES, Constraints, Matches, Snapshot, joined, rows

# A solver takes a problem, the most iterations that it may use and an interrupt, and returns the adjusted problem.
Solver = Callable[[JointProblem, int, Interrupt], JointProblem]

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
# A keyframe that anchors no more points than this keeps them all in the sample, so that its pose stays constrained.
_SPARSE_KEYFRAME_POINTS = 30
# Multiples of the golden ratio spread evenly modulo one, which gives an even sample without random draws.
_GOLDEN_FRACTION = 0.6180339887
# The prior on inverse depth is as wide as this percentile of the points' inverse depths, so it fits the map's scale.
_PRIOR_PERCENTILE = 90
# A point shows a change of scale only if its inverse depth is this many standard deviations above zero.
_KNOWN_DEPTH_SIGMAS = 10
# The matches in one image share errors, from blur, from the shutter and from what is left of the lens's error. So
# against the other sensors, however many there are, they count as this few independent ones.
_INDEPENDENT_MATCHES = 16
# A plane that has held for fewer keyframes than this may be no more than an even stretch of road.
_ESTABLISHED_KEYFRAMES = 30
# While the calibration is free, a motion from the floor's image keeps this share of its weight. That is enough to hold
# together the pieces of a map that share no points.
_CALIBRATING_WEIGHT_SHARE = 0.1


class _Selection(NamedTuple):
    """A problem, and where its keyframes and points are in the map."""

    problem: Problem
    keyframes: Array  # the map's id for each keyframe of the problem
    points: Array  # the map's id for each point of the problem
    left_out: Array  # the ids of the points that sampling left out
    inertial: InertialProblem | None


def adjust_keyframes(
    draft: Draft,
    free: Array,
    solver: Solver,
    iterations: int,
    interrupted: Interrupt = never_interrupt,
    priors: Array | None = None,
    measured_focal: tuple[float, float] | None = None,
    quick: bool = False,
) -> JointProblem | None:
    """Adjust the `free` keyframes and the points that they see, then remove outliers from the map.

    Other keyframes that see those points stay fixed, and so does the first keyframe of each segment. With `priors`,
    which are deviations as `JointProblem` takes them, the calibration and the floor's planes are adjusted too.
    If it must be `quick`, a large map is sampled more thinly.
    Return the adjusted problem, or None if those keyframes see no point.
    """
    if (selection := _select(draft, free, _MAX_QUICK_OBSERVATIONS if quick else _MAX_OBSERVATIONS)) is None:
        return None
    problem, keyframes, ids, left_out, inertial = selection
    if priors is not None:
        problem = problem._replace(constraints=_without_say_on_the_rig(problem.constraints))
    joint = JointProblem(
        problem,
        draft.calibration,
        lenses=draft.lenses[keyframes],
        plane=established_planes(draft)[keyframes],
        T_plane_world=draft.T_plane_world,
        inertial=inertial,
    )
    if priors is not None:
        joint = replace(joint, priors=priors, measured_focal=measured_focal, free_planes=True)
    joint = solver(joint, iterations, interrupted)
    draft.T_plane_world = joint.T_plane_world
    if joint.calibration and joint.calibration is not draft.calibration:
        draft.recalibrate(joint.calibration)
    draft.change_lenses(keyframes, joint.lenses)
    adjusted = joint.problem
    errors, sigma = reprojection_errors(adjusted)
    scale_change = np.ones(len(draft.keyframes))
    scale_change[keyframes] = np.where(problem.free, _scale_changes(problem, adjusted, sigma), 1.0)
    draft.local_scale *= scale_change
    draft.points.xy_rho[left_out, 2] /= scale_change[draft.points.anchor[left_out]]
    draft.T_keyframe_world[keyframes] = adjusted.T_keyframe_world
    draft.points.xy_rho[ids], draft.points.sigma[ids] = adjusted.xy_rho, sigma
    if draft.inertial and (inertial := joint.inertial):
        draft.inertial = inertial.steps.written_to(draft.inertial, draft.T_keyframe_world, inertial.adjusted)

    point_rows = problem.observed_points()
    _remove_outliers(draft, selection, point_rows, errors)
    culled = _is_bad_point(draft, ids, adjusted.xy_rho[:, 2], sigma)
    draft.cull(ids[culled], keyframes[np.unique(problem.keyframe[culled[point_rows]])])
    return joint


def established_planes(draft: Snapshot | Draft) -> Array:
    """Return the plane of each keyframe, or -1 if that plane may be no more than a stretch of road.

    A plane counts once it has held for long enough. So does a segment's first, until the robot leaves it.
    """
    counts = np.bincount(draft.plane + 1, minlength=1)
    established = counts >= _ESTABLISHED_KEYFRAMES
    for segment in np.unique(draft.segment):
        planes = draft.plane[(draft.segment == segment) & (draft.plane >= 0)]
        if len(planes) and planes[0] == planes[-1]:
            established[planes[0] + 1] = True
    return np.where(established[draft.plane + 1], draft.plane, -1)


def _without_say_on_the_rig(constraints: Constraints) -> Constraints:
    """Loosen what was measured through the calibration, since it would hold that at the value that it had then."""
    shares = np.ones((len(constraints.a), 6))
    shares[constraints.by_focal.any(axis=1)] = _CALIBRATING_WEIGHT_SHARE
    shares[constraints.ruler == BY_WHEELS, 0] = 1  # The first row is the travel ahead.
    return constraints._replace(weight=constraints.weight * shares[:, :, None])


def _remove_outliers(draft: Draft, selection: _Selection, point_rows: Array, errors: Array) -> None:
    """Remove the observations whose `errors` are too large. `point_rows` is the problem's `observed_points()`."""
    problem = selection.problem
    spread = image_sigma(errors[~problem.depth], _MIN_SPREAD_SIGMAS)
    outlier = errors > _OUTLIER_SIGMAS * min(spread, _MAX_SPREAD_SIGMAS)
    ids = selection.points[point_rows[outlier]]
    cameras = (len(SIDES) * problem.keyframe + RIGHT * problem.right + DEPTH * problem.depth)[outlier]
    for camera in np.unique(cameras).tolist():
        keyframe, side = divmod(camera, len(SIDES))
        draft.remove_observations(selection.keyframes[keyframe], ids[cameras == camera], side)


def _is_bad_point(draft: Draft, ids: Array, rho: Array, sigma: Array) -> Array:
    """Return which of the points `ids` have too few views, are missed too often or lie behind the camera."""
    views, misses = draft.points.views[ids], draft.points.misses[ids]
    age = len(draft.keyframes) - 1 - draft.points.anchor[ids]
    unconfirmed = (views < _CONFIRMED_VIEWS) & (age >= _CONFIRMATION_KEYFRAMES) & (misses > 0)
    behind = rho < -_BEHIND_CAMERA_SIGMAS * sigma
    waiting = (age == 0) & (misses == 0)  # A point that the newest keyframe has brought may get its second view yet.
    return ((views < _MIN_VIEWS) & ~waiting) | (misses > views + _MAX_EXCESS_MISSES) | unconfirmed | behind


def _select(draft: Draft, free: Array, max_observations: int) -> _Selection | None:
    """Build the problem of the `free` keyframes and the points that they see. Return None if they see no point."""
    wanted = np.zeros(len(draft.points.anchor), bool)
    for k in free:
        wanted[draft.keyframes[k].matches.point] = True
    seen = np.flatnonzero(wanted)
    if len(seen) == 0:
        return None
    share = min(max_observations / draft.points.views[seen].sum(), 1.0)
    left_out = _left_out_of_sample(draft, seen, share) if share < 1 else seen[:0]
    wanted[left_out] = False
    ids = np.flatnonzero(wanted)

    views = _observations_of(draft, wanted, int(draft.points.views[ids].sum()))
    observers, sides = np.array(list(views)).T
    constraints = draft.constraints
    constraints = rows(constraints, np.isin(constraints.a, free) | np.isin(constraints.b, free))
    steps = steps_touching(draft, free)
    ends = draft.inertial.keyframes[steps.rows] if draft.inertial and steps else ids[:0]
    linked = [constraints.a, constraints.b, ends]
    keyframes = np.unique(np.concatenate([observers, free, draft.points.anchor[ids], *linked]))
    is_free = np.isin(keyframes, free) & ~np.isin(keyframes, np.unique(draft.segment, return_index=True)[1])
    if is_free.all():
        is_free[0] = False  # One fixed keyframe is needed to hold the world frame.

    matches = joined(list(views.values()))
    counts = [len(view.point) for view in views.values()]
    order, first_observation = _sort_by_point(np.cumsum(wanted)[matches.point] - 1, len(ids))
    xy_rho = draft.points.xy_rho[ids]
    problem = Problem(
        T_keyframe_world=draft.T_keyframe_world[keyframes],
        free=is_free,
        xy_rho=xy_rho,
        anchor=np.searchsorted(keyframes, draft.points.anchor[ids]),
        first_observation=first_observation,
        keyframe=np.searchsorted(keyframes, observers).repeat(counts)[order],
        right=(sides == RIGHT).repeat(counts)[order],
        depth=(sides == DEPTH).repeat(counts)[order],
        ray=matches.ray.take(order, 0),
        weight=matches.weight.take(order, 0),
        constraints=constraints._replace(
            a=np.searchsorted(keyframes, constraints.a),
            b=np.searchsorted(keyframes, constraints.b),
            weight=constraints.weight * share**0.5,  # This keeps their balance with the sampled observations.
        ),
        T_right_left=draft.T_right_left,
        rho_sigma=max(float(np.percentile(xy_rho[:, 2], _PRIOR_PERCENTILE)), 1e-6),
        importance=1
        / (1 + np.array([len(draft.keyframes[k].matches.point) for k in keyframes]) / _INDEPENDENT_MATCHES),
    )
    inertial = None
    if steps:
        whole, weights = len(free) == len(draft.keyframes), steps.weights() * share**0.5
        inertial = InertialProblem(steps, np.searchsorted(keyframes, ends), np.isin(ends, free), whole, weights)
    return _Selection(problem, keyframes, ids, left_out, inertial)


def _left_out_of_sample(draft: Draft, ids: Array, share: float) -> Array:
    """Return the points to leave out so that about this `share` of `ids` remains."""
    anchors = draft.points.anchor[ids]
    return ids[(ids * _GOLDEN_FRACTION % 1 > share) & (np.bincount(anchors)[anchors] > _SPARSE_KEYFRAME_POINTS)]


def _observations_of(draft: Draft, wanted: Array, total: int) -> dict[tuple[int, int], Matches]:
    """Return the observations of the `wanted` points by keyframe and side.

    The newest keyframes are read first, so a local adjustment has usually found the `total` after only a few.
    """
    views, missing = {}, total
    for k in reversed(range(len(draft.keyframes))):
        for side, matches in enumerate(draft.keyframes[k].sides):
            if len(matches.point) and (shared := wanted[matches.point]).any():
                views[k, side] = rows(matches, shared)
                missing -= int(shared.sum())
        if missing == 0:
            break
    return views


@kernel
def _sort_by_point(point: Indices, count: int) -> tuple[Indices, Indices]:
    """Sort observations by `point` with a stable counting sort. Return their order and `first_observation`."""
    start, order = np.zeros(count + 2, np.int64), np.empty(len(point), np.int64)
    for p in point:
        start[p + 2] += 1
    for p in range(count):
        start[p + 2] += start[p + 1]
    for observation, p in enumerate(point):
        order[start[p + 1]] = observation
        start[p + 1] += 1
    return order, start[:-1]


def _scale_changes(before: Problem, after: Problem, sigma: Array) -> Array:
    """Return for each keyframe the geometric mean of the factors by which its well-known depths have grown."""
    old, new = before.xy_rho[:, 2], after.xy_rho[:, 2]
    known = np.minimum(old, new) > _KNOWN_DEPTH_SIGMAS * sigma
    change = np.log(np.where(known, old, 1.0) / np.where(known, new, 1.0))
    points, count = before.observed_points(), len(before.free)
    total = np.bincount(before.keyframe, change[points], count)
    known_count = np.bincount(before.keyframe, known[points], count)
    return np.exp(total / np.maximum(known_count, 1))
