"""Bundle adjustment over some of a map's keyframes, and the culling that follows it."""

from collections.abc import Callable

import numpy as np

from ptam_robot.geometry.robust import image_sigma
from ptam_robot.kernels.arrays import Array, Indices
from ptam_robot.kernels.compiled import kernel
from ptam_robot.keyframe.mapping.bundle.problem import Problem, reprojection_errors
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import joined, rows

Solver = Callable[[Problem, int, Callable[[], bool]], Problem]

_OUTLIER_SIGMAS = 4.0
_PROBATION_KEYFRAMES = 3
# Past this a share of the points is adjusted, and the rest follow their anchors. It bounds a step's time and memory.
_MOST_OBSERVATIONS, _FEW_POINTS = 400_000, 30


def adjust_keyframes(
    draft: Draft, free: Array, solver: Solver, iterations: int, interrupted: Callable[[], bool] = bool
) -> None:
    """Adjust the `free` keyframes and their points. Other observers, and each segment's first, hold still."""
    if (gathered := _gather(draft, free, _MOST_OBSERVATIONS)) is None:
        return
    keyframes, ids, left_out, problem = gathered
    adjusted = solver(problem, iterations, interrupted)
    errors, sigma = reprojection_errors(adjusted)
    growth = np.ones(len(draft.keyframes))
    growth[keyframes] = np.where(problem.free, _growth(problem, adjusted, sigma), 1.0)
    draft.local_scale *= growth
    draft.points.xy_rho[left_out, 2] /= growth[draft.points.anchor[left_out]]
    draft.T_keyframe_world[keyframes] = adjusted.T_keyframe_world
    draft.points.xy_rho[ids], draft.points.sigma[ids] = adjusted.xy_rho, sigma

    wrong = errors > _OUTLIER_SIGMAS * min(image_sigma(errors, 0.7), 2.0)
    row = problem.observed_points()
    observed, image = ids[row[wrong]], 2 * problem.keyframe[wrong] + problem.right[wrong]
    for k in np.unique(image):
        draft.forget(keyframes[k // 2], observed[image == k], right=bool(k % 2))
    points = draft.points
    views, age = points.views[ids], len(draft.keyframes) - 1 - points.anchor[ids]
    unconfirmed = (views < 3) & (age >= _PROBATION_KEYFRAMES) & (points.misses[ids] > 0)
    behind = adjusted.xy_rho[:, 2] < -3 * sigma
    culled = (views < 2) | (points.misses[ids] > views + 1) | unconfirmed | behind
    draft.cull(ids[culled], keyframes[np.unique(problem.keyframe[culled[row]])])


def whole_problem(draft: Draft, most_observations: int) -> Problem | None:
    gathered = _gather(draft, np.arange(len(draft.keyframes)), most_observations)
    return gathered and gathered[-1]


def _gather(draft: Draft, free: Array, most_observations: int) -> tuple[Array, Array, Array, Problem] | None:
    """The keyframes and the points that take part, the points left out, and the problem in their order."""
    wanted = np.zeros(len(draft.points.anchor), bool)
    for k in free:
        wanted[draft.keyframes[k].matches.point] = True
    every = np.flatnonzero(wanted)
    if len(every) == 0:
        return None
    share = min(most_observations / draft.points.views[every].sum(), 1.0)
    left_out = every[:0]
    if share < 1:  # evenly, by the golden ratio, but for keyframes that have few
        anchors = draft.points.anchor[every]
        left_out = every[(every * 0.6180339887 % 1 > share) & (np.bincount(anchors)[anchors] > _FEW_POINTS)]
        wanted[left_out] = False
    ids = np.flatnonzero(wanted)
    views, missing = {}, int(draft.points.views[ids].sum())
    for k in reversed(range(len(draft.keyframes))):
        for right, matches in enumerate((draft.keyframes[k].matches, draft.keyframes[k].right)):
            if len(matches.point) and (shared := wanted[matches.point]).any():
                views[k, right], missing = rows(matches, shared), missing - int(shared.sum())
        if missing == 0:
            break
    observers, sides = np.array(list(views)).T
    constraints = draft.constraints
    constraints = rows(constraints, np.isin(constraints.a, free) | np.isin(constraints.b, free))
    keyframes = np.unique(np.concatenate([observers, free, draft.points.anchor[ids], constraints.a, constraints.b]))
    is_free = np.isin(keyframes, free) & ~np.isin(keyframes, np.unique(draft.segment, return_index=True)[1])
    if is_free.all():
        is_free[0] = False
    matches = joined(list(views.values()))
    counts = [len(view.point) for view in views.values()]
    order, first_observation = _by_point(np.cumsum(wanted)[matches.point] - 1, len(ids))
    xy_rho = draft.points.xy_rho[ids]
    return (
        keyframes,
        ids,
        left_out,
        Problem(
            T_keyframe_world=draft.T_keyframe_world[keyframes],
            free=is_free,
            xy_rho=xy_rho,
            anchor=np.searchsorted(keyframes, draft.points.anchor[ids]),
            first_observation=first_observation,
            keyframe=np.searchsorted(keyframes, observers).repeat(counts)[order],
            right=sides.astype(bool).repeat(counts)[order],
            ray=matches.ray.take(order, 0),
            weight=matches.weight.take(order, 0),
            constraints=constraints._replace(
                a=np.searchsorted(keyframes, constraints.a),
                b=np.searchsorted(keyframes, constraints.b),
                weight=constraints.weight * share**0.5,
            ),
            T_right_left=draft.T_right_left,
            rho_sigma=max(float(np.percentile(xy_rho[:, 2], 90)), 1e-6),
        ),
    )


@kernel
def _by_point(point: Indices, count: int) -> tuple[Indices, Indices]:
    """A stable counting sort, and where each point's run starts."""
    start, order = np.zeros(count + 2, np.int64), np.empty(len(point), np.int64)
    for p in point:
        start[p + 2] += 1
    for p in range(count):
        start[p + 2] += start[p + 1]
    for observation, p in enumerate(point):
        order[start[p + 1]] = observation
        start[p + 1] += 1
    return order, start[:-1]


def _growth(before: Problem, after: Problem, sigma: Array) -> Array:
    """For each keyframe, the mean factor by which the well-known depths that it sees have grown."""
    old, new = before.xy_rho[:, 2], after.xy_rho[:, 2]
    known = np.minimum(old, new) > 10 * sigma
    change = np.log(np.where(known, old, 1.0) / np.where(known, new, 1.0))
    points, count = before.observed_points(), len(before.free)
    total, votes = (
        np.bincount(before.keyframe, change[points], count),
        np.bincount(before.keyframe, known[points], count),
    )
    return np.exp(total / np.maximum(votes, 1))
