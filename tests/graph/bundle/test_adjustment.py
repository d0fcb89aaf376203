import numpy as np
import pytest

from ptam_robot import Mount, Rig
from ptam_robot.geometry.poses import exp, invert, scaled
from ptam_robot.geometry.shutter import LENS_LENGTH
from ptam_robot.geometry.two_view import transfer
from ptam_robot.graph.bundle import joint
from ptam_robot.graph.bundle.problem import Problem, image_cost, never_interrupt
from ptam_robot.graph.factors.distances import Distances
from ptam_robot.graph.variables import Values
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.sources.base import FramePair
from ptam_robot.measure.sources.habits import HabitSource
from tests.support import SMALL, needs_g2o


def graph_of(problem, factors=(), calibration=None, free=None, lenses=None):
    count = len(problem.free)
    lenses = np.zeros((count, LENS_LENGTH)) if lenses is None else lenses
    values = Values(problem.T_keyframe_world, calibration)
    return joint.Graph.of(problem, np.arange(count), factors, values, free or {}, lenses)


def adjust(problem, iterations, factors=(), interrupted=never_interrupt):
    return joint.minimise(graph_of(problem, factors), iterations, interrupted).problem


def adjust_by_g2o(problem, iterations, factors=()):
    needs_g2o()
    from ptam_robot.graph.bundle.g2o_solver import minimise

    return minimise(graph_of(problem, factors), iterations).problem


def lengths(problem):
    """Three distances, which give one camera its scale."""
    a, poses = np.array([0, 3, 6]), problem.T_keyframe_world
    length = np.linalg.norm((poses[a] @ invert(poses[a + 1]))[:, :3, 3], axis=1)
    return [] if problem.right.any() else [Distances(a, a + 1, length, np.full(3, 0.01))]


SOLVERS = pytest.mark.parametrize("solver", [adjust, adjust_by_g2o], ids=["compiled", "g2o"])


def true_problem(rng, keyframes=8, points=400, stereo=False):
    poses = np.array(
        [exp(np.array([0.08, 0, -0.1, 0, 0.02, 0]) * k + rng.normal(0, 0.01, 6)) for k in range(keyframes)]
    )
    poses = poses @ exp(np.array([3, -2, 1, 0.3, 1, -0.5]))
    xy_rho, anchor = (rng.uniform([-0.5, -0.4, 0.01], [0.5, 0.4, 0.5], (points, 3)), rng.integers(0, keyframes, points))
    sides = [np.eye(4), exp(np.array([-0.12, 0.01, 0, 0.02, -0.05, 0.03]))]
    pairs = [
        (p, k, s) for p in range(points) for k in range(keyframes) for s in range(1 + stereo) if abs(k - anchor[p]) <= 2
    ]
    point, keyframe, side = np.array(pairs).T.copy()
    rays = np.vstack(
        [transfer(xy_rho[[p], :2], xy_rho[[p], 2], sides[s] @ poses[k] @ invert(poses[anchor[p]])) for p, k, s in pairs]
    )
    weight = 1500 * (np.eye(2) + rng.normal(0, 0.15, (len(pairs), 2, 2)))
    first = np.searchsorted(point, np.arange(points + 1))
    return Problem(
        poses,
        np.arange(keyframes) > 0,
        xy_rho,
        anchor,
        first,
        keyframe,
        side > 0,
        side < 0,
        rays,
        weight,
        sides[1],
        0.5,
        rng.uniform(0.5, 1, keyframes),
    )


def disturbed(problem, rng, scale=1.0):
    first = problem.T_keyframe_world[0]
    poses = scaled(problem.T_keyframe_world @ invert(first), scale) @ first
    poses[1:] = [exp(rng.normal(0, 0.002, 6)) @ pose for pose in poses[1:]]
    return problem._replace(
        T_keyframe_world=poses, xy_rho=problem.xy_rho * [1, 1, 1 / scale] + rng.normal(0, 0.002, problem.xy_rho.shape)
    )


@SOLVERS
@pytest.mark.parametrize("stereo", [False, True])
def test_it_finds_the_true_geometry_with_the_scale_from_constraints_or_stereo(solver, stereo):
    rng = np.random.default_rng(0)
    truth = true_problem(rng, stereo=stereo)
    # g2o takes the distances as they are linearised at its start, so it starts once more.
    adjusted = solver(solver(disturbed(truth, rng, scale=1.1), 40, lengths(truth)), 10, lengths(truth))
    np.testing.assert_allclose(adjusted.T_keyframe_world, truth.T_keyframe_world, atol=1e-4)
    np.testing.assert_allclose(adjusted.xy_rho, truth.xy_rho, atol=2e-3)


@SOLVERS
def test_without_parallax_it_finds_the_directions_and_keeps_the_depths(solver):
    rng = np.random.default_rng(0)
    truth = true_problem(rng)
    poses, points = np.array([exp(rng.normal(0, 1e-6, 6)) for _ in truth.free]), truth.observed_points()
    start = truth._replace(
        T_keyframe_world=poses,
        free=np.zeros_like(truth.free),
        xy_rho=truth.xy_rho + np.array([0.002, -0.002, 0]),
        ray=truth.xy_rho[points, :2] + rng.normal(0, 1 / 1500, truth.ray.shape),
    )
    adjusted = solver(start, 10)
    np.testing.assert_allclose(adjusted.xy_rho[:, :2], truth.xy_rho[:, :2], atol=1.5e-3)
    np.testing.assert_allclose(adjusted.xy_rho[:, 2], truth.xy_rho[:, 2], atol=0.05)


@pytest.mark.parametrize("fixed", [[0], [0, 1, 5]])
def test_the_solvers_agree_with_noise_and_outliers(fixed):
    rng = np.random.default_rng(1)
    problem = true_problem(rng)
    problem.ray[:] += rng.normal(0, 1 / 1500, problem.ray.shape)
    problem.ray[::40] += 0.01
    problem, factors = disturbed(problem, rng), lengths(problem)
    problem.free[fixed] = False
    ours, theirs = adjust(problem, 60, factors), adjust_by_g2o(problem, 60, factors)
    assert image_cost(ours) == pytest.approx(image_cost(theirs), rel=2e-3) and image_cost(ours) < 0.7 * image_cost(
        problem
    )
    np.testing.assert_allclose(ours.T_keyframe_world, theirs.T_keyframe_world, atol=2e-3)
    np.testing.assert_array_equal(ours.T_keyframe_world[fixed], problem.T_keyframe_world[fixed])


@pytest.mark.parametrize("stereo", [False, True])
def test_an_exact_jacobian_converges_in_a_few_steps(stereo):
    rng = np.random.default_rng(2)
    start = disturbed(true_problem(rng, stereo=stereo), rng)
    assert image_cost(adjust(start, 7)) < 1e-7 * image_cost(start)


def test_measured_depths_give_the_scale_and_have_an_exact_jacobian():
    rng = np.random.default_rng(2)
    truth = true_problem(rng, stereo=True)
    points, depth = truth.observed_points(), truth.right
    xy_rho = truth.xy_rho[points]
    to_z = (truth.T_keyframe_world[truth.keyframe] @ invert(truth.T_keyframe_world[truth.anchor[points]]))[:, 2]
    truth.ray[depth, 0] = (xy_rho[:, 2] / (to_z * np.insert(xy_rho, 2, 1, axis=1)).sum(axis=1))[depth]
    truth.weight[depth] = [[400, 0], [0, 0]]
    truth = truth._replace(right=np.zeros_like(depth), depth=depth)
    start = disturbed(truth, rng, scale=1.1)
    adjusted = adjust(start, 8)
    assert image_cost(adjusted) < 1e-7 * image_cost(start)
    np.testing.assert_allclose(adjusted.T_keyframe_world, truth.T_keyframe_world, atol=1e-4)


def test_an_interruption_keeps_the_progress():
    rng = np.random.default_rng(2)
    start = disturbed(true_problem(rng), rng)
    assert image_cost(adjust(start, 7)) < image_cost(adjust(start, 7, interrupted=lambda: True)) < image_cost(start)


def test_the_habits_give_way_to_what_the_images_show():
    """This path climbs, rolls and slides by degrees at each keyframe, as the mount would have it."""
    truth = true_problem(np.random.default_rng(4), stereo=True)
    poses, calibration = truth.T_keyframe_world, Calibration.of(Rig(SMALL, Mount((0, 0, 0.4), (0, 10, 0))))
    pairs = (
        FramePair(k, k + 1, None, None, poses[k] @ invert(poses[k + 1]), True, True, calibration) for k in range(7)
    )
    pressed = graph_of(truth, [factor for pair in pairs for factor in HabitSource().measure(pair)], calibration)
    assert pressed.cost > 10
    np.testing.assert_allclose(joint.minimise(pressed, 10).problem.T_keyframe_world, poses, atol=1e-3)
