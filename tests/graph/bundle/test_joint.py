"""The adjustment's further unknowns: the lens, the shutter, the mount, the wheels' scale and the floor."""

from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import Camera, Mount, Rig
from ptam_robot.geometry.lenses import convert_each
from ptam_robot.geometry.poses import exp, invert
from ptam_robot.geometry.shutter import ROLLING, SHAKE, with_calibration, with_motion
from ptam_robot.graph.bundle.joint import JointProblem, minimise
from ptam_robot.graph.bundle.problem import constraint_terms
from ptam_robot.graph.bundle.robot_terms import motion_terms, rest_residuals, rest_terms
from ptam_robot.map.calibration import Calibration
from ptam_robot.measure.constraints.odometry import measure_keyframe_motion
from ptam_robot.sensors.dead_reckoning import Motion
from tests.graph.bundle.test_adjustment import true_problem
from tests.support import numeric_jacobian

CAMERA = Camera("radtan", (640, 480), (500, 500, 320, 240), (-0.1, 0.02, 0, 0))
GIVEN = Calibration.of(Rig(CAMERA, Mount((0.1, 0.02, 0.4), (2, 10, -3))))


def mount_step(x):
    return GIVEN.moved(np.array([*np.zeros(6), *x, 0, 0]))


def seen_wrongly(problem, true_lenses, lenses):
    ray, weight = convert_each(true_lenses, lenses, problem.keyframe, problem.ray, problem.weight)
    return problem._replace(ray=ray, weight=weight)


def test_the_lens_and_the_readout_are_found_and_what_is_held_stays():
    rng, error = np.random.default_rng(0), np.array([0.04, 0, 0, -0.05, 0.02, 0.025, *np.zeros(6)])
    lenses = with_motion(np.tile(GIVEN.lens, (8, 1)), rng.normal(0, 0.5, (8, 3)))
    problem = seen_wrongly(true_problem(rng), with_calibration(lenses, GIVEN.moved(error).lens), lenses)
    joint = JointProblem(problem, GIVEN, 10.0 * (error != 0), lenses, np.full(8, -1))
    adjusted = minimise(joint, 25)
    assert adjusted.calibration.offsets == pytest.approx(error, abs=1e-3) and adjusted.cost < 1e-6 * joint.cost
    assert adjusted.calibration.rig.camera.intrinsics[2:] == (320, 240)


def test_each_keyframes_shake_is_found():
    rng, still = np.random.default_rng(1), np.tile(GIVEN.lens, (8, 1))
    shakes = rng.normal(0, 0.002, (8, 6))
    problem = seen_wrongly(true_problem(rng), with_motion(still, np.zeros(3), shakes), still)
    joint = JointProblem(problem, replace(GIVEN, shake_sigma=0.1), lenses=still, plane=np.full(8, -1), free_planes=True)
    assert minimise(joint, 15).lenses[:, SHAKE:ROLLING] == pytest.approx(shakes, abs=2e-4)


def test_a_motion_follows_the_mount_and_the_wheels_as_its_jacobian_says():
    problem, T_robot_camera = true_problem(np.random.default_rng(2), points=5), GIVEN.floor.T_robot_camera
    seen = problem.T_keyframe_world[2] @ invert(problem.T_keyframe_world[3])
    sensed = exp(np.array([0.002, 0, 0, 0, 0, 0])) @ T_robot_camera @ seen @ invert(T_robot_camera)
    for has_wheels in (True, False):
        motion = Motion(sensed, 0.12, 0.001, has_wheels, has_wheels, False)
        constraints = measure_keyframe_motion(seen, motion, T_robot_camera, False).between(2, 3)

        def residuals(x, constraints=constraints):
            return constraint_terms(problem._replace(constraints=constraints.recalibrated(GIVEN, mount_step(x))))[0][0]

        J = motion_terms(problem._replace(constraints=constraints), 9, GIVEN.height_share).jacobians[0, :, 12:16]
        assert pytest.approx(numeric_jacobian(residuals, np.zeros(4)), abs=0.02 * np.abs(J).max()) == J


def test_the_jacobians_of_resting_on_the_floor():
    plane = exp(np.array([0.3, -1, 0.1, 0.02, -0.01, 0.7]))
    pose = exp(np.full(6, 0.01)) @ invert(GIVEN.floor.T_robot_camera) @ exp(np.array([2, 1, 0, 0, 0, 1.0])) @ plane

    def residuals(x):
        return rest_residuals((exp(x[:6]) @ pose)[None], exp(x[6:12]) @ plane, mount_step(x[12:]).floor)[0]

    J = rest_terms(pose[None], plane[None], GIVEN.floor, np.zeros((1, 3), int), GIVEN.height_share).jacobians
    assert J[0, :3, :16] == pytest.approx(numeric_jacobian(residuals, np.zeros(16)), abs=1e-3)
