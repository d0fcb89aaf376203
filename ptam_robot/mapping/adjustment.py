"""Bundle adjustment over some of a map's keyframes, and the culling that follows it."""

from collections.abc import Callable

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.robust import image_sigma
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import joined, rows
from ptam_robot.mapping.problem import Problem, reprojection_errors

Solver = Callable[[Problem, int, Callable[[], bool]], Problem]

_OUTLIER_SIGMAS = 4.0
_PROBATION_KEYFRAMES = 3


def adjust_keyframes(
    draft: Draft, free: Array, solver: Solver, iterations: int, interrupted: Callable[[], bool] = bool
) -> None:
    """Adjust the `free` keyframes and their points. Other observers, and each segment's first, hold still."""
    wanted = np.zeros(len(draft.points.anchor), bool)
    for k in free:
        wanted[draft.keyframes[k].matches.point] = True
    ids = np.flatnonzero(wanted)
    if len(ids) == 0:
        return
    keyframes, problem = _gather(draft, free, ids, wanted)
    adjusted = solver(problem, iterations, interrupted)
    errors, sigma = reprojection_errors(adjusted)
    draft.stretch[keyframes] *= np.where(problem.free, _growth(problem, adjusted, sigma), 1.0)
    draft.T_keyframe_world[keyframes] = adjusted.T_keyframe_world
    draft.points.psi[ids], draft.points.sigma[ids] = adjusted.psi, sigma

    wrong = errors > _OUTLIER_SIGMAS * min(image_sigma(errors, 0.7), 2.0)
    observed = ids[problem.observed_points()]
    image = 2 * problem.keyframe + problem.right
    for k in np.unique(image[wrong]):
        draft.forget(keyframes[k // 2], observed[wrong & (image == k)], right=bool(k % 2))
    points = draft.points
    views, age = points.views[ids], len(draft.keyframes) - 1 - points.anchor[ids]
    unconfirmed = (views < 3) & (age >= _PROBATION_KEYFRAMES) & (points.misses[ids] > 0)
    behind = adjusted.psi[:, 2] < -3 * sigma
    draft.cull(ids[(views < 2) | (points.misses[ids] > views + 1) | unconfirmed | behind], keyframes)


def whole_problem(draft: Draft) -> Problem | None:
    alive = draft.points.views > 0
    return _gather(draft, np.arange(len(draft.keyframes)), np.flatnonzero(alive), alive)[1] if alive.any() else None


def _gather(draft: Draft, free: Array, ids: Array, wanted: Array) -> tuple[Array, Problem]:
    """The keyframes that take part, and the problem in their order."""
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
    order = np.argsort(matches.point, kind="stable")
    psi = draft.points.psi[ids]
    return keyframes, Problem(
        T_keyframe_world=draft.T_keyframe_world[keyframes],
        free=is_free,
        psi=psi,
        anchor=np.searchsorted(keyframes, draft.points.anchor[ids]),
        first_observation=np.append(np.searchsorted(matches.point[order], ids), len(order)),
        keyframe=np.searchsorted(keyframes, observers).repeat(counts)[order],
        right=sides.astype(bool).repeat(counts)[order],
        ray=matches.ray[order],
        weight=matches.weight[order],
        constraints=constraints._replace(
            a=np.searchsorted(keyframes, constraints.a), b=np.searchsorted(keyframes, constraints.b)
        ),
        T_right_left=draft.T_right_left,
        rho_sigma=max(float(np.percentile(psi[:, 2], 90)), 1e-6),
    )


def _growth(before: Problem, after: Problem, sigma: Array) -> Array:
    """For each keyframe, the mean factor by which the well-known depths that it sees have grown."""
    old, new = before.psi[:, 2], after.psi[:, 2]
    known = np.minimum(old, new) > 10 * sigma
    change = np.log(np.where(known, old, 1.0) / np.where(known, new, 1.0))
    points, count = before.observed_points(), len(before.free)
    total, votes = (
        np.bincount(before.keyframe, change[points], count),
        np.bincount(before.keyframe, known[points], count),
    )
    return np.exp(total / np.maximum(votes, 1))
