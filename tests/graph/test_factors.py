"""What every type of factor must pass. A new type fails here until it has an example."""

import importlib
import inspect
import pkgutil
from dataclasses import replace

import numpy as np
import pytest

import ptam_robot.graph.factors
import ptam_robot.measure.sources
from ptam_robot import Mount, Rig
from ptam_robot.geometry.poses import exp, invert
from ptam_robot.graph.factors.base import Factors
from ptam_robot.graph.factors.distances import Distances, FloorBaselines
from ptam_robot.graph.factors.focal_lengths import FocalLengths
from ptam_robot.graph.factors.habits import FlatSteps, NoSideSlip
from ptam_robot.graph.factors.inertial import BiasWalks, ImuSteps
from ptam_robot.graph.factors.relative import HeldPoses, RelativePoses
from ptam_robot.graph.factors.resting import Rests
from ptam_robot.graph.factors.steps import CameraSteps, RobotSteps
from ptam_robot.graph.factors.walls import WALL, SquareWalls, WallSightings
from ptam_robot.graph.freezing import as_constraints
from ptam_robot.graph.gate import contradicts_map
from ptam_robot.graph.inertial.alignment import align
from ptam_robot.graph.inertial.steps import InertialSteps
from ptam_robot.graph.losses import GAUSSIAN, HUBER, Cauchy
from ptam_robot.graph.variables import Values
from ptam_robot.map.calibration import UNKNOWNS, WHEEL_SCALE, Calibration
from ptam_robot.measure.sources.floor import FLOOR_GAINS, FloorSteps
from ptam_robot.measure.sources.odometry import Turns, WheelSteps
from tests.graph.inertial.test_preintegration import true_map
from tests.measure.gnss import PositionFixes
from tests.support import SMALL, numeric_jacobian

GIVEN = Calibration.of(Rig(SMALL, Mount((0.1, 0.02, 0.4), (2, 10, -3))))
STEP = exp(np.array([0.3, 0.05, 0.01, 0.02, -0.01, 0.4]))
SIGMAS = np.array([0.01, 0.02, 0.03, 0.01, 0.02, 0.03])


def all_types():
    for package in (ptam_robot.graph.factors, ptam_robot.measure.sources):
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    found, parents = [], [Factors]
    while parents:
        parents = [kind for parent in parents for kind in parent.__subclasses__()]
        found += [kind for kind in parents if not inspect.isabstract(kind)]
    return sorted(found, key=lambda kind: kind.__name__)


def poses_of(T_a_b):
    """Two keyframes, somewhere in the world, between which the robot has made this step."""
    first = exp(np.array([2, 1, 0.1, 0.02, 0.01, 1.0]))
    return invert(np.array([first, first @ T_a_b]) @ GIVEN.floor.T_robot_camera)


def example(kind):
    """A factor, and estimates at which its residuals are far from zero and the rig is no longer the given one."""
    rng = np.random.default_rng(0)
    if kind in (ImuSteps, BiasWalks):
        draft, chain = true_map("square")
        steps = InertialSteps.of(draft, align(draft, chain, rho=0.5).chain, np.array([17]))
        a, b = chain.keyframes[steps.rows]
        factor = ImuSteps.single(a, b, 0, steps.weights()[0]) if kind is ImuSteps else BiasWalks.single(0, SIGMAS)
        return factor, replace(Values.of(draft), inertial=steps)
    vectors = {variable.name: rng.normal(0, 0.02, (2, 6)) for variable in (WALL, FLOOR_GAINS)}
    poses, plane = poses_of(STEP @ exp(rng.normal(0, 0.05, 6))), exp(np.array([0.3, -1, 0.1, 0.02, -0.01, 0.7]))
    values = Values(poses, GIVEN.moved(rng.normal(0, 0.02, UNKNOWNS)), plane[None], vectors)
    relative, heading = (0, 1, STEP, rng.normal(0, 50, (6, 6))), np.outer(np.eye(6)[5], [0, 0, 0, 30, 200, 50])
    rows = {
        RelativePoses: (0, 1, poses[0] @ invert(poses[1]) @ exp(SIGMAS), relative[3]),
        HeldPoses: relative,
        CameraSteps: relative,
        Distances: (0, 1, 0.25, 0.02),
        FloorBaselines: (0, 1, 0.7, 0.02, 240.0),
        Rests: (1, 0),
        WallSightings: (0, 1, STEP, heading, 1),
        SquareWalls: (1, 0.01),
        FocalLengths: (0.03, 0.01),
        PositionFixes: (1, [1.0, 2.0, 0.3]),
    }
    if kind is FloorSteps:
        return kind.measured(0, 1, STEP, SIGMAS, 0.4, 0.4, np.array([4.0, 5.7]), 0.4), values
    if kind in (RobotSteps, FlatSteps, NoSideSlip, WheelSteps, Turns):
        return kind.measured(0, 1, STEP, SIGMAS, 0.9), values
    return kind.single(*rows[kind]), values


every_type = pytest.mark.parametrize("kind", all_types(), ids=lambda kind: kind.__name__)


@every_type
def test_its_jacobians_are_the_derivatives_of_its_residuals(kind):
    factor, values = example(kind)
    jacobians = factor.linearise(values).jacobians
    largest = max(np.abs(jacobian).max() for jacobian in jacobians)
    for (variable, ids), stated in zip(factor.keys, jacobians, strict=True):

        def residuals(step, variable=variable, ids=ids):
            return factor.linearise(values.moved({variable: (ids, step[None])})).residuals[0]

        # The IMU's are exact only where its residuals are zero.
        tolerance = (2e-3 if kind is ImuSteps else 1e-6) * largest
        assert stated[0] == pytest.approx(numeric_jacobian(residuals, np.zeros(6)), abs=tolerance), variable.name


@every_type
def test_a_table_gives_each_row_what_it_gives_alone(kind):
    factor, values = example(kind)
    table = factor.joined(factor).joined(factor).rows(np.array([True, False, True]))
    assert len(table) == 2 and table.keyframes().tolist() == 2 * factor.keyframes().tolist()
    if kind is not ImuSteps:
        np.testing.assert_allclose(table.linearise(values).residuals[1:], factor.linearise(values).residuals)


@pytest.mark.parametrize("kind", [RelativePoses, FloorBaselines, WheelSteps, FloorSteps, WallSightings])
def test_a_frozen_factor_pulls_on_its_keyframes_as_it_did(kind):
    factor, values = example(kind)
    frozen = RelativePoses(*as_constraints([factor], values))
    before, after = (table.linearise(values) for table in (factor, frozen))
    assert np.linalg.norm(after.residuals) == pytest.approx(np.linalg.norm(before.residuals))
    for key in (0, 1):
        gradient, frozen_gradient = (own.residuals[0] @ own.jacobians[key][0] for own in (before, after))
        assert frozen_gradient == pytest.approx(gradient, abs=0.05 * np.abs(gradient).max())


@pytest.mark.parametrize(
    ("sensed_m", "wheel_scale", "is_fault"), [(0.21, 1, False), (0.6, 1, True), (0.32, 1, True), (0.32, 1.6, False)]
)
def test_the_gate_shuts_out_a_slip_but_not_what_would_correct_the_wheels_scale(sensed_m, wheel_scale, is_fault):
    calibration = GIVEN.moved(np.log(wheel_scale) * np.eye(UNKNOWNS)[WHEEL_SCALE])
    sensed, seen = (exp(np.array([metres, 0, 0, 0, 0, 0])) for metres in (sensed_m, 0.2))
    factor = WheelSteps.measured(0, 1, sensed, SIGMAS / 2, wheel_scale)
    assert contradicts_map(factor, Values(poses_of(seen), calibration)) == is_fault


@pytest.mark.parametrize("loss", [GAUSSIAN, HUBER, Cauchy(2.0)])
def test_the_weights_of_a_loss_are_the_slope_of_its_cost(loss):
    errors = np.array([0.1, 1.0, 3.0, 20.0])
    assert numeric_jacobian(loss.costs, errors).diagonal() == pytest.approx(2 * errors * loss.weights(errors))
