"""Knowing a place from any heading, and never taking a look-alike for it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ptam_robot import State, load_map
from ptam_robot.geometry.poses import log, planar_pose
from ptam_robot.io.images import read_grey
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.places.floor_search import FloorSearch
from ptam_robot.places.reach import reach_m
from ptam_robot.sensors.hint import PoseHint
from ptam_robot.simulation.drive import straight
from ptam_robot.simulation.scenes import Scene, box, shell
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.system.system import System
from ptam_robot.vision.floor_view import FloorViewer
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.support import SMALL, frames_of, run_slam


def corridor(metres, seed=0):
    """Its floor repeats every 4.096 m."""
    return Simulator(Scene(np.array(shell(-1, -1, 20, 1)), [straight(metres, 1.0)]), seed, camera=SMALL)


def map_of(simulator, folder, step=2):
    run_slam(simulator.rig, frames_of(simulator, step)).slam.save_map(folder / "map.npz")
    return load_map(folder / "map.npz")


def drive(simulator, start, frames, step_m=0.04):
    """The true poses and the frames of a straight drive from the robot's pose `start`, which is x, y and yaw."""
    mount = simulator.rig.mount.T_robot_camera
    poses = [planar_pose(*start) @ planar_pose(step_m * n, 0, 0) @ mount for n in range(frames)]
    return poses, [(simulator.view(pose, 0.1 * n, n), 100 + 0.1 * n) for n, pose in enumerate(poses)]


def tracking_errors(result, poses):
    pairs = zip(result.estimates, poses, strict=True)
    return [np.linalg.norm((e.T_world_camera - T)[:3, 3]) for e, T in pairs if e.state == State.TRACKING]


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    simulator = corridor(2.5)
    return simulator, map_of(simulator, tmp_path_factory.mktemp("short"))


@pytest.mark.parametrize("wheels", [False, True])
def test_a_corridor_is_known_when_driving_back(short, wheels, search_delay):
    simulator, saved = short
    poses, frames = drive(simulator, (3.6, 0.15, np.pi), 45)
    odometry = [(100 + 0.1 * n, 0.04 * n, 0, 0) for n in range(46)] if wheels else ()
    result = run_slam(simulator.rig, frames, odometry, map=saved, localize_only=True)
    errors = tracking_errors(result, poses)
    assert len(errors) > 36 and max(errors) < 0.03 and not result.slam.warnings
    last = result.estimates[-1]
    error = (last.T_world_camera - poses[-1])[:3, 3]
    assert error @ np.linalg.solve(last.covariance[:3, :3], error) < 14.16


@pytest.mark.parametrize("start", [(2.0, -0.7, 1.5), (2.9, 0.6, -2.3), (1.2, 0.5, -0.8)])
def test_the_floor_gives_the_pose_from_any_heading(short, start):
    simulator, saved = short
    (pose,), ((image, _),) = drive(simulator, start, 1)
    world = saved._stored.world
    view = FloorViewer().view(PyramidBuilder(SMALL).build(image), world.calibrated.floor)
    *_, found = FloorSearch(world, view.pixel_m).steps(view)
    assert np.abs(log(found.T_camera_world @ pose)).max() < 0.025 and found.match.stands_out(12, 0.45)


def test_a_real_floor_is_found_where_it_was_mapped(data):
    recording = open_recording(data / "turtlebot_square")
    frames = list(zip(map(read_grey, recording.footage.files[:110]), recording.footage.timestamps, strict=False))
    result = run_slam(recording.rig, frames)
    view = FloorViewer().view(PyramidBuilder(recording.rig.camera).build(frames[80][0]), result.world.calibrated.floor)
    *_, found = FloorSearch(result.world, view.pixel_m).steps(view)
    assert np.abs(log(found.T_camera_world @ result.estimates[80].T_world_camera)).max() < 0.025


def assert_not_found(result):
    assert set(result.states) == {State.INITIALIZING} and [w.kind for w in result.slam.warnings] == ["map_not_found"]


@pytest.fixture(scope="module")
def repeating(tmp_path_factory):
    simulator = corridor(11)
    return simulator, map_of(simulator, tmp_path_factory.mktemp("repeating"))


def test_a_floor_that_repeats_gives_no_pose_when_driving_back(repeating, search_delay):
    simulator, saved = repeating
    for x in (3.5, 7.6, 11.7):
        _, frames = drive(simulator, (x, 0.15, np.pi), 25)
        assert_not_found(run_slam(simulator.rig, frames, map=saved, localize_only=True))


def test_another_buildings_floor_gives_no_pose(short):
    other = corridor(2.5, seed=1)
    assert_not_found(run_slam(other.rig, drive(other, (3.6, 0.15, np.pi), 25)[1], map=short[1], localize_only=True))


def test_a_camera_that_sees_no_floor_keeps_no_view_of_it(short):
    rig = short[0].rig
    masked = replace(
        rig, camera=replace(SMALL, mask=np.repeat([[255], [0]], 120, axis=0).repeat(320, axis=1).astype(np.uint8))
    )
    for blind in (masked, replace(rig, mount=None)):
        keyframes = run_slam(blind, frames_of(short[0])).world.keyframes
        assert keyframes and not any(keyframe.floor for keyframe in keyframes)


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    """A plain corridor that ends at a picture. Another one, never mapped, ends at a copy of it on other flooring."""
    copy_m = 3 * 4.096
    boxes = [*shell(-1, -2, 3.5, 20), *(box(3.48, y - 0.5, 0.1, 3.5, y + 0.5, 1.2) for y in (0, copy_m))]
    boxes.append(box(-1, 6, 0, 3.5, 20, 0.001, texture=1))
    simulator = Simulator(Scene(np.array(boxes), [straight(1.8)], contrasts=(3.0, 0.5, 50.0)))
    return simulator, map_of(simulator, tmp_path_factory.mktemp("pictures"), 1), copy_m


def test_one_object_is_a_place_only_where_the_floor_confirms_it(pictures):
    simulator, saved, copy_m = pictures
    errors = []
    for y in (0, copy_m):
        poses, frames = drive(simulator, (1.0, y, 0), 12)
        errors.append(tracking_errors(run_slam(simulator.rig, frames, map=saved, localize_only=True), poses))
    assert len(errors[0]) >= 10 and max(errors[0]) < 0.05 and errors[1] == []


def with_hints(simulator, saved, frames, hints):
    """`hints` has a camera's pose for some of the frames' numbers. Its deviations are those that RViz gives."""
    estimates = []
    with System(simulator.rig, map=saved._stored, localize_only=True) as system:
        for number, frame in enumerate(frames):
            if number in hints:
                system.hint(PoseHint(hints[number], 0.5, 0.26))
            estimates.append(system.track(*frame))
    return SimpleNamespace(estimates=estimates, warnings=[finding.kind for finding in system.findings.all])


def test_a_hint_tells_a_place_from_its_look_alikes_and_moves_the_robot_there(repeating, search_delay):
    simulator, saved = repeating
    poses, frames = drive(simulator, (5.1, 0.05, 0), 12)
    clicked = planar_pose(0.5, -0.3, 0.03) @ poses[5]
    hinted = with_hints(simulator, saved, frames, {5: clicked})
    assert all(estimate.T_world_camera is None for estimate in hinted.estimates[:5]) and not hinted.warnings
    assert len(errors := tracking_errors(hinted, poses)) >= 6 - search_delay and max(errors) < 0.05
    corrected = with_hints(simulator, saved, frames, {0: planar_pose(-4.096, 0, 0) @ poses[0], 5: clicked})
    errors = tracking_errors(corrected, poses)
    assert errors[0] == pytest.approx(4.096, abs=0.05) and max(errors[-5:]) < 0.05


def test_a_hint_may_be_repeated_or_replaced_while_it_is_searched_for(repeating, search_delay):
    simulator, saved = repeating
    poses, frames = drive(simulator, (5.1, 0.05, 0), 10)
    repeated = dict.fromkeys(range(10), poses[0])
    for hints in (repeated, repeated | {0: planar_pose(-4.096, 0, 0) @ poses[0]}):
        errors = tracking_errors(with_hints(simulator, saved, frames, hints), poses)
        assert len(errors) >= 10 - 2 * search_delay and max(errors[0 if search_delay else 1 :]) < 0.05


def test_a_wrong_hint_gives_no_pose_there_and_is_reported(short):
    simulator, saved = short
    poses, frames = drive(simulator, (0.3, 0, 0), 24)
    slow = [(image, 5 * time) for image, time in frames]
    result = with_hints(simulator, saved, slow, {0: planar_pose(2.6, 0, 0) @ poses[0]})
    assert len(errors := tracking_errors(result, poses)) > 20 and max(errors) < 0.03 and result.warnings == ["hint"]


def test_the_reach_grows_with_the_time_and_is_unbounded_without_metres(short):
    world = short[1]._stored.world
    assert 0.5 < reach_m(world, 0, 0.1) < 1.5 and reach_m(world, 0, 5.1) - reach_m(world, 0, 0.1) == pytest.approx(
        10, rel=0.1
    )
    assert reach_m(replace(world, scale_sources=(None,)), 0, 0.1) == np.inf
