from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import Slam, State, load_map
from ptam_robot.geometry.poses import invert
from ptam_robot.io.images import write_image
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.simulation.scenes import distance_to_boxes
from ptam_robot.simulation.simulator import Simulator
from tests.support import command, run_slam, scored, summary_of

BLACK = np.zeros((480, 640), np.uint8)


@pytest.fixture(scope="module")
def filtered(room, drive):
    return run_slam(room.rig, drive, mode="filter")


@pytest.mark.parametrize(
    "settings",
    [
        {"initialization": "undelayed"},
        {"initialization": "concurrent"},
        {"initialization": "concurrent", "direction_noise": 1e11},
        {"first_view": "independent", "beta_min_deg": 20, "alpha_min_deg": 5},
        {"max_landmarks": 25},
    ],
    ids=str,
)
def test_each_method_tracks_within_its_bound(room, drive, settings):
    result = run_slam(room.rig, drive, mode="filter", settings={"filter": settings})
    assert scored(room, result).coverage == 1 and scored(room, result).ate_se3 < 0.02
    assert max(len(e.reading.landmarks) for e in result.estimates if e.reading) == settings.get("max_landmarks", 60)


def test_it_starts_in_metres_from_the_floor_and_its_covariance_covers_its_error(room, filtered):
    assert filtered.slam.scale_source == "floor" and scored(room, filtered).scale == pytest.approx(1, abs=0.02)
    for frame, estimate in list(enumerate(filtered.estimates))[30:]:
        error = estimate.T_world_camera[:3, 3] - room.T_world_camera(frame)[:3, 3]
        assert error @ np.linalg.solve(estimate.covariance[:3, :3], error) < 25
        assert 0 < np.linalg.eigvalsh(estimate.covariance).min() < np.trace(estimate.covariance) < 0.1**2


def test_without_a_mount_or_a_target_the_scale_is_unknown(room, drive):
    result = run_slam(replace(room.rig, mount=None), drive[:80], mode="filter")
    assert result.slam.scale_source is None and scored(room, result).ate_sim3 < 0.01


def test_landmarks_that_left_the_state_stay_in_the_map(room, filtered):
    cloud = filtered.slam.points()
    assert (filtered.world.points.anchor >= 2).sum() > 2 * 60
    assert np.mean(distance_to_boxes(cloud, room.boxes) < 0.25) > 0.9


def test_the_virtual_sensor_reads_the_true_motion_and_ranges(room, filtered):
    nees = []
    for frame in range(40, 130):
        reading, pose = filtered.estimates[frame].reading, room.T_world_camera(frame)
        error = reading.T_previous_camera[:3, 3] - (invert(room.T_world_camera(frame - 1)) @ pose)[:3, 3]
        assert np.linalg.norm(error) < 0.002 and np.trace(reading.motion_covariance[:3, :3]) < 0.005**2
        nees.append(error @ np.linalg.solve(reading.motion_covariance[:3, :3], error))
        assert not np.isnan(reading.range_bearing).any() and not np.isnan(reading.covariance).any()
    assert np.mean(nees) < 6
    (r, azimuth, elevation), sigma = reading.range_bearing.T, np.sqrt(reading.covariance[:, 0, 0])
    known = sigma < 0.05 * np.where(np.isfinite(r), r, 0)
    local = r * np.array([np.cos(elevation) * np.sin(azimuth), -np.sin(elevation), np.cos(elevation) * np.cos(azimuth)])
    distances = distance_to_boxes(local.T[known] @ pose[:3, :3].T + pose[:3, 3], room.boxes)
    assert known.sum() > 20 and np.mean(distances < 3 * sigma[known]) > 0.9


def test_keyframe_mode_goes_on_in_the_filters_map(room, drive, filtered, tmp_path):
    filtered.slam.save_map(tmp_path / "map.npz")
    result = run_slam(room.rig, drive[18:100], map=load_map(tmp_path / "map.npz"))
    np.testing.assert_allclose(result.trajectory.T_world_camera[-1], room.T_world_camera(99), atol=0.03)


def test_a_replay_repeats(room, drive, filtered):
    again = run_slam(room.rig, drive, mode="filter")
    assert again.trajectory.T_world_camera.tobytes() == filtered.trajectory.T_world_camera.tobytes()


@pytest.mark.parametrize("dark_frames", [3, 16])
def test_it_is_lost_in_the_dark_and_recovers_in_the_same_world(room, drive, dark_frames):
    dark = range(50, 50 + dark_frames)
    result = run_slam(
        room.rig, [(BLACK if i in dark else image, t) for i, (image, t) in enumerate(drive)], mode="filter"
    )
    assert {result.states[i] for i in dark} == {State.LOST} and result.states[-1] == State.TRACKING
    assert len(result.slam.segments()) == 1 and scored(room, result).ate_se3 < 0.02


def test_black_frames_and_a_still_camera_give_no_pose(room, drive):
    frames = [(BLACK if index < 5 else drive[index % 3][0], index / 20) for index in range(25)]
    assert set(run_slam(room.rig, frames, mode="filter").states) == {State.INITIALIZING}


def test_a_ruined_covariance_is_a_loss_and_never_a_nan(room, drive):
    with Slam(room.rig, "filter") as slam:
        for index, frame in enumerate(drive[:70]):
            if index == 50:
                slam._system.frontend.ekf.state.P[:] = np.nan
            estimate = slam.track(*frame)
            assert (
                estimate.T_world_camera is None
                or np.isfinite(estimate.T_world_camera + estimate.covariance.sum()).all()
            )
    np.testing.assert_allclose(estimate.T_world_camera, room.T_world_camera(69), atol=0.03)


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
def test_in_an_unknown_place_it_starts_a_piece_of_its_own(room, drive, tmp_path, mode):
    other = Simulator("room", seed=8)
    for index, image in enumerate([*(image for image, _ in drive[:70]), *map(other.image, range(30, 65))]):
        write_image(tmp_path / f"{index}.pgm", image)
    save_rig(room.rig, tmp_path / "rig.yaml")
    out = tmp_path / "out"
    done = command("run", tmp_path, "--out", out, "--mode", mode)
    assert "could not be joined" in done.stdout and summary_of(out)["segments"] == 2
    for first, second in (("trajectory", "trajectory_segment_1"), ("trajectory_live", "trajectory_live_1")):
        assert np.loadtxt(out / f"{first}.txt")[-1, 0] == 69 / 20 < np.loadtxt(out / f"{second}.txt")[0, 0]
