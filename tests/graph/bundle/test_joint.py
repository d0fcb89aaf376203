"""The variables that the images themselves depend on: the lens and the shutter."""

import numpy as np
import pytest

from ptam_robot import Camera, Mount, Rig
from ptam_robot.geometry import shutter
from ptam_robot.geometry.lenses import convert_each
from ptam_robot.geometry.shutter import with_calibration, with_motion
from ptam_robot.graph.bundle.blocks import Free
from ptam_robot.graph.bundle.joint import minimise
from ptam_robot.graph.variables import RIG, SHAKE
from ptam_robot.map.calibration import ASPECT, FOCAL, RADIAL, READOUT_TIME, UNKNOWNS, Calibration
from tests.graph.bundle.test_adjustment import graph_of, true_problem

CAMERA = Camera("radtan", (640, 480), (500, 500, 320, 240), (-0.1, 0.02, 0, 0))
GIVEN = Calibration.of(Rig(CAMERA, Mount((0.1, 0.02, 0.4), (2, 10, -3))))


def seen_wrongly(problem, true_lenses, lenses):
    ray, weight = convert_each(true_lenses, lenses, problem.keyframe, problem.ray, problem.weight)
    return problem._replace(ray=ray, weight=weight)


def test_the_lens_and_the_readout_are_found_and_what_is_held_stays():
    rng, error = np.random.default_rng(0), np.zeros(UNKNOWNS)
    error[FOCAL], error[ASPECT], error[RADIAL], error[READOUT_TIME] = 0.04, -0.1, (-0.05, 0.02), 0.025
    lenses = with_motion(np.tile(GIVEN.lens, (8, 1)), rng.normal(0, 0.5, (8, 3)))
    problem = seen_wrongly(true_problem(rng), with_calibration(lenses, GIVEN.moved(error).lens), lenses)
    sigmas = 10.0 * (error != 0).reshape(-1, 6)
    free = {variable: Free(np.array([0]), own) for variable, own in zip(RIG, sigmas, strict=True)}
    graph = graph_of(problem, [], GIVEN, free, lenses)
    adjusted = minimise(graph, 25)
    assert adjusted.values.calibration.offsets == pytest.approx(error, abs=1e-3) and adjusted.cost < 1e-6 * graph.cost
    assert adjusted.values.calibration.rig.camera.intrinsics[2:] == (320, 240)


def test_each_keyframes_shake_is_found():
    rng, still = np.random.default_rng(1), np.tile(GIVEN.lens, (8, 1))
    shakes = rng.normal(0, 0.002, (8, 6))
    problem = seen_wrongly(true_problem(rng), with_motion(still, np.zeros(3), shakes), still)
    graph = graph_of(problem, [], GIVEN, {SHAKE: Free(np.arange(8), np.array(0.1))}, still)
    assert minimise(graph, 15).lenses[:, shutter.SHAKE : shutter.ROLLING] == pytest.approx(shakes, abs=2e-4)
