"""Choose the part of a map's graph that an adjustment of some keyframes needs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.shutter import ROWS
from ptam_robot.graph.bundle.blocks import Free
from ptam_robot.graph.bundle.joint import Graph
from ptam_robot.graph.bundle.problem import Problem
from ptam_robot.graph.factors.base import Factors
from ptam_robot.graph.factors.inertial import BiasWalks, ImuSteps
from ptam_robot.graph.factors.relative import RelativePoses
from ptam_robot.graph.factors.resting import Rests
from ptam_robot.graph.inertial.steps import BIAS_SIGMAS, SHARED_SIGMAS, InertialSteps
from ptam_robot.graph.variables import BIAS, IMU, INERTIAL, POSE, RIG, SHAKE, VELOCITY, Values, Variable
from ptam_robot.kernels.arrays import Array, Indices
from ptam_robot.kernels.compiled import kernel
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import DEPTH, RIGHT, Matches, Snapshot, joined, rows

# A keyframe that anchors no more points than this keeps them all in the sample, so that its pose stays constrained.
_SPARSE_KEYFRAME_POINTS = 30
# Multiples of the golden ratio spread evenly modulo one, which gives an even sample without random draws.
_GOLDEN_FRACTION = 0.6180339887
# The prior on inverse depth is as wide as this percentile of the points' inverse depths, so it fits the map's scale.
_PRIOR_PERCENTILE = 90
# The matches in one image share errors, from blur, from the shutter and from what is left of the lens's error. So
# against the other sensors, however many there are, they count as this few independent ones.
_INDEPENDENT_MATCHES = 16
# A plane that has held for fewer keyframes than this may be no more than an even stretch of road.
_ESTABLISHED_KEYFRAMES = 30
_ONLY = np.zeros(1, np.int64)  # the index of a variable that exists only once


class Selection(NamedTuple):
    """A graph, and where its points are in the map."""

    graph: Graph
    points: Array  # the map's id for each point of the graph
    left_out: Array  # the ids of the points that sampling left out


def select(draft: Draft, free: Array, rig_sigmas: Array | None, max_observations: int) -> Selection | None:
    """Build the graph of the `free` keyframes and the points that they see. Return None if they see no point.

    With `rig_sigmas`, the variables that all keyframes share are free too.
    """
    wanted, is_free = np.zeros(len(draft.points.anchor), bool), np.zeros(len(draft.keyframes), bool)
    is_free[free] = True
    for k in free:
        wanted[draft.keyframes[k].matches.point] = True
    if len(seen := np.flatnonzero(wanted)) == 0:
        return None
    share = min(max_observations / draft.points.views[seen].sum(), 1.0)
    left_out = _left_out_of_sample(draft, seen, share) if share < 1 else seen[:0]
    wanted[left_out] = False

    values, factors = Values.of(draft), list(_factors_at(draft, is_free))
    variables = _free_variables(factors, is_free, rig_sigmas)
    if (chain := draft.inertial) and (inside := is_free[chain.keyframes[:-1]] | is_free[chain.keyframes[1:]]).any():
        steps = InertialSteps.of(draft, chain, np.flatnonzero(inside))
        ends, values = chain.keyframes[steps.rows], replace(values, inertial=steps)
        factors += (
            ImuSteps(ends[steps.a], ends[steps.a + 1], steps.a, steps.weights()),
            BiasWalks(steps.a, steps.walk_sigmas),
        )
        variables |= _inertial_variables(steps, is_free[ends], bool(is_free.all()))

    linked = np.concatenate([free, *(table.keyframes().ravel() for table in factors)])
    problem, keyframes = _images(draft, wanted, is_free, linked, share)
    lenses = draft.lenses[keyframes]
    if draft.calibration and draft.calibration.shake_sigma:
        # A fixed keyframe's shake is held too, unless it is fixed only to hold the world's frame.
        shakes = (problem.free | (rig_sigmas is not None)) & (lenses[:, ROWS] > 0)
        variables[SHAKE] = Free(keyframes[shakes], np.array(draft.calibration.shake_sigma))
    return Selection(Graph.of(problem, keyframes, factors, values, variables, lenses), np.flatnonzero(wanted), left_out)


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


def _factors_at(draft: Draft, is_free: Array) -> Iterator[Factors]:
    """Yield the map's factors that depend on a variable of a free keyframe, or on no keyframe's at all."""
    tables = [*draft.factors.values(), RelativePoses(*draft.constraints)]
    if draft.calibration and draft.calibration.floor:
        planes = established_planes(draft)
        tables.append(Rests(np.flatnonzero(planes >= 0), planes[planes >= 0]))
    for table in filter(len, tables):
        own = [is_free[index] for variable, index in table.keys if variable.of_keyframe]
        chosen = table.rows(np.any(own, axis=0)) if own else table
        if len(chosen):
            yield chosen


def _free_variables(factors: list[Factors], is_free: Array, rig_sigmas: Array | None) -> dict[Variable, Free]:
    """Return those of the factors' variables that may move, apart from the poses, and the rig if it may."""
    indices: dict[Variable, Array] = {}
    for variable, index in (key for table in factors for key in table.keys):
        if variable not in (POSE, *RIG, *INERTIAL) and (variable.of_keyframe or rig_sigmas is not None):
            own = index[is_free[index]] if variable.of_keyframe else index
            indices[variable] = np.union1d(indices.get(variable, own), own)
    free = {variable: Free(index, np.array(variable.sigmas)) for variable, index in indices.items()}
    if rig_sigmas is not None:
        free |= {variable: Free(_ONLY, sigmas) for variable, sigmas in zip(RIG, rig_sigmas.reshape(-1, 6), strict=True)}
    return free


def _inertial_variables(steps: InertialSteps, adjusted: Array, whole: bool) -> dict[Variable, Free]:
    """Return the IMU's free variables, given which ends are `adjusted` and whether the `whole` map is.

    Another end has its biases held. Its velocity is free, since holding that would impose its error on the others.
    """
    bias_sigmas = np.where(steps.rows[adjusted, None] == 0, BIAS_SIGMAS, np.inf)
    return {
        VELOCITY: Free(np.arange(len(adjusted)), np.repeat([np.inf, 0], 3)),
        BIAS: Free(np.flatnonzero(adjusted), bias_sigmas),
        IMU: Free(_ONLY, SHARED_SIGMAS if whole else np.zeros(6)),
    }


def _images(draft: Draft, wanted: Array, is_free: Array, linked: Array, share: float) -> tuple[Problem, Array]:
    """Return the problem of the `wanted` points, which are this `share` of all, and the map's id of each keyframe."""
    ids = np.flatnonzero(wanted)
    views = _observations_of(draft, wanted, int(draft.points.views[ids].sum()))
    observers, sides = np.array(list(views)).T
    keyframes = np.unique(np.concatenate([observers, draft.points.anchor[ids], linked]))
    free = is_free[keyframes] & ~np.isin(keyframes, np.unique(draft.segment, return_index=True)[1])
    if free.all():
        free[0] = False  # One fixed keyframe is needed to hold the world frame.

    matches = joined(list(views.values()))
    counts = [len(view.point) for view in views.values()]
    order, first_observation = _sort_by_point(np.cumsum(wanted)[matches.point] - 1, len(ids))
    xy_rho = draft.points.xy_rho[ids]
    in_image = np.array([len(draft.keyframes[k].matches.point) for k in keyframes])
    problem = Problem(
        T_keyframe_world=draft.T_keyframe_world[keyframes],
        free=free,
        xy_rho=xy_rho,
        anchor=np.searchsorted(keyframes, draft.points.anchor[ids]),
        first_observation=first_observation,
        keyframe=np.searchsorted(keyframes, observers).repeat(counts)[order],
        right=(sides == RIGHT).repeat(counts)[order],
        depth=(sides == DEPTH).repeat(counts)[order],
        ray=matches.ray.take(order, 0),
        weight=matches.weight.take(order, 0),
        T_right_left=draft.T_right_left,
        rho_sigma=max(float(np.percentile(xy_rho[:, 2], _PRIOR_PERCENTILE)), 1e-6),
        # A sample of the observations counts for all of them, which keeps their balance with the other factors.
        importance=1 / (1 + in_image / _INDEPENDENT_MATCHES) / share,
    )
    return problem, keyframes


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
