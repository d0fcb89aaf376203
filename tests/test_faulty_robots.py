"""Faults of the wheels, the clocks and the mount, each of which is a variable or a switch of the model."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from ptam_robot import State
from ptam_robot.geometry.poses import exp, planar_pose
from ptam_robot.simulation.drive import Leg, bend, spin, straight
from ptam_robot.simulation.scenes import SCENES
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, frames_of, run_slam, scored, true_path, wrong_seconds

STOP = Leg(0.8, 0, 0)
MODES = ["keyframe", "filter", "hybrid"]


def simulate(route):
    return Simulator(SCENES["square"](np.random.default_rng(1))._replace(route=route), 1, camera=SMALL)


@cache
def drive():
    simulator = simulate([straight(1.2), STOP, spin(90), straight(1), STOP, bend(60, 0.5), STOP, spin(60), straight(1)])
    return simulator, frames_of(simulator)


def kinds(result):
    return {warning.kind for warning in result.slam.warnings}


def spinning(wheels):
    gains = 1 + 1.5 * (np.abs(wheels[1:, :1] - 7.2) < 0.8)
    wheels[1:, 1:3] = wheels[0, 1:3] + np.cumsum(np.diff(wheels[:, 1:3], axis=0) * gains, axis=0)
    return wheels


def in_bursts(wheels):
    count = np.arange(len(wheels))
    wheels[:, 0] = wheels[np.minimum(count // 4 * 4 + 3, count[-1]), 0] + 0.001 * (count % 4)
    return wheels


# Each has what it does to the wheels' samples, and the kinds of warning that may name it.
FAULTS = {
    "encoders swapped": (lambda wheels: wheels * [1, 1, -1, -1], {"wheels"}),
    "counting backwards": (lambda wheels: wheels * [1, -1, -1, 1], {"wheels"}),
    "stamped early": (lambda wheels: wheels - [0.3, 0, 0, 0], {"clock"}),
    "stamped late": (lambda wheels: wheels - [-0.5, 0, 0, 0], {"clock"}),
    "a clock that steps": (lambda wheels: wheels + 2 * (wheels[:, :1] > 7) * [1, 0, 0, 0], {"clock", "wheels"}),
    "bursts": (in_bursts, None),
    "spinning": (spinning, None),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_wheels_do_no_harm_and_are_named(fault):
    (simulator, frames), (spoil, names) = drive(), FAULTS[fault]
    result = run_slam(simulator.rig, frames, spoil(simulator.odometry()))
    figures = scored(simulator, result)
    assert figures.coverage > 0.97 and figures.ate_se3 < 0.04 and figures.rot_deg < 1
    assert wrong_seconds(true_path(simulator, len(simulator.timestamps)), result.estimates) < 0.5
    assert names is None or (kinds(result) and kinds(result) <= names)


@pytest.mark.parametrize("fault", ["encoders swapped", "counting backwards", "stamped early"])
def test_the_refined_rig_puts_faulty_wheels_right(fault):
    simulator, frames = drive()
    wheels = FAULTS[fault][0](simulator.odometry())
    result = run_slam(run_slam(simulator.rig, frames, wheels).slam.refined_rig(), frames, wheels)
    assert not result.slam.warnings and scored(simulator, result).ate_se3 < 0.02


@pytest.mark.parametrize("wheels", [False, True])
def test_a_base_that_drives_sideways_needs_no_setting(wheels):
    simulator = simulate([straight(3)])
    times = simulator.timestamps[::2]
    left_m = 0.3 * (1 - np.cos(np.pi * np.clip(times - 2, 0, 3) / 3))
    ahead_m = np.array([simulator.drive.T_world_robot(time)[0, 3] for time in times])
    poses = [planar_pose(x, y, 0) @ simulator.rig.mount.T_robot_camera for x, y in zip(ahead_m, left_m, strict=True)]
    frames = [(simulator.view(pose, time, n), time) for n, (pose, time) in enumerate(zip(poses, times, strict=True))]
    result = run_slam(simulator.rig, frames, np.column_stack([times, ahead_m, left_m, 0 * times]) if wheels else ())
    assert not result.slam.warnings
    np.testing.assert_allclose(result.estimates[-1].T_world_camera, poses[-1], atol=0.04)


def test_a_base_that_has_slid_starts_a_new_map_while_it_slides():
    simulator, times = simulate([straight(3)]), np.arange(0, 10, 0.1)
    ahead_m, left_m = 0.4 * np.minimum(times, 2), 0.3 * np.maximum(times - 2, 0)
    poses = [planar_pose(x, y, 0) @ simulator.rig.mount.T_robot_camera for x, y in zip(ahead_m, left_m, strict=True)]
    images = [simulator.view(pose, time, n) for n, (pose, time) in enumerate(zip(poses, times, strict=True))]
    # Inverted, the later images match nothing in the map.
    result = run_slam(
        simulator.rig, list(zip([*images[:80], *(255 - image for image in images[80:])], times, strict=True))
    )
    assert State.TRACKING not in result.states[80:82] and result.states[-1] == State.TRACKING
    assert "moving_view" not in kinds(result)


@pytest.mark.parametrize("pitch_error_deg", [-2, 2])
def test_a_straight_drive_blames_neither_the_lever_arm_nor_a_squeezed_image(pitch_error_deg):
    simulator = simulate([straight(2.5)])
    mount = replace(simulator.rig.mount, rpy_deg=(0, 8 + pitch_error_deg, 0))
    refined = run_slam(
        replace(simulator.rig, mount=mount), frames_of(simulator), simulator.odometry()
    ).slam.refined_rig()
    assert refined.mount.position[:2] == pytest.approx(mount.position[:2], abs=1e-9)
    assert refined.camera.intrinsics[1] == pytest.approx(refined.camera.intrinsics[0], rel=0.002)
    assert refined.mount.rpy_deg[1] == pytest.approx(8, abs=0.5)


@pytest.mark.parametrize("knock_deg", [-5, 7])
def test_a_knock_begins_a_new_mount(knock_deg):
    simulator = simulate([straight(1.8), STOP, spin(90), straight(2)])
    times, frames = simulator.timestamps[::2], []
    for n, time in enumerate(times):
        pitch = np.radians(knock_deg) * np.clip(3 * (time - 7.5), 0, 1)
        pose = simulator.T_world_camera(2 * n) @ exp(np.array([0, 0, 0, -pitch, 0, 0]))
        frames.append((simulator.view(pose, time, n), time))
    result = run_slam(simulator.rig, frames)
    assert kinds(result) == {"mount"} and scored(simulator, result).ate_se3 < 0.03
    assert result.slam.refined_rig().mount.rpy_deg[1] == pytest.approx(8 + knock_deg, abs=0.7)


def test_an_image_that_a_driver_has_squeezed_gets_two_focal_lengths():
    simulator = Simulator("office")
    fx, fy, cx, cy = simulator.rig.camera.intrinsics
    camera = replace(simulator.rig.camera, size=(640, 360), intrinsics=(fx, fy, cx, cy - 60))
    frames = frames_of(simulator, 1, 440)
    squeezed = [(cv2.resize(image, camera.size, interpolation=cv2.INTER_AREA), time) for image, time in frames]
    result = run_slam(replace(simulator.rig, camera=camera), squeezed, simulator.odometry())
    across, down = result.slam.refined_rig().camera.intrinsics[:2]
    assert "lens" in kinds(result) and down / across == pytest.approx(0.75, abs=0.05)


@pytest.mark.parametrize("mode", MODES)
def test_wheels_give_a_pose_from_the_first_frame_in_the_world_that_the_map_gets(mode):
    simulator, frames = drive()
    dark = [(image * (time > 2), time) for image, time in frames[:90]]
    estimates = run_slam(simulator.rig, dark, simulator.odometry(), mode=mode).estimates
    assert estimates[0].state == State.COASTING and estimates[0].reason and estimates[-1].state == State.TRACKING
    for n, estimate in enumerate(estimates):
        error = (estimate.T_world_camera - simulator.T_world_camera(2 * n))[:3, 3]
        assert np.linalg.norm(error) < 0.06 and error @ np.linalg.solve(estimate.covariance[:3, :3], error) < 14.16
