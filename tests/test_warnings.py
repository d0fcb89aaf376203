"""Each kind of warning, in each mode, on a simulated drive that is spoilt as users' drives are."""

import re
from dataclasses import replace

import cv2
import numpy as np
import pytest

from ptam_robot import Camera, Mount, State, load_map
from ptam_robot.evaluation.metrics import score
from ptam_robot.geometry.camera import lens_values
from ptam_robot.geometry.poses import invert
from ptam_robot.graph.factors.distances import FloorBaselines
from ptam_robot.keyframe.mapping.mapper import Mapper
from ptam_robot.map.tables import rows
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, frames_of, run_slam, scored, true_path, wrong_seconds

every_mode = pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
FRAMES = 300


@pytest.fixture(scope="module")
def frames(small_room):
    """A straight, a bend and another straight, at 10 frames a second."""
    return frames_of(small_room, 2, FRAMES)


@pytest.fixture(scope="module")
def truth(small_room):
    return true_path(small_room, FRAMES)


def kinds(result):
    announced = [finding.kind for estimate in result.estimates for finding in estimate.warnings]
    assert announced == [finding.kind for finding in result.slam.warnings][: len(announced)]
    return {finding.kind for finding in result.slam.warnings}


def message(result, kind):
    return next(finding.message for finding in result.slam.warnings if finding.kind == kind)


def with_noise(image, seed, sigma=2.0):
    return np.clip(image + np.random.default_rng(seed).normal(0.5, sigma, image.shape), 0, 255).astype(np.uint8)


def remounted(rig, change):
    return replace(rig, mount=Mount(rig.mount.position, np.add(rig.mount.rpy_deg, change)))


@every_mode
@pytest.mark.parametrize("wheels", [False, True])
def test_a_true_rig_gives_no_warning_stays_as_it_is_and_has_an_honest_covariance(
    small_room, frames, truth, mode, wheels
):
    result = run_slam(small_room.rig, frames, small_room.odometry() if wheels else (), mode=mode)
    refined = result.slam.refined_rig()
    assert kinds(result) == set() and refined.readout_s is None and refined.camera.mask is None
    assert refined.camera.intrinsics == pytest.approx(SMALL.intrinsics, abs=0.5)
    assert refined.mount.rpy_deg == pytest.approx(small_room.rig.mount.rpy_deg, abs=0.3)
    live = [estimate for estimate in result.estimates if estimate.covariance is not None]
    errors = np.array([e.T_world_camera[:3, 3] - truth.T_world_camera[round(20 * e.timestamp), :3, 3] for e in live])
    P = np.array([estimate.covariance[:3, :3] for estimate in live])
    assert np.mean(np.einsum("ni,ni->n", errors, np.linalg.solve(P, errors[..., None])[..., 0]) < 14.16) > 0.95
    assert np.abs(errors[len(errors) // 2 :, 2]).max() < 0.01
    stated = np.sqrt(np.trace(P, axis1=1, axis2=2))
    assert 5 * stated[0] < stated[-1] < 0.2 and 0.01 < result.slam.scale_sigma < 0.05


@every_mode
@pytest.mark.parametrize(
    "given",
    [replace(SMALL, intrinsics=(271, 271, 160, 119)), Camera("pinhole", SMALL.size, SMALL.intrinsics)],
    ids=["focal length", "distortion"],
)
def test_a_wrong_lens_is_corrected_while_driving(small_room, frames, truth, mode, given):
    result = run_slam(replace(small_room.rig, camera=given), frames, mode=mode)
    found = result.slam.refined_rig().camera
    assert "lens" in kinds(result) and "rig_refined.yaml" in message(result, "lens")
    rays = SMALL.unproject(np.array([[30.0, 120], [160, 20], [280, 200]]))
    assert found.project(rays) == pytest.approx(SMALL.project(rays), abs=1.5)
    assert scored(small_room, result).ate_se3 < 0.03 and wrong_seconds(truth, result.estimates) <= 2


def test_a_held_rig_stays_and_a_refined_one_serves_a_later_run(small_room, frames, tmp_path):
    rig = remounted(replace(small_room.rig, camera=replace(SMALL, intrinsics=(262, 262, 160, 119))), [0, 2, 0])
    held, refined = run_slam(rig, frames, settings={"calibration.refine": False}), run_slam(rig, frames)
    assert held.slam.refined_rig().camera is rig.camera and held.slam.refined_rig().mount is rig.mount
    assert scored(small_room, refined).ate_se3 < 0.3 * scored(small_room, held).ate_se3
    mount_only = run_slam(rig, frames[:80], settings={"mapping.refine_lens": False}).slam.refined_rig()
    assert mount_only.camera is rig.camera and mount_only.mount.rpy_deg[1] == pytest.approx(8, abs=0.6)
    refined.slam.save_map(tmp_path / "map.npz")
    again = run_slam(rig, frames[40:100], map=load_map(tmp_path / "map.npz"), localize_only=True)
    first, later = refined.slam.refined_rig(), again.slam.refined_rig()
    assert lens_values(later.camera) == lens_values(first.camera) and later.mount == first.mount
    known = refined.trajectory.T_world_camera[np.isin(refined.trajectory.timestamps, again.trajectory.timestamps)]
    assert len(known) > 55 and np.abs(again.trajectory.T_world_camera - known).max() < 0.005
    assert kinds(again) == set() and again.estimates[-1].covariance[0, 0] > 1e-4


def test_a_lens_that_is_a_little_off_is_refined_without_a_warning(small_room, frames):
    rig = replace(small_room.rig, camera=Camera("radtan", SMALL.size, (253.5, 253.5, 160, 119), (-0.135, 0.03, 0, 0)))
    plain, refined = run_slam(rig, frames, settings={"mapping.refine_lens": False}), run_slam(rig, frames)
    assert scored(small_room, refined).ate_sim3 < 0.6 * scored(small_room, plain).ate_sim3 and kinds(refined) == set()
    assert refined.slam.refined_rig().camera.intrinsics[0] == pytest.approx(251, abs=0.7)
    assert refined.slam.refined_rig().camera.distortion[0] == pytest.approx(-0.12, abs=0.004)


@every_mode
@pytest.mark.parametrize("change", [(0, -16, 0), (0, 0, 90), (7, 0, 0)], ids=["pitch sign", "sideways", "roll"])
def test_a_wrong_mount_is_corrected(small_room, frames, mode, change):
    result = run_slam(remounted(small_room.rig, change), frames, mode=mode)
    assert "mount" in kinds(result) and scored(small_room, result).ate_se3 < 0.03
    assert result.slam.refined_rig().mount.rpy_deg == pytest.approx(small_room.rig.mount.rpy_deg, abs=1.5)
    assert np.ptp(result.trajectory.T_world_camera[:, 2, 3]) < 0.05


@every_mode
def test_a_camera_that_is_upside_down_is_turned_over(small_room, frames, mode):
    rig = replace(small_room.rig, camera=replace(SMALL, intrinsics=(251, 251, 159, 120)))
    result = run_slam(rig, [(image[::-1, ::-1].copy(), time) for image, time in frames], mode=mode)
    assert "mount" in kinds(result) and abs(result.slam.refined_rig().mount.rpy_deg[0]) > 178
    assert scored(small_room, result).ate_se3 < 0.03


@every_mode
def test_the_robots_own_body_is_masked(small_room, frames, truth, mode):
    deck = frames[60][0][40:88]
    spoilt = [(np.vstack([image[:-48], with_noise(deck, n)]), time) for n, (image, time) in enumerate(frames)]
    result = run_slam(small_room.rig, spoilt, mode=mode)
    mask = result.slam.refined_rig().camera.mask
    assert kinds(result) == {"fixed_pixels"} and (mask[-48:] == 0).mean() > 0.9 and mask[:170].all()
    assert scored(small_room, result).ate_se3 < 0.03 and wrong_seconds(truth, result.estimates) <= 1


@every_mode
@pytest.mark.parametrize(("wheels", "noise"), [(True, 0), (True, 0.7), (False, 0)])
def test_a_frozen_image_is_never_tracked(small_room, frames, truth, mode, wheels, noise):
    spoilt = [
        (with_noise(frames[50][0], n, noise) if 50 < n < 70 else image, time) for n, (image, time) in enumerate(frames)
    ]
    result = run_slam(small_room.rig, spoilt[:110], small_room.odometry() if wheels else (), mode=mode)
    assert "frozen_image" in kinds(result) and State.TRACKING not in result.states[51:70]
    assert result.states[-1] == State.TRACKING and wrong_seconds(truth, result.estimates) <= 1
    assert not wheels or (set(result.states[51:70]) == {State.COASTING} and scored(small_room, result).ate_se3 < 0.05)


@every_mode
@pytest.mark.parametrize(
    ("fault", "words"),
    [("long", "1.2.* times.*radius.*height"), ("dead", "no motion"), ("reset", "jump")],
)
def test_faulty_wheels_are_named(small_room, frames, truth, mode, fault, words):
    wheels = small_room.odometry()
    later = wheels[:, 0] > 5
    if fault == "long":
        wheels[:, 1:3] *= 1.22
    elif fault == "dead":
        wheels[later, 1:] = wheels[later][0, 1:]
    else:
        wheels[later, 1:3] -= wheels[later][0, 1:3]
    result = run_slam(small_room.rig, frames, wheels, mode=mode)
    assert "wheels" in kinds(result) and re.search(words, message(result, "wheels"))
    assert fault != "long" or result.slam.scale_sigma > 0.5 * abs(np.log(scored(small_room, result).scale))
    assert wrong_seconds(truth, result.estimates) <= 1


@pytest.mark.parametrize("late_s", [-0.08, -0.04, 0.04, 0.08])
def test_wheels_on_a_clock_that_is_a_little_off_keep_their_scale(small_room, late_s):
    wheels = small_room.odometry()
    wheels[:, 0] += late_s
    result = run_slam(small_room.rig, frames_of(small_room, 1, 120), wheels)
    assert kinds(result) == set() and scored(small_room, result).scale == pytest.approx(1, abs=0.03)


@every_mode
def test_a_step_ahead_is_not_taken_for_a_loss_of_scale(mode):
    stairs = Simulator("stairs", camera=SMALL)
    result = run_slam(stairs.rig, frames_of(stairs), mode=mode)
    assert kinds(result) == set() and scored(stairs, result).scale == pytest.approx(1, abs=0.05)
    assert mode != "keyframe" or wrong_seconds(true_path(stairs, len(stairs.timestamps)), result.estimates) == 0


def test_a_gap_in_the_gyro_is_named(small_room, frames):
    gyro = small_room.gyro()
    assert kinds(run_slam(small_room.rig, frames[:50], gyro=gyro[(gyro[:, 0] < 2) | (gyro[:, 0] > 3)])) == {"gyro"}


def carried(simulator, frames, leave, resume):
    """The drive up to frame `leave`, two dark seconds with the wheels standing, and the drive from frame `resume`."""
    left_s, shift_s = frames[leave][1], frames[leave][1] + 2.1 - frames[resume][1]
    dark = [(with_noise(np.full_like(frames[0][0], 4), n), left_s + 0.1 * n) for n in range(1, 21)]
    later = [(image, time + shift_s) for image, time in frames[resume : resume + 40]]
    times = np.arange(0, later[-1][1] + 0.2, 0.05)
    jump = simulator.drive.T_world_robot(left_s) @ invert(simulator.drive.T_world_robot(frames[resume][1]))
    poses = np.array(
        [
            simulator.drive.T_world_robot(min(time, left_s))
            if time < later[0][1]
            else jump @ simulator.drive.T_world_robot(time - shift_s)
            for time in times
        ]
    )
    wheels = np.column_stack([times, poses[:, :2, 3], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])
    return [*frames[: leave + 1], *dark, *later], wheels


@every_mode
def test_a_carried_robot_is_found_in_the_map(small_room, frames, mode, search_delay):
    result = run_slam(small_room.rig, *carried(small_room, frames, 140, 30), mode=mode)
    last = result.estimates[-1]
    assert "carried" in kinds(result) and last.state == State.TRACKING and last.segment == 0
    np.testing.assert_allclose(last.T_world_camera, small_room.T_world_camera(2 * 69), atol=0.08)


@every_mode
def test_a_robot_that_is_carried_to_a_new_place_begins_a_new_segment(small_room, frames, mode, search_delay):
    elsewhere = [*frames[:50], *frames_of(small_room, 2, 560)[220:]]
    result = run_slam(small_room.rig, *carried(small_room, elsewhere, 49, 50), mode=mode)
    assert "carried" in kinds(result) and result.estimates[-1].state == State.TRACKING
    assert all(estimate.T_world_camera is None or estimate.segment == 1 for estimate in result.estimates[70:])


@every_mode
def test_nothing_is_built_on_something_that_fills_the_view(small_room, frames, mode):
    cloth, pixels = np.tile(small_room.image(500), (2, 3)), np.mgrid[:240, :320][::-1].reshape(2, -1).T
    rays = SMALL.unproject(pixels.astype(float))
    u, v = np.float32(250 * rays[:, :2] / rays[:, 2:] + 200).T.reshape(2, 240, 320)
    passing = [
        (with_noise(cv2.remap(cloth, u + 6 * n, v, cv2.INTER_LINEAR), n), frames[29][1] + 0.1 * n) for n in range(1, 41)
    ]
    later = [(image, time + 4) for image, time in frames[30:45]]
    result = run_slam(small_room.rig, [*frames[:30], *passing, *later], mode=mode)
    assert kinds(result) == {"moving_view"} and State.TRACKING not in result.states[30:70]
    assert result.states[-1] == State.TRACKING and len(result.slam.segments()) == 1


@every_mode
def test_metres_that_nothing_confirms_are_given_up(small_room, mode):
    settings = {
        f"{section}.floor_scale": False
        for section in {"keyframe": ["mapping"], "filter": ["filter"]}.get(mode, ["mapping", "filter"])
    }
    result = run_slam(small_room.rig, frames_of(small_room, 2, 440), mode=mode, settings=settings)
    sigmas = [estimate.scale_sigma for estimate in result.estimates if estimate.T_world_camera is not None]
    assert kinds(result) == {"scale"} and 0.02 < sigmas[0] < 0.08 and sigmas[-1] is None


@pytest.mark.parametrize("factor", [0.4, 2.2])
def test_a_scale_that_has_run_away_is_repaired(small_room, frames, truth, monkeypatch, factor):
    add_keyframe = Mapper.add_keyframe

    def spoilt(mapper, *arguments):
        if len(mapper._draft.keyframes) == 8:
            mapper._draft.rescale(0, factor)
            baselines = mapper._draft.factors[FloorBaselines]
            mapper._draft.factors = {FloorBaselines: replace(baselines, length=factor * baselines.length)}
        return add_keyframe(mapper, *arguments)

    monkeypatch.setattr(Mapper, "add_keyframe", spoilt)
    result = run_slam(small_room.rig, frames)
    assert any("repaired" in finding.message for finding in result.slam.warnings)
    assert score(rows(truth, slice(200, None)), result.trajectory).scale == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("localize_only", [False, True])
def test_a_saved_map_that_is_not_in_view_is_named(small_room, frames, tmp_path, localize_only):
    run_slam(small_room.rig, frames[:40]).slam.save_map(tmp_path / "map.npz")
    elsewhere = frames_of(small_room, 2, 500)[215:]
    result = run_slam(small_room.rig, elsewhere, map=load_map(tmp_path / "map.npz"), localize_only=localize_only)
    assert kinds(result) == {"map_not_found"}


def test_the_doubt_from_coasting_stays_after_the_view_is_back(small_room, frames):
    dark = [(image * (not 45 < n < 100), time) for n, (image, time) in enumerate(frames)]
    seeing, blind = (run_slam(small_room.rig, drive, small_room.odometry()) for drive in (frames, dark))
    assert blind.states[-1] == State.TRACKING and blind.world.links.dead_reckoned.sum() == 1
    assert blind.estimates[-1].covariance[5, 5] > 4 * seeing.estimates[-1].covariance[5, 5]
