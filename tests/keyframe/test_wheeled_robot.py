"""Turns on the spot, wheels and gyro, in the simulator."""

from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import Camera, State, Stereo
from ptam_robot.simulation.drive import Leg, spin, straight
from ptam_robot.simulation.scenes import SCENES
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, frames_of, run_slam, scored

STOP = Leg(0.8, 0, 0)


def simulate(route, **options):
    return Simulator(SCENES["square"](np.random.default_rng(1))._replace(route=route), 1, camera=SMALL, **options)


@pytest.fixture(scope="module")
def corner():
    """Ahead until 3.6 s, a turn from 4.5 to 7 s, and ahead again."""
    simulator = simulate([straight(1.5), STOP, spin(90), STOP, straight(1.5)])
    return simulator, frames_of(simulator)


def darkened(frames, start_s, end_s):
    return [(image * (not start_s <= time < end_s), time) for image, time in frames]


def test_a_robot_that_first_turns_on_the_spot_is_tracked_and_gains_metres():
    simulator = simulate([spin(150), STOP, straight(1.0)])
    result = run_slam(simulator.rig, frames_of(simulator))
    assert set(result.states[15:]) == {State.TRACKING} and result.slam.scale_source == "floor"
    assert scored(simulator, result).coverage == 1 and scored(simulator, result).ate_se3 < 0.01
    assert scored(simulator, result).rot_deg < 0.3


def test_the_lever_arm_carries_the_scale_across_a_turn_without_the_floor(corner):
    simulator, frames = corner
    result = scored(simulator, run_slam(simulator.rig, frames, settings={"mapping.floor_scale": False}))
    assert result.coverage == 1 and result.ate_sim3 < 0.03


def test_the_turn_gain_and_the_gyros_bias_are_learnt(corner):
    simulator, frames = corner
    odometry, gyro = simulator.odometry(), simulator.gyro()
    yaw = odometry[:, 3] * (1.1 * np.pi / 2 / odometry[-1, 3])
    travel = np.append(0, np.linalg.norm(np.diff(odometry[:, 1:3], axis=0), axis=1))
    odometry[:, 1:] = np.column_stack([np.cumsum(travel * np.cos(yaw)), np.cumsum(travel * np.sin(yaw)), yaw])
    true_bias = gyro[:20, 1:].mean(axis=0) + np.array([0.01, -0.01, 0.02])
    gyro[:, 1:] += [0.01, -0.01, 0.02]
    result = run_slam(simulator.rig, frames, odometry, gyro)
    assert result.slam.refined_rig().odometry_turn_gain == pytest.approx(1 / 1.1, abs=0.015)
    np.testing.assert_allclose(result.system.odometer.gyro.errors.x, true_bias, atol=0.002)


@pytest.mark.parametrize("fault", ["slip", "jump", "gap", "stuck", "feet"])
def test_faulty_wheels_do_not_bend_the_map(corner, fault, caplog):
    simulator, frames = corner
    odometry = simulator.odometry()
    if fault == "slip":
        odometry[:, 1] += 0.5 * np.clip(odometry[:, 0] - 2, 0, 1)
    elif fault == "jump":
        odometry[25:, 1:3] += [3, -2]
    elif fault == "gap":
        odometry = np.delete(odometry, range(20, 60), 0)
    elif fault == "stuck":
        odometry[25:, 1:] = odometry[25, 1:]
    else:
        odometry[:, 1:3] *= 3.28
    result = run_slam(simulator.rig, frames, odometry)
    assert scored(simulator, result).coverage == 1 and scored(simulator, result).ate_se3 < 0.01
    assert fault != "feet" or "their radius or units are wrong" in caplog.text


@pytest.mark.parametrize(("dark_s", "gyro"), [((2.5, 8.5), True), ((2.5, 8.5), False), ((0, 2), False)])
def test_it_coasts_through_darkness_and_maps_on_in_the_same_world(corner, dark_s, gyro):
    simulator, frames = corner
    result = run_slam(simulator.rig, darkened(frames, *dark_s), simulator.odometry(), simulator.gyro() if gyro else ())
    dark = [e for e in result.estimates if dark_s[0] <= e.timestamp < dark_s[1]]
    assert {e.state for e in dark} == {State.COASTING}
    assert result.states[-1] == State.TRACKING and len(result.slam.segments()) == 1
    assert scored(simulator, result).coverage == 1
    np.testing.assert_allclose(
        result.trajectory.T_world_camera[-1], simulator.T_world_camera(2 * len(frames) - 2), atol=0.08
    )
    if dark_s[0]:
        error = dark[-1].T_world_camera[:3, 3] - simulator.T_world_camera(round(20 * dark[-1].timestamp))[:3, 3]
        assert error @ np.linalg.solve(dark[-1].covariance[:3, :3], error) < 12
        # The map's own drift was there before the darkness, so it is what the darkness adds that must keep growing.
        before = result.estimates[result.estimates.index(dark[0]) - 1]
        first, last = (np.trace(estimate.covariance - before.covariance) for estimate in (dark[0], dark[-1]))
        assert last > 10 * first > 0


def test_a_gyro_alone_guides_the_search_but_never_coasts(corner):
    simulator, frames = corner
    result = run_slam(simulator.rig, darkened(frames, 5.0, 5.8), gyro=simulator.gyro())
    assert result.states.count(State.LOST) == 8 and State.COASTING not in result.states
    assert len(result.slam.segments()) == 1 and scored(simulator, result).ate_se3 < 0.02


def test_wheels_give_metres_where_no_floor_shows(corner):
    simulator, frames = corner
    mask = np.full((240, 320), 255, np.uint8)
    mask[105:] = 0
    result = run_slam(replace(simulator.rig, camera=replace(SMALL, mask=mask)), frames[:40], simulator.odometry())
    assert result.slam.scale_source == "odometry" and scored(simulator, result).scale == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("sensors", [False, True])
def test_no_drift_while_standing_as_someone_walks_past(sensors):
    scene = SCENES["square"](np.random.default_rng(1))
    walk = np.array([(3, 2, -1.5), (7, 2, 1.5), (8, 1.6, 1.2), (12, 1.6, -1.2)])
    simulator = Simulator(scene._replace(route=[straight(1), Leg(10, 0, 0)], walk=walk), 1, camera=SMALL)
    result = run_slam(
        simulator.rig, frames_of(simulator), *((simulator.odometry(), simulator.gyro()) if sensors else ())
    )
    standing = [e for e in result.estimates if e.timestamp > 3.2]
    positions = np.array([e.T_world_camera[:3, 3] for e in standing if e.T_world_camera is not None])
    assert len(positions) >= (1 if sensors else 0.8) * len(standing) and not any(e.keyframe for e in standing)
    assert np.abs(positions - positions[0]).max() < 0.02 and np.abs(positions[-1] - positions[0]).max() < 0.002


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
@pytest.mark.parametrize("missing", [0, 3])
def test_unrectified_stereo_is_metric_from_the_first_frame_without_a_mount(missing, mode):
    right = Camera("fisheye", (300, 220), (240, 238, 152, 108), (0.2, 0, 0, 0))
    simulator = simulate([straight(1.2)], stereo=Stereo(right, (0.15, 0.01, 0), (1, -3, 2)))
    frames = [frame[:2] if missing and index % missing else frame for index, frame in enumerate(frames_of(simulator))]
    result = run_slam(replace(simulator.rig, mount=None), frames, mode=mode)
    assert result.states[1] == State.TRACKING and result.slam.scale_source == "stereo"
    assert scored(simulator, result).coverage == 1 and scored(simulator, result).scale == pytest.approx(
        1, abs=0.01 if mode == "keyframe" else 0.02
    )
