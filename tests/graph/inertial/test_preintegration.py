"""The IMU's sums and residuals, against the simulator's exact motion and against finite differences."""

import numpy as np
import pytest

from ptam_robot.geometry.poses import exp, invert, log, make_pose, scaled
from ptam_robot.graph.inertial.alignment import align
from ptam_robot.graph.inertial.preintegration import preintegrate, samples_between
from ptam_robot.graph.inertial.steps import InertialSteps
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.draft import Draft
from ptam_robot.map.inertial import ImuErrors, InertialChain
from ptam_robot.map.tables import Snapshot
from ptam_robot.sensors.imu import ImuSensor
from ptam_robot.sensors.mount import upright_pose
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, numeric_jacobian

BIAS = np.array([0.02, -0.03, 0.05, 0.05, -0.08, 0.06])


def true_map(scene, metres_per_unit=1.0, late_s=0.0):
    """Keyframes at the true poses, and their chain of exact samples with a bias."""
    simulator = Simulator(scene, camera=SMALL, imu=True)
    sensor = ImuSensor(simulator.rig)
    for time, *values in simulator.imu(exact=True)[:2500]:
        sensor.add(time + late_s, values)
    samples = sensor.reading(0.0) + np.append(0, BIAS)
    draft = Draft(Snapshot(calibration=Calibration.of(simulator.rig)))
    draft.add_segment(None)
    chain = InertialChain.starting_at(0)
    for frame in range(5, 195, 7):
        pose, time = scaled(invert(simulator.T_world_camera(frame)), 1 / metres_per_unit), simulator.timestamps[frame]
        if keyframe := draft.add_keyframe(time, np.zeros(0), pose, 0):
            chain = chain.extended(keyframe, samples_between(samples, time - 0.35, time, 0.15))
    return draft, chain


def test_the_fit_finds_scale_gravity_biases_and_clock():
    draft, chain = true_map("square", metres_per_unit=2.5, late_s=0.012)
    fit = align(draft, chain, rho=1.0)
    assert fit.scale.metres_per_unit == pytest.approx(2.5, rel=0.005) and fit.scale.sigma < 0.05
    assert fit.chain.gravity_in_world(draft.T_keyframe_world) == pytest.approx([0, 0, -9.81], abs=0.02)
    assert fit.chain.bias[0] == pytest.approx(BIAS, abs=0.02) and fit.misfit < 0.3
    assert fit.chain.errors.time_offset_s == pytest.approx(0.012, abs=0.002)


def test_constant_speed_shows_no_scale():
    assert align(*true_map("straight"), rho=0.5).scale.sigma > 1


def test_the_sums_have_the_derivatives_that_they_state():
    times = np.arange(0, 1, 0.002)
    samples = np.column_stack([times, np.sin(np.outer(times, [1, 2, 3, 4, 5, 6]) + 1) + np.array([0, 0, 0, 0, -9, 2])])
    imu = Simulator("straight", camera=SMALL, imu=True).rig.imu

    def motion(x):
        return preintegrate(samples, 0.2013, 0.7771, x[:6], imu, ImuErrors(x[6], x[7:]))

    def values(x):
        turn = log(make_pose(motion(x).rotation @ motion(at).rotation.T, np.zeros(3)))[3:]
        return np.concatenate([turn, motion(x).velocity, motion(x).position])

    at = np.append(BIAS, np.zeros(4))
    assert motion(at).jacobian == pytest.approx(numeric_jacobian(values, at), abs=0.01)


def test_the_residuals_have_the_derivatives_that_they_state():
    draft, chain = true_map("square")
    steps = InertialSteps.of(draft, align(draft, chain, rho=0.5).chain, np.array([17]))
    poses = draft.T_keyframe_world[steps.rows]

    def residuals(x):
        a, b, velocity_a, velocity_b, bias, shared = x.reshape(6, 6)
        moved = steps.moved(np.array([velocity_a[:3], velocity_b[:3]]), bias, shared)
        return moved.residuals(np.array([exp(a.copy()), exp(b.copy())]) @ poses)[0]

    assert np.abs(residuals(np.zeros(36))).max() < 0.002
    assert steps.jacobians(poses)[0] == pytest.approx(numeric_jacobian(residuals, np.zeros(36)), abs=0.002)


@pytest.mark.parametrize(
    ("start", "end", "covered"),
    [(0.1, 0.9, True), (0.9, 1.6, False), (1.2, 1.2, False), (2.0, 2.02, True), (2.5, 2.5, False), (-0.5, 0.5, False)],
)
def test_samples_with_a_gap_do_not_cover_an_interval(start, end, covered):
    samples = np.outer(np.r_[0:1:0.01, 1.5:2:0.01], np.ones(7))
    assert (len(samples_between(samples, start, end)) > 0) == covered


@pytest.mark.parametrize("down", [(0, 1, 0), (0, 0, 1), (0, 0, -1), (0.3, -0.8, 0.5)])
def test_an_upright_world_has_z_against_gravity(down):
    R = upright_pose(np.array(down, float))[:3, :3]
    assert R.T @ down / np.linalg.norm(down) == pytest.approx([0, 0, -1]) and np.linalg.det(R) == pytest.approx(1)
