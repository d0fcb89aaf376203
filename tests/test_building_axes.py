"""What a plain building's straight edges add: a heading that does not drift, and the focal length."""

from dataclasses import replace

import numpy as np
import pytest

from filter_frontend.ekf import Ekf
from ptam_robot.geometry.poses import invert, log, planar_part, planar_pose
from ptam_robot.mapping.refinement.building_headings import BuildingHeadings, has_building_heading
from ptam_robot.mapping.refinement.focal_by_turns import FocalByTurns
from ptam_robot.sensors.dead_reckoning import DeadReckoning, Step
from ptam_robot.sensors.mount import camera_motion
from ptam_robot.simulation.scenes import SCENES
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.vision.edges import line_segments
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.support import frames_of, run_slam, scored


@pytest.fixture(scope="module")
def office():
    return Simulator("office")


@pytest.fixture(scope="module")
def frames(office):
    """Two corners, and the start of the third corridor."""
    return frames_of(office, 1, 640)


def test_edges_are_found_where_they_are_and_not_under_the_mask(office):
    image, mask = np.full((480, 640), 60, np.uint8), np.full((480, 640), 255, np.uint8)
    image[:, 200:500], mask[:, 400:] = 180, 0
    (edge,) = line_segments(PyramidBuilder(replace(office.rig.camera, mask=mask)).build(image))
    assert edge[:, 0] == pytest.approx(199.5, abs=0.5) and np.ptp(edge[:, 1]) > 400


def test_the_axes_bound_the_heading_and_its_doubt(office, frames):
    held, free = (run_slam(office.rig, frames, settings={"mapping.building_axes": on}) for on in (True, False))
    T_camera_world = invert(office.T_world_camera(len(frames) - 1))
    error, drift = (abs(log(run.estimates[-1].T_world_camera @ T_camera_world)[5]) for run in (held, free))
    sigma, free_sigma = (np.sqrt(run.estimates[-1].covariance[5, 5]) for run in (held, free))
    assert error < min(0.3 * drift, 3 * sigma) and sigma < 0.7 * free_sigma
    assert not held.slam.warnings and scored(office, held).ate_se3 < 0.03


def test_the_axes_turn_a_filter_back_whose_heading_has_slipped(office, frames, monkeypatch):
    step = Ekf.step

    def with_slip(ekf, frame, *arguments):
        if frame.timestamp == frames[230][1]:
            T_world_robot = planar_pose(*ekf.state.position[:2], 0)
            ekf.state.move(T_world_robot @ planar_pose(0, 0, np.radians(2)) @ invert(T_world_robot))
        return step(ekf, frame, *arguments)

    monkeypatch.setattr(Ekf, "step", with_slip)
    estimates = run_slam(office.rig, frames[:400], mode="filter").estimates
    slipped, last = (log(estimates[n].T_world_camera @ invert(office.T_world_camera(n)))[5] for n in (230, 399))
    assert slipped > np.radians(1.5) and abs(last) < np.radians(0.5)
    sigmas = [np.sqrt(estimate.covariance[5, 5]) for estimate in estimates[300:]]
    assert abs(last) < 3 * sigmas[-1] < 3 * max(sigmas)


@pytest.mark.parametrize("jump_deg", [-3, 2])
def test_the_axes_still_hold_a_keyframe_whose_heading_has_jumped(office, frames, monkeypatch, jump_deg):
    add_keyframe, jumped = BuildingHeadings.add_keyframe, []

    def with_jump(headings, keyframe, frame):
        if frame.timestamp > frames[100][1] and not jumped:
            T_robot_camera = office.rig.mount.T_robot_camera
            turn = camera_motion(T_robot_camera, planar_pose(0, 0, np.radians(jump_deg)))
            headings._draft.T_keyframe_world[keyframe] = turn @ headings._draft.T_keyframe_world[keyframe]
            jumped.append(keyframe)
        return add_keyframe(headings, keyframe, frame)

    monkeypatch.setattr(BuildingHeadings, "add_keyframe", with_jump)
    assert has_building_heading(run_slam(office.rig, frames[:130]).world, jumped[0])


@pytest.mark.parametrize(
    ("mode", "factor"), [("keyframe", 0.93), ("keyframe", 1.08), ("filter", 1.08), ("hybrid", 0.93)]
)
def test_two_corners_show_a_wrong_focal_length(office, frames, mode, factor):
    true = office.rig.camera
    camera = replace(true, intrinsics=np.multiply(true.intrinsics, [factor, factor, 1, 1]))
    result = run_slam(replace(office.rig, camera=camera), frames, mode=mode)
    assert "lens" in {finding.kind for finding in result.slam.warnings}
    assert result.slam.refined_rig().camera.intrinsics[0] == pytest.approx(true.intrinsics[0], rel=0.02)


@pytest.mark.parametrize(("offsets", "is_sure"), [([0.11, 0.12], True), ([0.3, 0.31], True), ([0.06, -0.02], False)])
def test_corners_are_no_less_sure_of_a_fault_for_its_being_large(offsets, is_sure):
    focal = FocalByTurns()
    focal._offsets, focal._sigmas, focal._used = offsets, [0.01, 0.01], [0.0, 0.0]
    assert (focal.significance() > 8) if is_sure else (focal.significance() < 1)


MISREAD = pytest.mark.xfail(
    reason="the first corner is misread by about its skew, so it passes for square", strict=True
)


@pytest.mark.parametrize("skew_deg", [-3, pytest.param(3, marks=MISREAD)])
def test_walls_that_are_out_of_square_are_not_bent_square(skew_deg):
    office = Simulator(SCENES["office"](np.random.default_rng(0))._replace(walk=None))
    shear, poses, skewed = np.eye(4), [], []
    shear[0, 1] = np.tan(np.radians(skew_deg))
    for n, time in enumerate(office.timestamps[:660]):
        robot = planar_part(office.drive.T_world_robot(time))
        poses.append(planar_part(shear @ robot) @ invert(robot) @ office.T_world_camera(n))
        skewed.append((office.view(np.linalg.inv(shear) @ poses[-1], time, n), time))
    result = run_slam(office.rig, skewed)
    errors = [log(T)[5] for T in result.trajectory.T_world_camera @ invert(np.array(poses))]
    second_corridor = slice(390, 490)
    assert not result.slam.warnings and np.degrees(np.abs(errors[second_corridor])).max() < 1


@pytest.mark.parametrize(("turn_first", "swing_m"), [(True, 0.02), (False, 0.0)])
def test_the_error_of_a_turn_moves_only_what_lies_beyond_it(turn_first, swing_m):
    steps = [
        Step(np.array([0, 0, 0, 0, 0, 1.0]), 0.01, True, False),
        Step(np.array([2.0, 0, 0, 0, 0, 0]), 0, True, False),
    ]
    start = end = DeadReckoning(0.0, np.eye(4), 0.0, 0.0)
    for time, step in enumerate(steps if turn_first else steps[::-1], 1):
        end = step.added_to(end, time, 0.0)
    assert end.since(start).swing_sigma_m == pytest.approx(swing_m, abs=1e-9)
