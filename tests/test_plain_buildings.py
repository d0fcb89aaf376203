"""Painted walls, a faint floor that mirrors them and a person ahead, where the floor's image must carry the robot."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from ptam_robot import State, Trajectory
from ptam_robot.evaluation.metrics import score
from ptam_robot.geometry.poses import exp, invert, log
from ptam_robot.graph.variables import Values
from ptam_robot.io.images import read_grey
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.map.calibration import ASPECT, FOCAL, ROTATION, UNKNOWNS, Calibration
from ptam_robot.mapping.initialization.from_dead_reckoning import motion_from_dead_reckoning
from ptam_robot.measure.floor_odometry.follower import FloorFollower
from ptam_robot.measure.floor_odometry.lever_arm import LeverArm
from ptam_robot.measure.floor_odometry.plain_view import is_plain
from ptam_robot.measure.floor_odometry.reckoning import FloorReckoning
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.sources.base import FramePair
from ptam_robot.measure.sources.floor import FloorSource, FloorSteps
from ptam_robot.sensors.dead_reckoning import DeadReckoning, Motion
from ptam_robot.simulation.drive import Leg, spin, straight
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.support import SMALL, frames_of, run_slam, scored, true_path, wrong_seconds

FRAMES = 440


@pytest.fixture(scope="module")
def office():
    return Simulator("office")


@pytest.fixture(scope="module")
def frames(office):
    """A corridor behind a person, a turn on the spot before a blank wall, and half of the next corridor."""
    return frames_of(office, 1, FRAMES)


def floor_steps(rig, frames):
    source, calibration, pyramids = FloorFollower(), Calibration.of(rig), PyramidBuilder(rig.camera)
    elapsed = np.diff([time for _, time in frames], prepend=frames[0][1])
    return [
        source.step(pyramids.build(image), calibration, elapsed_s, None, None)
        for (image, _), elapsed_s in zip(frames, elapsed, strict=True)
    ][1:]


def total(steps):
    return np.linalg.multi_dot([np.eye(4), *(exp(step.twist) for step in steps)])


def test_the_floor_alone_measures_the_drive_and_knows_how_well(office, frames):
    steps = floor_steps(office.rig, frames)
    error = log(invert(total(steps)) @ office.drive.T_world_robot(frames[-1][1]))
    assert np.linalg.norm(error[:2]) < 0.1 and abs(error[5]) < min(0.03, 3 * sum(step.turn_sigma for step in steps))


def test_the_floor_alone_measures_a_real_glossy_one(data):
    recording = open_recording(data / "turtlebot_square")
    footage, truth = recording.footage, read_trajectory(data / "turtlebot_square/reference.txt")
    times, T_robot_camera = np.array(footage.timestamps[:440]), recording.rig.mount.T_robot_camera
    steps = floor_steps(recording.rig, list(zip(map(read_grey, footage.files), times, strict=False)))
    poses = [np.eye(4)]
    for step in steps:
        poses.append(poses[-1] @ exp(step.twist))
    result = score(truth, Trajectory(times, np.array(poses) @ T_robot_camera))
    assert result.ate_se3 < 0.02 and result.rot_deg < 1


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
@pytest.mark.parametrize("stated_m", [0.0, -0.1])
def test_a_camera_that_is_not_where_the_rig_says_is_found_by_its_swing(office, frames, stated_m, mode):
    true_m, *rest = office.rig.mount.position
    result = run_slam(
        replace(office.rig, mount=replace(office.rig.mount, position=(stated_m, *rest))), frames, mode=mode
    )
    assert result.slam.refined_rig().mount.position[0] == pytest.approx(true_m, abs=0.04)
    assert any("ahead of the axle" in warning.message for warning in result.slam.warnings)
    assert "lens" not in [warning.kind for warning in result.slam.warnings]
    assert stated_m or scored(office, result).ate_se3 < 0.08


@pytest.mark.parametrize("stated_m", [0.0, 0.12])
def test_a_lever_arm_that_a_whole_turn_has_confirmed_is_measured_no_more(office, frames, stated_m):
    lever_arm = LeverArm(Calibration.of(office.rig).floor.with_lever_arm(stated_m))
    source, calibration, pyramids = (
        FloorFollower(lever_arm),
        Calibration.of(office.rig),
        PyramidBuilder(office.rig.camera),
    )
    for error_m in np.random.default_rng(0).normal(0, 0.02, 25):
        assert not lever_arm.is_settled
        lever_arm.add(stated_m + error_m)
    lever_arm.add = None
    for image, _ in frames[250:]:
        source.step(pyramids.build(image), calibration, 0.05, None, None)
    assert lever_arm.is_settled and not lever_arm.is_surely_wrong and lever_arm.estimate_m in (None, stated_m)


@pytest.mark.parametrize("hidden_frames", [8, 13, 17])
def test_reflections_that_hide_the_swing_in_a_part_of_a_turn_overrule_no_lever_arm(office, hidden_frames):
    lever_arm = LeverArm(Calibration.of(office.rig).floor)
    for n, error_m in enumerate(np.random.default_rng(0).normal(0, 0.01, 40)):
        lever_arm.add(0.12 * (n >= hidden_frames) + error_m)
        assert lever_arm.estimate_m is None


def test_a_robot_that_stands_measures_no_motion_at_all(office):
    standing = [(office.view(office.T_world_camera(0), 0.05 * n, n), 0.05 * n) for n in range(30)]
    assert not np.any([step.twist for step in floor_steps(office.rig, standing)])


@pytest.mark.parametrize(("dark", "bridged"), [(1, True), (8, False)])
def test_only_a_brief_failure_is_bridged(office, frames, dark, bridged):
    spoilt = [(image * (not 40 <= n < 40 + dark), time) for n, (image, time) in enumerate(frames[:58])]
    steps = floor_steps(office.rig, spoilt)
    assert all(steps) == bridged and steps[-1].twist[0] == pytest.approx(0.025, rel=0.15)


@pytest.mark.parametrize("grey", [0, 128, 255])
def test_a_blank_image_measures_no_step(office, frames, grey):
    blank = [(np.full_like(image, grey), time) for image, time in frames[1:4]]
    assert floor_steps(office.rig, [frames[0], *blank]) == [None] * 3


@pytest.mark.parametrize("shift_px", [-12, 5])
def test_something_flat_that_passes_is_not_taken_for_a_turn(room, shift_px):
    cloth = cv2.resize(room.image(0), (1600, 480))
    passing = [(cloth[:, 480 + shift_px * n :][:, :640].copy(), 0.05 * n) for n in range(36)]
    steps = floor_steps(room.rig, passing)
    assert None in steps and abs(log(total(steps[: steps.index(None)]))[5]) < np.radians(5)


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
@pytest.mark.parametrize("wheels", [False, True])
def test_every_mode_gets_through_and_says_how_sure_it_is(office, frames, mode, wheels):
    result, truth = (
        run_slam(office.rig, frames, office.odometry() if wheels else (), mode=mode),
        true_path(office, FRAMES),
    )
    assert not result.slam.warnings and State.LOST not in result.states
    assert scored(office, result).coverage > 0.97 and scored(office, result).ate_se3 < 0.05
    assert wrong_seconds(truth, result.estimates) == 0
    last = result.estimates[-1]
    error, covariance = (last.T_world_camera - truth.T_world_camera[-1])[:3, 3], last.covariance[:3, :3]
    assert error @ np.linalg.solve(covariance, error) < 14.16 and np.trace(covariance) < 0.3**2


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_reflections_do_not_turn_the_camera_upside_down(seed):
    simulator = Simulator("office", seed)
    result = run_slam(simulator.rig, frames_of(simulator, 1, 100))
    assert not result.slam.warnings and scored(simulator, result).scale == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("walked_m", "starts"), [(0.0, True), (0.105, False)])
def test_no_map_starts_on_someone_who_walks_away(office, walked_m, starts):
    floor, T_before_after = Calibration.of(office.rig).floor, exp(np.array([0.1, 0, 0, 0, 0, 0]))
    points = np.random.default_rng(0).uniform([2, -0.3, 0.1, 1], [2.2, 0.3, 1.2, 1], (60, 4))
    first, second = (np.add(points, [ahead, 0, 0, 0]) @ invert(floor.T_robot_camera).T for ahead in (0, walked_m - 0.1))
    sensed = Motion(T_before_after, 0.1, 0.001, True, True, False, by_floor=True, floor_seen=True)
    motion = motion_from_dead_reckoning(
        first[:, :2] / first[:, 2:3], second[:, :2] / second[:, 2:3], sensed, floor, 500
    )
    assert (motion is not None) == starts


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_no_keyframe_slides_from_the_wheels_to_someone_who_walks_ahead(seed):
    simulator = Simulator("office", seed, camera=SMALL)
    result = run_slam(simulator.rig, frames_of(simulator, stop=180), simulator.odometry())
    assert scored(simulator, result).ate_se3 < 0.05


@pytest.mark.parametrize("seed", [3, 7])
def test_no_filter_is_dragged_by_someone_who_walks_ahead(seed):
    simulator = Simulator("office", seed)
    frames = frames_of(simulator, 1, 230)
    for odometry in (simulator.odometry(), ()):
        result = run_slam(simulator.rig, frames, odometry, mode="filter")
        assert wrong_seconds(true_path(simulator, 230), result.estimates) == 0


def test_without_the_floor_no_frame_is_coasted_on_it(office, frames):
    result = run_slam(office.rig, frames, settings={"mapping.floor_scale": False})
    assert State.COASTING not in result.states and State.LOST in result.states


def test_a_view_with_corners_all_over_is_not_plain(office, frames, room):
    pyramids = PyramidBuilder(office.rig.camera)
    assert all(is_plain(pyramids.build(image), was_plain=False) for image, _ in frames[::20])
    assert not any(is_plain(pyramids.build(room.image(n)), was_plain=True) for n in range(0, 400, 100))


def test_the_floor_is_followed_while_corners_fill_a_plain_view_for_a_moment(office, frames, room):
    reckoning, pyramids = FloorReckoning(), PyramidBuilder(office.rig.camera)
    calibration = Calibration.of(office.rig)

    def is_followed(image):
        reckoning.step(pyramids.build(image), calibration, 0.05, None, None, False)
        return reckoning._follower is not None

    assert all(is_followed(image) for image, _ in frames[:60])
    assert [is_followed(room.image(0)) for _ in range(12)][::11] == [True, False]


@pytest.mark.parametrize(("unknown", "change"), [(FOCAL, 0.06), (ASPECT, -0.06), (ROTATION.start, 0.01)])
def test_what_the_floor_has_measured_through_a_wrong_rig_fits_the_true_one(office, frames, unknown, change):
    true = Calibration.of(office.rig)
    wrong = Calibration.of(true.moved(change * np.eye(UNKNOWNS)[unknown]).rig)
    corrected = replace(wrong, rig=true.rig)
    for first, last in ((40, 100), (320, 350)):
        poses = invert(np.array([office.T_world_camera(first), office.T_world_camera(last)]))
        errors = []
        for read_with, believed in ((true, true), (wrong, wrong), (wrong, corrected)):
            totals = [DeadReckoning(0.0, np.eye(4), 0.0, 0.0)]
            for step in floor_steps(read_with.rig, frames[first : last + 1]):
                totals.append(step.added_to(totals[-1], 0.0, 0.0))
            ends = (Frame(None, None, end._replace(floor=end)) for end in (totals[0], totals[-1]))
            (factor,) = FloorSource().measure(FramePair(0, 1, *ends, np.eye(4), True, False, read_with))
            errors.append(factor.linearise(Values(poses, believed)).residuals[0, [0, 5]])
        before, after = (np.linalg.norm(error - errors[0]) for error in errors[1:])
        # How much the pitch matters depends on which part of the floor has texture.
        assert after < (0.8 * before if unknown == ROTATION.start else 0.4 * before + 0.5)


@pytest.mark.parametrize("mode", ["keyframe", "hybrid"])
def test_a_wrong_lens_is_corrected_although_the_floor_was_measured_through_it(small_room, mode):
    scene = small_room._scene._replace(contrasts=(28.0, 0.5, 0.5))
    bare = Simulator(scene, 7, camera=SMALL)
    rig = replace(bare.rig, camera=replace(SMALL, intrinsics=(271, 271, 160, 119)))
    result = run_slam(rig, frames_of(bare, 2, 300), mode=mode)
    assert FloorSteps in result.world.factors and "lens" in {finding.kind for finding in result.slam.warnings}
    assert result.slam.refined_rig().camera.intrinsics[0] == pytest.approx(251, rel=0.015)


def test_the_filter_follows_the_floor_through_a_turn_on_the_spot_in_any_view(small_room):
    scene = small_room._scene._replace(route=[straight(0.8), Leg(0.5, 0, 0), spin(90), Leg(0.5, 0, 0), straight(1)])
    turning = Simulator(scene, 7, camera=SMALL)
    result = run_slam(turning.rig, frames_of(turning, 1), mode="filter")
    assert result.system.frontend.frame.dead_reckoning.floor_frames > 80
    assert not result.slam.warnings and scored(turning, result).ate_se3 < 0.02


def test_a_view_with_only_faint_corners_is_still_mapped(small_room):
    turning = Simulator(small_room._scene._replace(route=[straight(1), spin(120)]), 7, camera=SMALL)
    fading = [
        (np.uint8(128 + (image - 128.0) * np.interp(time, [2.5, 4], [1, 0.14])), time)
        for image, time in frames_of(turning)
    ]
    result = run_slam(replace(turning.rig, mount=None), fading)
    assert State.LOST not in result.states and scored(turning, result).ate_sim3 < 0.02
