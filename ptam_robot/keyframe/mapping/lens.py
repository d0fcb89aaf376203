"""Refine the focal length and the first distortion coefficient against the whole map.

A calibration that is a few pixels off at the edges changes a single camera's scale at every turn, by a tenth in one of
KITTI's right angles. Such a calibration also raises the cost of the adjusted map, so the lens of least cost is sought.
"""

from dataclasses import replace

import numpy as np

from ptam_robot.geometry.camera import Camera, lens_of
from ptam_robot.geometry.lenses import convert_rays
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.bundle.adjustment import Solver, whole_problem
from ptam_robot.keyframe.mapping.bundle.problem import Problem, cost, never_interrupt
from ptam_robot.map.draft import Draft

# A smaller map shows too little motion to tell an error of the lens from an error of the poses.
_MIN_KEYFRAMES = 12
# A sample of the points is enough for two unknowns, and saves time. The sample grows with a large map, so that every
# keyframe stays constrained.
_MIN_SAMPLE_OBSERVATIONS = 12_000
_OBSERVATIONS_PER_KEYFRAME = 120
# Both unknowns are counted in steps that move the image's corner by this share of its distance from the principal
# point, which makes them comparable.
_STEP_SHARE = 0.003
# These lenses, in steps of (focal length, distortion), determine the quadratic model. The first is the current lens.
_TRIAL_STEPS = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, -1], [-1, 1.0]])
# The model holds only near its trials, so one round changes an unknown by at most this.
_MAX_STEPS = 8.0
# The refinement ends after a change smaller than this, or after this many rounds, each of which is costly.
_CONVERGED_STEPS = 2.0
_MAX_ROUNDS = 3
# A prior adds this share of the cost for each step squared. It holds what the camera's motion leaves unobservable.
_PRIOR_COST_SHARE = 2e-4
# A new lens must lower the cost by this share, so that a good calibration is not changed to fit noise.
_MIN_GAIN_SHARE = 0.01
# Every adjustment begins near its optimum, so a few iterations do. The proposed lens is further off than a trial.
_TRIAL_ITERATIONS = 2
_PROPOSAL_ITERATIONS = 3
# The effect of the distortion coefficient on the image's corner is measured by a finite difference of this size.
_DISTORTION_DIFFERENCE = 1e-4


def refine_lens(draft: Draft, camera: Camera, solver: Solver) -> bool:
    """Refine the lens of `camera`, and convert the map's rays to it if it fits better. Return whether it did.

    Adjust the whole map before calling this, and again afterwards if the lens has changed.
    """
    if len(draft.keyframes) < _MIN_KEYFRAMES:
        return False
    if any(len(keyframe.right.point) for keyframe in draft.keyframes):
        return False  # A stereo pair holds its scale, and its two lenses were calibrated together.
    problem = whole_problem(draft, max(_MIN_SAMPLE_OBSERVATIONS, _OBSERVATIONS_PER_KEYFRAME * len(draft.keyframes)))
    if problem is None:
        return False
    # The sample's optimum differs from the whole map's. Reach it first, so that the trials measure only the lens.
    problem = solver(problem, _TRIAL_ITERATIONS, never_interrupt)
    best = camera
    for _ in range(_MAX_ROUNDS):
        if (improved := _improve_lens(problem, best, solver)) is None:
            break
        problem, best, steps = improved
        if steps < _CONVERGED_STEPS:
            break
    if best is not camera:
        draft.change_lens(camera, best)
    return best is not camera


def _improve_lens(problem: Problem, camera: Camera, solver: Solver) -> tuple[Problem, Camera, float] | None:
    """Return the problem adjusted for a better lens, that lens, and its largest change in steps, or else None.

    The adjusted cost is nearly quadratic in the two unknowns, so a few trials locate its minimum.
    """
    lenses = _NearbyLenses(camera)

    def adjusted_for(steps: Array, iterations: int) -> Problem:
        return solver(_with_lens(problem, camera, lenses.at(steps)), iterations, never_interrupt)

    costs = np.array([cost(adjusted_for(steps, _TRIAL_ITERATIONS)) for steps in _TRIAL_STEPS])
    if not (np.isfinite(costs).all() and costs[0] > 0):
        return None
    a, b = _TRIAL_STEPS.T
    _, *slope, aa, ab, bb = np.linalg.lstsq(np.column_stack([a**0, a, b, a * a, a * b, b * b]), costs / costs[0])[0]
    curvature = np.array([[2 * aa, ab], [ab, 2 * bb]]) + 2 * _PRIOR_COST_SHARE * np.eye(2)
    if np.linalg.eigvalsh(curvature)[0] <= 0:
        return None
    steps = -np.linalg.solve(curvature, slope)
    steps /= max(1.0, np.abs(steps).max() / _MAX_STEPS)
    predicted_gain = -steps @ slope / 2
    if predicted_gain < _MIN_GAIN_SHARE:
        return None
    adjusted = adjusted_for(steps, _PROPOSAL_ITERATIONS)
    if cost(adjusted) < (1 - _MIN_GAIN_SHARE) * costs[0]:
        return adjusted, lenses.at(steps), np.abs(steps).max()
    return None


class _NearbyLenses:
    """The lenses that differ from a camera's by some steps of focal length and of the first distortion coefficient."""

    def __init__(self, camera: Camera) -> None:
        self._camera = replace(camera, model="radtan", distortion=(0.0,) * 4) if camera.model == "pinhole" else camera
        centre = np.array(camera.intrinsics[2:])
        # The coefficient of Davison's model applies to a radius in pixels, and the others' to one in focal lengths.
        difference = _DISTORTION_DIFFERENCE / (camera.intrinsics[0] ** 2 if camera.model == "davison" else 1)
        # A wide lens may have no ray at the very corner, so take the outermost pixel on the diagonal that has one.
        bearings = camera.unproject(centre * np.linspace(0.1, 0.9, 9)[:, None])
        corner = bearings[np.isfinite(bearings[:, 0]).argmax()]
        radii = [np.linalg.norm(self._changed(0.0, k).project(corner) - centre) for k in (0.0, difference)]
        change = abs(radii[1] / radii[0] - 1)
        self._distortion_step = 0.0
        if change > 1e-7:
            self._distortion_step = difference * _STEP_SHARE / change * np.sign(radii[1] - radii[0])

    def at(self, steps: Array) -> Camera:
        """Return the camera at these steps of (focal length, distortion). Positive steps move the corner outwards."""
        return self._changed(_STEP_SHARE * steps[0], self._distortion_step * steps[1])

    def _changed(self, focal_share: float, distortion_change: float) -> Camera:
        fx, fy, cx, cy = self._camera.intrinsics
        first, *rest = self._camera.distortion
        return replace(
            self._camera,
            intrinsics=(fx * (1 + focal_share), fy * (1 + focal_share), cx, cy),
            distortion=(first + distortion_change, *rest),
        )


def _with_lens(problem: Problem, old: Camera, new: Camera) -> Problem:
    """Return the problem with its rays converted from the `old` lens to the `new`, so that their pixels stay put."""
    ray, weight = convert_rays(lens_of(old), lens_of(new), problem.ray, problem.weight)
    return problem._replace(
        ray=ray, weight=weight, xy_rho=convert_rays(lens_of(old), lens_of(new), problem.xy_rho, weight[:0])[0]
    )
