"""Accuracy on the real recordings, through the command and with default settings."""

import csv

import numpy as np
import pytest

from ptam_robot import Trajectory, load_map
from ptam_robot.evaluation.metrics import score
from ptam_robot.io.images import read_grey
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.io.trajectory_file import read_trajectory
from scripts.benchmarks.robustness import WAYS, played
from tests.support import run_recording, run_slam


@pytest.mark.parametrize(
    ("name", "figure", "limit_m"),
    [
        ("kitti_00", "ate_se3", 1.5),
        ("kitti_09", "ate_se3", 4.0),
        ("euroc_mh01", "ate_sim3", 0.015),
        ("monoslam_desk", "ate_sim3", 0.02),
    ],
)
def test_one_camera(data, tmp_path, name, figure, limit_m):
    result, summary = run_recording(data / name, tmp_path, "--sensors", "camera")
    assert result.coverage >= 0.97 and getattr(result, figure) <= limit_m
    assert summary["scale_source"] == ("floor" if figure == "ate_se3" else None)


@pytest.mark.parametrize(
    ("name", "initialization", "coverage", "figure", "limit_m"),
    [
        ("monoslam_desk", "delayed", 0.98, "ate_se3", 0.03),
        ("monoslam_desk", "undelayed", 0.98, "ate_se3", 0.04),
        ("monoslam_desk", "concurrent", 0.98, "ate_se3", 0.04),
        ("euroc_mh01", "delayed", 0.95, "ate_sim3", 0.05),
        ("kitti_00", "delayed", 0.95, "ate_sim3", 3.0),
    ],
)
def test_the_filter(data, tmp_path, name, initialization, coverage, figure, limit_m):
    options = ("--mode", "filter", "--sensors", "camera", "--set", f"filter.initialization={initialization}")
    result, summary = run_recording(data / name, tmp_path, *options)
    assert result.coverage >= coverage and getattr(result, figure) <= limit_m
    assert summary["scale_source"] == {"monoslam_desk": "target", "kitti_00": "floor"}.get(name)
    if name == "monoslam_desk":  # linearisation errors must not move the scale
        assert result.scale == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("name", "limit_m"), [("kitti_raw_0005", 1.2), ("kitti_09", 0.75)])
def test_neither_traffic_nor_a_few_wrong_depths_change_the_filters_scale(data, tmp_path, name, limit_m):
    result, summary = run_recording(data / name, tmp_path, "--mode", "filter", "--sensors", "camera")
    assert result.coverage == 1 and result.ate_se3 <= limit_m and not summary["warnings"]
    if name == "kitti_09":
        paths = (read_trajectory(file) for file in (tmp_path / "trajectory.txt", data / name / "reference.txt"))
        ours, true = (np.linalg.norm(np.diff(path.T_world_camera[::10, :3, 3], axis=0), axis=1) for path in paths)
        assert ours == pytest.approx(true, rel=0.09)


@pytest.mark.parametrize(("name", "limit_m"), [("kitti_00", 0.3), ("euroc_mh01", 0.01)])
def test_stereo(data, tmp_path, name, limit_m):
    result, summary = run_recording(data / name, tmp_path)
    assert result.coverage == 1 and result.ate_se3 <= limit_m and summary["scale_source"] == "stereo"


@pytest.mark.parametrize(
    ("name", "odometry", "coverage", "figure", "limit_m"),
    [
        ("turtlebot_square", "odometry_slip.csv", 1.0, "ate_se3", 0.04),
        ("euroc_mh01", None, 0.99, "ate_se3", 0.03),
        ("kitti_00", None, 0.99, "ate_se3", 1.0),
        ("kitti_raw_0005", None, 0.99, "ate_sim3", 0.5),
    ],
)
def test_the_filter_with_every_sensor_that_a_recording_has(data, tmp_path, name, odometry, coverage, figure, limit_m):
    options = ("--odometry", data / name / odometry) if odometry else ()
    result, summary = run_recording(data / name, tmp_path, "--mode", "filter", *options)
    assert result.coverage >= coverage and getattr(result, figure) <= limit_m and result.rot_deg <= 3
    assert len(summary["sensors"]) == (4 if name == "kitti_raw_0005" else 2)


@pytest.mark.parametrize("matching", ["patches", "orb"])
def test_the_filter_does_not_starve_on_a_slow_robot(data, tmp_path, matching):
    options = ("--mode", "filter", "--sensors", "camera", "--max-frames", 110, "--set", f"filter.matching={matching}")
    result, summary = run_recording(data / "turtlebot_square", tmp_path, *options)
    assert summary["lost"] == 0 and result.ate_sim3 < 0.01


def test_hybrid_mode_improves_on_the_filter(data, tmp_path):
    alone, hybrid = (
        run_recording(data / "kitti_00", tmp_path / mode, "--mode", mode, "--sensors", "camera")[0]
        for mode in ("filter", "hybrid")
    )
    assert hybrid.coverage >= 0.95 and hybrid.ate_sim3 <= 0.8 * alone.ate_sim3


def test_nearly_pure_rotation(data, tmp_path):
    result, _ = run_recording(data / "tum_fr1_rpy", tmp_path, "--sensors", "camera")
    assert result.coverage >= 0.9 and result.rot_deg <= 3


def test_the_turtlebots_square_is_one_map_that_it_localises_in(data, tmp_path):
    source = data / "turtlebot_square"
    result, _ = run_recording(source, tmp_path, "--sensors", "camera")
    assert result.coverage >= 0.95 and result.ate_se3 <= 0.06 and result.rot_deg <= 2
    recording, (times, poses) = open_recording(source), read_trajectory(source / "reference.txt")
    frames = zip(map(read_grey, recording.footage.files[400:]), recording.footage.timestamps[400:], strict=True)
    later = run_slam(recording.rig, frames, map=load_map(tmp_path / "map.npz"), localize_only=True)
    kept = times >= recording.footage.timestamps[400]
    result = score(Trajectory(times[kept], poses[kept]), later.trajectory)
    assert result.coverage >= 0.9 and result.ate_se3 <= 0.03


def test_the_turtlebot_with_slipping_wheels(data, tmp_path):
    source = data / "turtlebot_square"
    result, _ = run_recording(source, tmp_path, "--odometry", source / "odometry_slip.csv")
    assert result.coverage == 1 and result.ate_se3 <= 0.025 and result.rot_deg <= 1.5


def test_the_turtlebot_starts_within_15_cm(data, tmp_path):
    source = data / "turtlebot_square"
    result, _ = run_recording(source, tmp_path, "--sensors", "camera", "--max-frames", 110)
    rows = csv.DictReader((tmp_path / "frames.csv").read_text().splitlines())
    started = next(float(row["timestamp"]) for row in rows if row["state"] == "tracking")
    times, poses = read_trajectory(source / "reference.txt")
    assert np.interp(started, times, np.linalg.norm(poses[:, :3, 3] - poses[0, :3, 3], axis=1)) <= 0.15
    assert result.ate_sim3 <= 0.01


@pytest.mark.parametrize(
    ("name", "frames", "limit_m"), [("kitti_09", slice(60, 200, 2), 1.5), ("euroc_mh01", slice(None, 100, -1), 0.015)]
)
def test_other_cuts_of_the_same_recordings(data, name, frames, limit_m):
    recording, sign = open_recording(data / name), np.sign(frames.step)
    times = np.array(recording.footage.timestamps[frames])
    result = run_slam(recording.rig, zip(map(read_grey, recording.footage.files[frames]), sign * times, strict=True))
    assert len(result.trajectory.timestamps) == len(times)
    estimate = Trajectory(times, result.trajectory.T_world_camera)
    assert score(read_trajectory(data / name / "reference.txt"), estimate).ate_sim3 <= limit_m


@pytest.mark.parametrize(
    ("name", "way", "limit_m"), [("kitti_09", "Backwards", 0.6), ("kitti_raw_0005", "As recorded", 0.34)]
)
def test_the_hardest_ways_to_play_them(data, name, way, limit_m):
    result = played(data / name, *WAYS[way])
    assert result.coverage == 1 and result.ate_sim3 < limit_m
