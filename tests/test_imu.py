"""An IMU in every mode: the metres and the vertical, blackouts, and the mistakes that users make with one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ptam_robot import State, load_map
from ptam_robot.geometry.poses import invert
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, frames_of, run_recording, run_slam, scored, true_path, wrong_seconds

MODES = ["keyframe", "filter", "hybrid"]


@cache
def drive(scene="square"):
    """The simulator, a rig without a mount, ten seconds of frames, and the IMU's samples."""
    simulator = Simulator(scene, camera=SMALL, imu=True)
    samples = simulator.imu()
    return simulator, replace(simulator.rig, mount=None), frames_of(simulator, 1, 200), samples[samples[:, 0] < 11]


def darkened(frames, dark):
    noise = np.random.default_rng(0).integers(3, 6, (len(frames), 240, 320), np.uint8)
    return [(noise[i] if i in dark else image, time) for i, (image, time) in enumerate(frames)]


def live_errors(simulator, estimates):
    """Each live pose's error and its square in deviations, once the first is laid on the truth."""
    posed = [(i, e) for i, e in enumerate(estimates) if e.T_world_camera is not None]
    T = posed[0][1].T_world_camera @ invert(simulator.T_world_camera(posed[0][0]))
    errors = np.array([(e.T_world_camera - T @ simulator.T_world_camera(i))[:3, 3] for i, e in posed])
    chi2 = [error @ np.linalg.solve(e.covariance[:3, :3], error) for error, (_, e) in zip(errors, posed, strict=True)]
    return np.linalg.norm(errors, axis=1), np.array(chi2)


def tilt_deg(simulator, result):
    time, pose = result.trajectory.timestamps[-1], result.trajectory.T_world_camera[-1]
    return np.degrees(np.arccos(min(pose[2, :3] @ simulator.T_world_camera(round(20 * time))[2, :3], 1)))


@pytest.mark.parametrize("mode", MODES)
def test_it_gives_metres_and_the_vertical_and_carries_the_pose_through_the_dark(mode):
    simulator, rig, frames, samples = drive()
    result = run_slam(rig, darkened(frames, range(150, 170)), imu=samples, mode=mode)
    figures = scored(simulator, result)
    assert result.slam.scale_source == "imu" and not result.slam.warnings
    assert figures.coverage >= 0.97 and figures.ate_se3 < 0.02 and tilt_deg(simulator, result) < 0.5
    assert set(result.states[150:170]) == {State.COASTING} and result.states[-1] == State.TRACKING
    # No live pose comes before the metres, so none jumps when they come.
    assert all(e.scale_sigma for e in result.estimates if e.T_world_camera is not None)
    errors, chi2 = live_errors(simulator, result.estimates)
    assert errors.max() < 0.12 and (chi2 < 14.16).mean() > 0.9


@pytest.mark.parametrize("mode", MODES[:2])
def test_it_coasts_only_for_a_short_while(mode):
    _, rig, frames, samples = drive()
    states = run_slam(rig, darkened(frames, range(130, 200)), imu=samples, mode=mode).states
    assert states[170] == State.COASTING and set(states[185:]) == {State.LOST}


def test_after_the_dark_an_unknown_view_is_mapped_in_the_same_world():
    simulator, rig, frames, samples = drive()
    # Inverted, the later images match nothing in the map.
    frames = [
        (255 - image if i >= 60 else image, time) for i, (image, time) in enumerate(darkened(frames, range(60, 64)))
    ]
    result = run_slam(rig, frames, imu=samples)
    assert len(result.slam.segments()) == 1 and result.world.links.dead_reckoned.any()
    assert result.slam.scale_source == "imu" and scored(simulator, result).ate_se3 < 0.05


@pytest.mark.parametrize("seed", [0, 1, 8])
def test_a_person_who_turns_aside_does_not_turn_the_pose(seed):
    simulator = Simulator("hazards", seed, camera=SMALL, imu=True)
    result = run_slam(replace(simulator.rig, mount=None), frames_of(simulator, 1, 220), imu=simulator.imu()[:2400])
    assert wrong_seconds(true_path(simulator, 220), result.estimates) == 0 and not result.slam.warnings


@pytest.mark.parametrize("mode", MODES)
def test_constant_speed_claims_no_metres(mode):
    simulator, rig, frames, samples = drive("straight")
    result = run_slam(rig, frames, imu=samples, mode=mode)
    assert result.slam.scale_source is None and not any(e.scale_sigma for e in result.estimates)
    assert scored(simulator, result).coverage >= 0.95 and result.states[-1] == State.TRACKING
    assert tilt_deg(simulator, result) < 1.5 and not result.slam.warnings


def test_at_constant_speed_the_floor_gives_the_metres():
    simulator, _, frames, samples = drive("straight")
    result = run_slam(simulator.rig, frames, imu=samples)
    assert result.slam.scale_source == "floor" and result.world.inertial and scored(simulator, result).ate_se3 < 0.01


@pytest.mark.parametrize(("late_s", "warns"), [(-0.02, False), (0.08, True)])
def test_the_time_offset_is_refined(late_s, warns):
    simulator, rig, frames, samples = drive()
    result = run_slam(rig, frames, imu=samples + np.eye(7)[0] * late_s)
    assert result.slam.refined_rig().imu.time_offset_s == pytest.approx(late_s, abs=0.003)
    assert scored(simulator, result).ate_se3 < 0.02
    assert ["time_offset_s" in warning.message for warning in result.slam.warnings] == [True] * warns


@pytest.mark.parametrize("mode", MODES[:2])
def test_the_stamps_of_the_images_may_scatter(mode):
    simulator, rig, frames, samples = drive()
    late_s = np.random.default_rng(0).normal(0, 0.002, len(frames))
    frames = [(image, time + late) for (image, time), late in zip(frames, late_s, strict=True)]
    result = run_slam(rig, frames, imu=samples, mode=mode)
    figures = scored(simulator, result)
    assert result.slam.scale_source == "imu" and not result.slam.warnings
    assert figures.coverage >= 0.97 and figures.ate_se3 < 0.02


@pytest.mark.parametrize(
    ("spoil", "mode", "mounted", "words"),
    [
        (lambda s: s / [1, 1, 1, 1, 9.81, 9.81, 9.81], "keyframe", False, "it is in g"),
        (lambda s: s * [1, 57.3, 57.3, 57.3, 1, 1, 1], "filter", True, "in degrees"),
        (lambda s: s[:, [0, 2, 1, 3, 5, 4, 6]], "keyframe", False, "y, x, z in place of"),
        (lambda s: s * [1, 1, 1, -1, 1, 1, -1], "hybrid", True, "from the mount's vertical"),
        (lambda s: s * [1, 1, 1, 1, -1, 1, 1], "keyframe", False, "its axes and signs"),
        (lambda s: s + np.eye(7)[0] * 0.4, "keyframe", False, "imu.time_offset_s"),
        (lambda s: s + np.eye(7)[0] * 1000, "keyframe", False, "another clock"),
    ],
)
def test_a_wrong_imu_is_named_and_left_out(spoil, mode, mounted, words):
    simulator, rig, frames, samples = drive()
    result = run_slam(simulator.rig if mounted else rig, frames, imu=spoil(samples), mode=mode)
    assert {warning.kind for warning in result.slam.warnings} == {"imu"} and words in result.slam.warnings[0].message
    assert result.slam.scale_source == ("floor" if mounted else None)
    figures = scored(simulator, result)
    assert figures.coverage >= 0.97 and figures.ate_sim3 < 0.01


@pytest.mark.parametrize("mode", MODES[:2])
def test_the_camera_goes_on_when_the_stream_stops(mode):
    simulator, rig, frames, samples = drive()
    result = run_slam(rig, frames, imu=samples[samples[:, 0] < 7], mode=mode)
    assert [(w.kind, "stopped" in w.message) for w in result.slam.warnings] == [("imu", True)]
    assert set(result.states[120:]) == {State.TRACKING} and scored(simulator, result).ate_se3 < 0.03


def test_a_rig_that_describes_an_imu_needs_no_samples():
    _, rig, frames, _ = drive()
    with_section, without = (run_slam(replace(rig, imu=imu), frames[:60]) for imu in (rig.imu, None))
    assert np.array_equal(with_section.trajectory.T_world_camera, without.trajectory.T_world_camera)
    assert with_section.states == without.states and not with_section.slam.warnings


def test_a_saved_map_keeps_its_metres_and_its_world(tmp_path):
    simulator, rig, frames, samples = drive()
    first = run_slam(rig, frames[:140], imu=samples)
    first.slam.save_map(tmp_path / "map.npz")
    second = run_slam(rig, frames[100:], imu=samples, map=load_map(tmp_path / "map.npz"))
    assert second.slam.scale_source == "imu" and scored(simulator, second).ate_se3 < 0.02
    before, after = first.world.T_keyframe_world, second.world.T_keyframe_world
    assert len(after) > len(before) and np.abs(after[: len(before)] - before).max() < 0.03


@pytest.mark.parametrize(("mode", "limit_m"), [("keyframe", 0.055), ("filter", 0.1)])
def test_a_drone(data, tmp_path, mode, limit_m):
    result, summary = run_recording(data / "euroc_mh05", tmp_path, "--sensors", "camera,imu", "--mode", mode)
    assert result.coverage >= 0.97 and result.ate_se3 <= limit_m
    assert summary["scale_source"] == "imu" and not summary["warnings"]
