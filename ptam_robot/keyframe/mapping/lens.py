"""Refine the lens against the whole map.

A calibration that is a few pixels off at the edges changes one camera's scale at every turn, by a tenth in one of
KITTI's right angles. The map's own errors show it.
"""

from dataclasses import replace

import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.lenses import through_lens
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.bundle.adjustment import Solver, whole_problem
from ptam_robot.keyframe.mapping.bundle.problem import Problem, cost
from ptam_robot.map.draft import Draft

_LEAST_KEYFRAMES = 12
_OBSERVATIONS, _PER_KEYFRAME = 12_000, 120  # a sample of the points is enough for two unknowns
_STEP = 0.003  # each of the two unknowns is counted in steps that move the image's corner by this share of its radius
_MOST_STEPS, _SETTLED_STEPS, _ROUNDS = 8.0, 2.0, 3
_PRIOR = 2e-4  # of the cost, for one step squared; it holds what the motion does not show
_LEAST_GAIN = 0.01  # of the cost
_TRIALS = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, -1], [-1, 1.0]])


def refine_lens(draft: Draft, camera: Camera, solver: Solver) -> bool:
    """Its focal length and first distortion coefficient. Adjust the map before, and again if this changed it."""
    if len(draft.keyframes) < _LEAST_KEYFRAMES or any(len(keyframe.right.point) for keyframe in draft.keyframes):
        return False  # a stereo pair holds its scale, and its two lenses were calibrated together
    problem, best = whole_problem(draft, max(_OBSERVATIONS, _PER_KEYFRAME * len(draft.keyframes))), camera
    problem = problem and solver(problem, 2, bool)  # a sample has a least of its own
    for _ in range(_ROUNDS):
        if problem is None or (found := _improved(problem, best, solver)) is None:
            break
        problem, best, steps = found
        if steps < _SETTLED_STEPS:
            break
    if best is not camera:
        draft.change_lens(camera, best)
    return best is not camera


def _improved(problem: Problem, camera: Camera, solver: Solver) -> tuple[Problem, Camera, float] | None:
    """The adjusted cost is close to quadratic in the two unknowns, so a few trials find its least."""
    lenses, (a, b) = _Neighbours(camera), _TRIALS.T
    costs = np.array([cost(solver(_seen_through(problem, camera, lenses.at(steps)), 2, bool)) for steps in _TRIALS])
    if not (np.isfinite(costs).all() and costs[0] > 0):
        return None
    _, *slope, aa, ab, bb = np.linalg.lstsq(np.column_stack([a**0, a, b, a * a, a * b, b * b]), costs / costs[0])[0]
    curvature = np.array([[2 * aa, ab], [ab, 2 * bb]]) + 2 * _PRIOR * np.eye(2)
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    steps = -np.linalg.solve(curvature, slope)
    steps /= max(1.0, np.abs(steps).max() / _MOST_STEPS)
    if -steps @ slope / 2 < _LEAST_GAIN:
        return None
    adjusted = solver(_seen_through(problem, camera, lenses.at(steps)), 3, bool)
    return (adjusted, lenses.at(steps), np.abs(steps).max()) if cost(adjusted) < (1 - _LEAST_GAIN) * costs[0] else None


class _Neighbours:
    """The lenses near a camera's."""

    def __init__(self, camera: Camera) -> None:
        self._camera = replace(camera, model="radtan", distortion=(0.0,) * 4) if camera.model == "pinhole" else camera
        centre, nudge = (
            np.array(camera.intrinsics[2:]),
            1e-4 / (camera.intrinsics[0] ** 2 if camera.model == "davison" else 1),
        )
        bearings = camera.unproject(centre * np.linspace(0.1, 0.9, 9)[:, None])
        corner = bearings[np.isfinite(bearings[:, 0]).argmax()]
        radii = [np.linalg.norm(self._changed(0.0, k).project(corner) - centre) for k in (0.0, nudge)]
        change = abs(radii[1] / radii[0] - 1)
        self._unit = nudge * _STEP / change if change > 1e-7 else 0.0
        self._unit *= np.sign(radii[1] - radii[0]) if self._unit else 0

    def at(self, steps: Array) -> Camera:
        return self._changed(_STEP * steps[0], self._unit * steps[1])

    def _changed(self, focal: float, bend: float) -> Camera:
        (fx, fy, cx, cy), (first, *rest) = self._camera.intrinsics, self._camera.distortion
        return replace(
            self._camera, intrinsics=(fx * (1 + focal), fy * (1 + focal), cx, cy), distortion=(first + bend, *rest)
        )


def _seen_through(problem: Problem, old: Camera, new: Camera) -> Problem:
    ray, weight = through_lens(lens_of(old), lens_of(new), problem.ray, problem.weight)
    return problem._replace(
        ray=ray, weight=weight, xy_rho=through_lens(lens_of(old), lens_of(new), problem.xy_rho, weight[:0])[0]
    )
