from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from filter_frontend.association.matchers.planes import homographies, visible
from filter_frontend.landmarks import management
from filter_frontend.landmarks.initializers.stereo import triangulate_stereo
from filter_frontend.landmarks.xyz import angular_nonlinearity, depth_threshold, position_jacobian, switch_forms
from filter_frontend.measurements.constraints import FrameConstraints, widened_noise
from filter_frontend.measurements.motion_updates import DeadReckoningUpdate
from filter_frontend.settings import EkfSettings
from filter_frontend.state.cameras import CameraView
from filter_frontend.state.inverse_depth import Landmarks, direction, from_rays
from filter_frontend.state.prediction import ProcessNoise, predict
from filter_frontend.state.vector import PREVIOUS_VIEW, State, landmark_block
from filter_frontend.virtual_sensor import relative_motion
from ptam_robot import InputError, Mount, Rig, Slam, Stereo
from ptam_robot import State as Status
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import exp, make_pose
from ptam_robot.geometry.two_view import homogeneous, transfer
from ptam_robot.map.calibration import Calibration
from ptam_robot.map.point_creation import points_at
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.matcher import predict as predict_points
from ptam_robot.rig import mount_at
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.sensors.mount import robot_motion, robot_motion_jacobian
from ptam_robot.simulation.drive import Leg, spin, straight
from ptam_robot.simulation.scenes import SCENES
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.vision.corners import spread_corners
from ptam_robot.vision.pyramid import PyramidBuilder
from tests.filter_frontend.state.test_equations import AXES, POSE, VIEW, Y, assert_jacobian, difference, moved
from tests.support import SMALL, frames_of, run_slam, scored

MOUNT = Mount((0.2, 0.05, 0.4), (2, 15, -3)).T_robot_camera


@pytest.mark.parametrize(("baseline_m", "threshold_m"), [(0.15, 5.71), (0.2, 6.69), (0.3, 8.35), (0.4, 9.81)])
def test_bergasas_table_1(baseline_m, threshold_m):
    assert depth_threshold(202, baseline_m) == pytest.approx(threshold_m, abs=0.03)


def test_the_angular_index_is_the_second_derivative_over_the_first():
    z = 5 + 1e-3 * np.arange(-1, 2)
    indexes = [abs(np.diff(f, 2)[0] / (f[2] - f[0]) * 2e3) for f in (np.arctan(z / 2), np.arctan(np.hypot(2, z) / 3))]
    assert angular_nonlinearity(2, 3, 5) == pytest.approx(sum(indexes), rel=1e-4)


def test_jacobians_through_the_baseline_and_the_mount():
    camera, landmarks, first = (
        CameraView(None, exp(np.array([0.2, 0, 0.01, 0.02, -0.05, 0]))),
        Landmarks.blank(1)._replace(y=Y, axes=AXES),
        np.arange(1),
    )
    assert_jacobian(
        camera.observe(landmarks, first, POSE)[1][0],
        lambda e: camera.observe(landmarks, first, moved(POSE, e), Y + e[6:])[0][0],
        12,
    )
    T, J = relative_motion(VIEW, POSE)
    assert_jacobian(
        robot_motion_jacobian(MOUNT, T) @ J,
        lambda e: difference(
            robot_motion(MOUNT, relative_motion(moved(VIEW, e[6:]), moved(POSE, e))[0]), robot_motion(MOUNT, T)
        ),
        12,
    )
    assert_jacobian(
        position_jacobian(Y, AXES)[0],
        lambda e: (Y + e)[0, :3] + AXES[0] @ direction.py_func(*(Y + e)[0, 3:5]) / (Y + e)[0, 5],
        6,
    )


def test_a_landmark_switches_both_ways_after_15_frames_and_keeps_its_covariances():
    state, rng = State(VIEW), np.random.default_rng(0)
    y, by_camera, _ = from_rays(np.array([[0.2, -0.1]]), np.array([0.5]), VIEW)
    state.add(
        Landmarks.blank(1)._replace(y=y, axes=AXES.copy()),
        by_camera,
        np.zeros((1, 6, 6)),
        np.zeros(1, int),
        np.zeros((1, 6, 6)),
    )
    root = rng.normal(0, 1e-3, state.P.shape)
    state.P[:] = root @ root.T

    def of_camera_and_point():
        J = np.zeros((9, 12))
        J[:6, :6], J[6:, 6:] = np.eye(6), position_jacobian(state.landmarks.y, state.landmarks.axes)[0]
        return J @ state.joint_covariances(landmark_block(np.arange(1)))[0] @ J.T

    before = of_camera_and_point()
    for threshold_m, xyz in ((5, True), (1, False)):
        for _ in range(15):
            assert state.landmarks.xyz[0] != xyz
            switch_forms(state, threshold_m)
        assert state.landmarks.xyz[0] == xyz and (state.inverse_range_variances()[0] == 0) == xyz
        np.testing.assert_allclose(of_camera_and_point(), before, atol=1e-14)


def test_removal_by_utility_by_half_by_depth_and_in_an_emergency():
    settings, landmarks = EkfSettings(max_landmarks=15, early_removal=False, min_matches=0), Landmarks.blank(15)
    landmarks.found[:] = landmarks.attempts[:] = 100
    for frame in range(1, 22):
        management.record_search(landmarks, np.arange(14), np.arange(1, 14), 0.8)
        assert management.choose_removals(landmarks, np.ones(15), settings).tolist() == [frame == 21] + [False] * 14
    assert landmarks.utility[[0, 1, 14]] == pytest.approx([0.8**21, 1, 1])
    landmarks.y[3, 5], landmarks.found[5] = -3, 40
    assert np.flatnonzero(management.choose_removals(landmarks, np.ones(15), settings)).tolist() == [0, 3, 5]
    landmarks = Landmarks.blank(15)
    management.record_search(landmarks, np.arange(6), np.arange(6), 0.8)
    leaving = management.choose_removals(landmarks, np.ones(15), settings.model_copy(update={"min_matches": 10}))
    assert np.flatnonzero(leaving).tolist() == [6, 7, 8, 9]


def test_wheels_and_gyro_alone_carry_the_camera_up_a_ramp():
    state, robot = State(MOUNT), np.eye(4)
    calibration = Calibration.of(Rig(SMALL, mount_at(MOUNT)))
    state.velocity, state.P[6:12, 6:12] = np.array([0.5, 0, 0]), 0.01 * np.eye(6)
    for step in range(100):
        motion = exp(np.array([0.025, 0, 0, 0, -0.01 * (20 <= step < 40), 0.004 * (step > 60)]))
        state.clone_pose(PREVIOUS_VIEW)
        before = DeadReckoning(0, np.eye(4), 0, 0)
        after = DeadReckoning(0.05, motion, 0.025, 1e-4)
        predict(state, 0.05, widened_noise(ProcessNoise(2, 1.5), after.since(before), True))
        frames = Frame(None, None, before), Frame(None, None, after)
        FrameConstraints([DeadReckoningUpdate()], *frames, True, calibration).apply(state)
        robot = robot @ motion
    error = difference(robot @ MOUNT, state.T_world_camera)
    assert robot[2, 3] > 0.3 and np.abs(error).max() < 0.03 and error @ np.linalg.solve(state.P[:6, :6], error) < 6


@pytest.fixture(scope="module")
def corner():
    route = [straight(1.5), Leg(0.8, 0, 0), spin(90), Leg(0.8, 0, 0), straight(1.5)]
    simulator = Simulator(SCENES["square"](np.random.default_rng(1))._replace(route=route), 1, True, SMALL)
    return simulator, frames_of(simulator)


def test_the_pair_gives_the_floors_depth_and_tilt(room):
    simulator = Simulator("room", 7, stereo=True)
    builder, floor = PyramidBuilder(room.rig.camera), Floor(simulator.T_world_camera(0))
    left, right = (
        builder.build(simulator.image(0)),
        CameraView(builder.build(simulator.image(0, True)), simulator.rig.stereo.T_left_right),
    )
    pixels = spread_corners(left, 1, 200, 7)
    corners = points_at(left, 0, pixels[pixels[:, 1] > 350], np.ones((pixels[:, 1] > 350).sum(), np.int64))
    found = triangulate_stereo(corners, left, right)
    rays = corners.xy_rho[found, :2]
    assert found.sum() > 15 and np.median(np.abs(corners.xy_rho[found, 2] / floor.inverse_depth(rays) - 1)) < 0.01
    assert np.median(np.linalg.norm(corners.slope[found] - floor.slope(rays), axis=1)) < 0.4 * np.median(
        floor.slope(rays)[:, 1]
    )


def test_the_homography_follows_the_plane_and_the_visibility_rule_holds(room, drive):
    pyramid, T = PyramidBuilder(room.rig.camera).build(drive[0][0]), exp(np.array([0.1, 0, -0.3, 0, 0.1, 0.2]))
    points = points_at(pyramid, 0, np.array([[300.0, 280]]), np.zeros(1, np.int64))
    points.xy_rho[:, 2], points.slope[:], points.views[:] = 0.5, [0.5, 2], 1
    seen = predict_points(pyramid, points, np.eye(4)[None], T, np.arange(1))
    ray = homogeneous(room.rig.camera.unproject([[304, 277]])[:, :2]) / [
        *room.rig.camera.unproject([[304, 277]])[0, [2, 2]],
        1,
    ]
    rho = 0.5 * (1 + (ray[:, :2] - points.xy_rho[:, :2]) @ [0.5, 2])
    offset = room.rig.camera.project(homogeneous(transfer(ray[:, :2], rho, T))) - seen.pixel
    back = homographies(pyramid.lens, points, seen, T[None])[0] @ homogeneous(offset)[0]
    np.testing.assert_allclose(back[:2] / back[2], [4, -3], atol=0.01)
    centres = np.array([[0, 0, 0.5], [0, 0, 0.7], [0, 0, -1], [1.3, 0, 0.5], [1.5, 0, 0.7]])
    poses = np.array([make_pose(np.eye(3), -centre) for centre in centres])
    assert visible(np.tile([0, 0, 0.5], (5, 1)), poses).tolist() == [True, False, False, True, False]


@pytest.mark.parametrize("matching", ["patches", "orb", "planes"])
def test_each_matcher_tracks_in_stereo_and_the_state_never_passes_its_bound(corner, matching, monkeypatch):
    (simulator, frames), sizes, add = corner, [], State.add
    monkeypatch.setattr(
        State,
        "add",
        lambda self, *new: (add(self, *new), sizes.append((len(self.landmarks.y), self.landmarks.xyz.sum()))),
    )
    result = run_slam(simulator.rig, frames, mode="filter", settings={"filter.matching": matching})
    assert scored(simulator, result).coverage == 1 and scored(simulator, result).ate_se3 < 0.03
    assert np.max(sizes, axis=0)[0] == 60 and np.max(sizes, axis=0)[1] > 0


@pytest.mark.parametrize("covered", [0, 2])
def test_either_camera_carries_on_while_the_other_is_covered(corner, covered):
    simulator, frames = corner
    frames = [
        [0 * part if index == covered and 2 < frame[1] < 6 else part for index, part in enumerate(frame)]
        for frame in frames
    ]
    result = run_slam(simulator.rig, frames, mode="filter")
    assert set(result.states) == {Status.TRACKING} and scored(simulator, result).ate_se3 < 0.1


@pytest.mark.parametrize("sensors", ["odometry", "gyro", "both"])
def test_each_sensor_works_alone_and_wheels_coast_through_the_dark(corner, sensors):
    simulator, frames = corner
    dark = (lambda time: 5 < time < 5.4) if sensors == "gyro" else (lambda time: 3 < time < 8)
    odometry, gyro = (
        simulator.odometry() if sensors != "gyro" else (),
        simulator.gyro() if sensors != "odometry" else (),
    )
    result = run_slam(
        simulator.rig, [(image * (not dark(t)), t) for image, t, _ in frames], odometry, gyro, mode="filter"
    )
    assert {e.state for e in result.estimates if dark(e.timestamp)} == {
        Status.LOST if sensors == "gyro" else Status.COASTING
    }
    assert result.states[-1] == Status.TRACKING and len(result.slam.segments()) == 1
    assert scored(simulator, result).ate_se3 < 0.05


def test_wheels_that_read_a_little_long_are_corrected_without_a_warning(room, drive):
    poses = np.array([room.drive.T_world_robot(time) for _, time in drive])
    wheels = np.c_[room.timestamps[: len(drive)], 1.025 * poses[:, :2, 3], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])]
    result = run_slam(room.rig, drive, wheels, mode="filter")
    ours = np.linalg.norm((result.estimates[-1].T_world_camera - result.estimates[70].T_world_camera)[:3, 3])
    true = np.linalg.norm((room.T_world_camera(len(drive) - 1) - room.T_world_camera(70))[:3, 3])
    assert ours / true == pytest.approx(1, abs=0.006) and not result.slam.warnings


def test_a_gap_falls_back_to_constant_velocity_with_one_warning(corner, caplog):
    simulator, frames = corner
    odometry = np.delete(simulator.odometry(), [*range(20, 32), *range(50, 65)], 0)
    result = run_slam(simulator.rig, [frame[:2] for frame in frames], odometry, mode="filter")
    assert scored(simulator, result).coverage == 1 and scored(simulator, result).ate_se3 < 0.03
    assert caplog.text.count("has a gap") == 1


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
def test_a_gyro_in_axes_of_its_own_needs_no_mount(corner, mode):
    (simulator, frames), turn = corner, Rotation.from_rotvec([10, 80, -30], degrees=True)
    gyro = simulator.gyro()
    gyro[:, 1:] = gyro[:, 1:] @ simulator.rig.mount.T_robot_camera[:3, :3] @ turn.as_matrix()
    for mount in (None, simulator.rig.mount):
        rig = replace(simulator.rig, mount=mount, gyro_rotation_deg=(10, 80, -30))
        result = run_slam(rig, frames[:47] + frames[50:70], gyro=gyro, mode=mode)
        assert scored(simulator, result).coverage == 1 and np.abs(result.system.odometer.gyro.errors.x).max() < 0.012


@pytest.mark.parametrize("mode", ["keyframe", "filter"])
def test_swapped_cameras_and_a_zero_baseline_are_named(corner, mode):
    simulator, ((left, time, right), *_) = corner
    with pytest.raises(InputError, match="swapped"), Slam(simulator.rig, mode) as slam:
        slam.track(right, time, left)
    with pytest.raises(InputError, match="baseline"):
        Stereo(SMALL, (0, 0, 0))


@pytest.mark.parametrize("mounted", [True, False])
def test_hybrid_mode_closes_the_lap_and_repeats(mounted):
    simulator = Simulator("room", 2, camera=SMALL)
    rig, frames = simulator.rig if mounted else replace(simulator.rig, mount=None), frames_of(simulator)
    alone, hybrid = (run_slam(rig, frames, mode=mode) for mode in ("filter", "hybrid"))
    assert hybrid.world.loops >= 1 and scored(simulator, hybrid).coverage == 1
    assert scored(simulator, hybrid).ate_sim3 < 0.5 * scored(simulator, alone).ate_sim3
    again = run_slam(rig, frames[:60], mode="hybrid")
    np.testing.assert_array_equal(again.estimates[-1].T_world_camera, hybrid.estimates[59].T_world_camera)
