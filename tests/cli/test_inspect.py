import json
import os
import shlex

import cv2
import numpy as np
import pytest

from ptam_robot import Camera, Mount, Rig
from ptam_robot.inspection import survey as surveying
from ptam_robot.inspection.lens_view import LensView
from ptam_robot.inspection.picture import save_picture
from ptam_robot.inspection.streams import timing
from ptam_robot.inspection.text import format_report
from ptam_robot.io.pipeline.config import resolve_config
from tests.io.recordings.test_bags import robot_bag
from tests.support import assert_refused, command, summary_of

CAMERAS = [
    Camera("pinhole", (640, 480), (320, 320, 319.5, 239.5)),
    Camera("radtan", (640, 480), (500, 510, 300, 250), (-0.2, 0.05, 0.001, 0.002)),
    Camera("fisheye", (640, 480), (300, 300, 320, 240), (0.02, -0.01, 0, 0)),
    Camera("fov", (640, 480), (400, 400, 320, 240), (0.9,)),
    Camera("davison", (320, 240), (195, 195, 162, 125), (9e-6,)),
]


def surveyed(source, **options):
    return surveying.survey(source, resolve_config(None, [], options)).report


def test_a_bag_is_described_without_compiling_and_its_command_runs_just_that(tmp_path):
    bag, env = robot_bag(tmp_path / "my drive.bag", "bag"), os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    done = command("inspect", bag, "--pitch", 5, "--sensors", "stereo,gyro", "--json", cwd=tmp_path, env=env)
    report = json.loads(done.stdout)
    assert done.returncode == 0 and not done.stderr and not list((tmp_path / "cache").rglob("*.nb*"))
    assert {name: (s["origin"], s["count"], s["gaps"]) for name, s in report["streams"].items()} == {
        "camera": ("/eye/left/image_raw", 20, 0),
        "stereo": ("/eye/right/image_raw", 19, 1),
        "gyro": ("/imu", 20, 0),
    }
    assert report["streams"]["camera"]["rate_hz"] == 10 and report["stereo"]["baseline_m"] == pytest.approx(0.12)
    assert report["lens"]["origin"] == "K of the CameraInfo of /eye/left/image_raw"
    assert (
        report["mount"]["rpy_deg"] == pytest.approx([1, 5, -2]) and "--pitch, laid over TF" in report["mount"]["origin"]
    )
    assert report["left_out"].keys() == {"odometry", "/eye/depth/image_raw"}
    assert cv2.imread(str(tmp_path / report["picture"])) is not None
    text = format_report(report)
    assert all(words in text for words in ("20 at 10 Hz", "1 gap, of 0.2 s at 0.4 s", "odometry: --sensors does not"))
    command(*shlex.split(report["command"])[1:], cwd=tmp_path)
    assert summary_of(tmp_path / "runs/my drive")["sensors"] == report["sensors"] == ["camera", "stereo", "gyro"]


def test_what_stops_a_run_is_an_error_after_all_that_is_known(cases, tmp_path):
    done = command("inspect", cases / "bags/service_event", cwd=tmp_path)
    assert_refused(done, "no camera calibration")
    assert "/cam/image_raw: 3 at 10 Hz" in done.stdout and not list(tmp_path.iterdir())


def test_the_picture_replaces_only_its_own_kind(cases, tmp_path):
    arguments = ["inspect", cases / "kitti_raw_colour", "--height", 1, "--out", tmp_path / "a.png"]
    cv2.imwrite(str(tmp_path / "a.png"), np.zeros((9, 9), np.uint8))
    assert_refused(command(*arguments), "a.png", "--overwrite")
    save_picture(np.zeros((480, 640), np.uint8), Rig(CAMERAS[0]), tmp_path / "a.png")
    assert command(*arguments).returncode == 0
    assert_refused(command("inspect", tmp_path, "--rig", cases / "raw_stream_rig.yaml", "--out", tmp_path), "a.png")


@pytest.mark.parametrize("name", ["calibration.npz", "ros_fisheye_ost.txt", "rostopic_echo.yaml", "matlab.json"])
def test_a_calibration_file_alone(cases, name):
    report = surveyed(cases / name, height=0.3)
    assert report["kind"] == "a calibration file" and report["error"] is None and name in report["lens"]["origin"]
    assert report["lens"]["size"] == (640, 480) and report["mount"]["position"] == (0, 0, 0.3)
    assert len(report["warnings"]) == (name.endswith((".npz", ".txt")))


def test_of_a_large_bag_only_the_start_is_read(tmp_path, monkeypatch):
    bag = robot_bag(tmp_path / "a.bag", "bag", 100)
    monkeypatch.setattr(surveying, "_MAX_BAG_MB", bag.stat().st_size / 2**20 / 4)
    report = surveyed(bag)
    assert report["frames"] == 100 and report["examined_s"] == pytest.approx(2.4) and "odometry" in report["sensors"]


def test_gaps_and_disorder_are_counted():
    described = timing(1.6e9 + np.array([0, 1, 2, 3, 7, 8, 8, 9, 11, 12]) / 8)
    assert (described["gaps"], described["longest_gap_s"], described["longest_gap_after_s"]) == (2, 0.5, 0.375)
    assert (described["out_of_order"], described["rate_hz"], described["date"]) == (1, 6, "2020-09-13 12:26:40 UTC")


@pytest.mark.parametrize("camera", CAMERAS, ids=lambda camera: camera.model)
def test_the_uncompiled_lens_is_the_cameras(camera):
    points, (width, height), (cx, cy) = (
        np.random.default_rng(0).normal([0, 0, 1], 0.6, (50, 3)),
        camera.size,
        camera.intrinsics[2:],
    )
    assert LensView(camera).project(points) == pytest.approx(camera.project(points), nan_ok=True)
    left, right, top, bottom = camera.unproject([[-0.5, cy], [width - 0.5, cy], [cx, -0.5], [cx, height - 0.5]])
    expected = np.degrees(np.arccos([left @ right, top @ bottom]))
    assert LensView(camera).field_of_view() == pytest.approx((*expected, True), abs=0.1)
    assert not LensView(Camera("radtan", (640, 480), (300, 300, 320, 240), (-0.4, 0, 0, 0))).field_of_view().fills_image


def test_the_horizon_and_the_metres_are_drawn_where_the_rig_has_them(tmp_path):
    save_picture(
        np.full((480, 640), 128, np.uint8), Rig(CAMERAS[0], Mount((0, 0, 0.7), (0, 20, 0))), tmp_path / "a.png"
    )
    picture = cv2.imread(str(tmp_path / "a.png")).astype(int)
    blue, green, red = picture[:, picture.shape[1] // 2 - 30].T
    frame = np.flatnonzero((blue == 128) & (green == 128) & (red == 128))
    top = next(row for row in frame if row + 5 in frame)  # The title's letters have that grey here and there.
    horizon, lines = (
        480 * (np.flatnonzero(is_it) - top) / (frame[-1] - top) for is_it in (red - blue > 60, blue - red > 40)
    )
    assert horizon.mean() == pytest.approx(240 - 320 * np.tan(np.radians(20)), abs=2)
    assert lines.max() == pytest.approx(240 + 320 * np.tan(np.arctan(0.7) - np.radians(20)), abs=2)
