import csv
import shutil
import signal
import subprocess
import time

import cv2
import numpy as np
import pytest

from ptam_robot.io.pipeline.run_folder import RUN_FILES
from ptam_robot.map.storage import read_map
from tests.support import COMMAND, assert_refused, command, run_recording, summary_of

REPEATABLE = ("trajectory.txt", "trajectory_live.txt", "map.npz", "map.ply", "config.yaml", "overview.png")


@pytest.fixture
def source(recording, tmp_path):
    return shutil.copytree(recording, tmp_path / "café [1]")


@pytest.fixture(scope="module")
def finished(recording, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    run_recording(recording, out, "--set", "mapping.rejection=off", "--max-frames", 50)
    return out


def test_the_runs_folder(finished):
    assert {file.name for file in finished.iterdir()} == set(RUN_FILES)
    summary, rows = (summary_of(finished), list(csv.DictReader((finished / "frames.csv").read_text().splitlines())))
    assert list(rows[0]) == ["timestamp", "state", "track_ms", "matches", "keyframe"]
    assert len(rows) == summary["frames"] == 50 and summary["scale_source"] == "floor"
    assert {"coasted", "dropped", "skipped", "loops", "track_ms_median", "track_ms_p99"} < set(summary)
    assert summary["cpu_ms_per_frame"] > 0 and summary["peak_rss_mb"] > 0
    lines = (finished / "trajectory.txt").read_text().splitlines()
    assert [line.split(" ")[0] for line in lines] == [row["timestamp"] for row in rows]
    assert {len(line.split(" ")) for line in lines} == {8}
    tracked = sum(row["state"] == "tracking" for row in rows)
    assert len(np.loadtxt(finished / "trajectory_live.txt")) == summary["tracked"] == tracked
    world = read_map(finished / "map.npz").world
    ply = np.frombuffer((finished / "map.ply").read_bytes().partition(b"end_header\n")[2], "<f4").reshape(-1, 3)
    np.testing.assert_allclose(ply, world.cloud(), atol=1e-5)
    assert (len(ply), len(world.keyframes)) == (summary["points"], summary["keyframes"])
    assert cv2.imread(str(finished / "overview.png")).std() > 10


def test_its_config_repeats_a_run_byte_for_byte_without_the_reference(recording, finished, tmp_path):
    blind = shutil.copytree(recording, tmp_path / recording.name, ignore=shutil.ignore_patterns("reference.txt"))
    assert command("run", blind, "--out", tmp_path / "again", "--config", finished / "config.yaml").returncode == 0
    for name in REPEATABLE:
        assert (tmp_path / "again" / name).read_bytes() == (finished / name).read_bytes(), name


@pytest.mark.parametrize("mode", ["keyframe", "filter", "hybrid"])
def test_every_mode_takes_every_sensor_and_a_missing_right_image(tmp_path, mode):
    source, sensors = tmp_path / "source", ["camera", "stereo", "odometry", "gyro"]
    assert (
        command("simulate", "room", "--out", source, "--sensors", ",".join(sensors), "--max-frames", 36).returncode == 0
    )
    (source / "right/000020.png").unlink()
    result, summary = run_recording(source, tmp_path / "out", "--mode", mode)
    assert result.coverage == 1 and result.ate_se3 < 0.01 and summary["sensors"] == sensors and summary["skipped"] == 0


def test_an_earlier_run_is_replaced_only_when_asked(recording, finished, tmp_path):
    out = shutil.copytree(finished, tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    assert_refused(command("run", recording, "--out", out), out, "--overwrite")
    assert_refused(command("run", tmp_path / "gone", "--out", out, "--overwrite"), "gone")
    assert summary_of(out) == summary_of(finished)
    assert run_recording(recording, out, "--overwrite")[1]["frames"] == 60 and (out / "notes.txt").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set", "tracking.max_pionts=5"], ["unknown setting", "did you mean tracking.max_points"]),
        (["--set", "mapping.solver=ceres"], ["mapping.solver", "'compiled' or 'g2o'"]),
        (["--set", "mapping.window"], ["key=value"]),
        (["--mode", "magic"], ["magic", "keyframe"]),
        (["--sensors", "lidar"], ["lidar", "camera"]),
        (["--sensors", "camera,gyro"], ["gyro.csv", "--gyro"]),
        (["--sensors", "stereo"], ["no right images"]),
        (["--localize-only"], ["--map"]),
        (["--map", "gone.npz"], ["gone.npz"]),
        (["--map", "one.npz", "--map=two.npz"], ["--map", "one.npz", "two.npz"]),
        (["--rig", "one.yaml", "--rig", "two.yaml"], ["--rig", "only one"]),
        (["--topic", "/left", "--topic", "image=/right"], ["/left", "/right"]),
        (["--max-frames", "0"], ["max_frames"]),
        (["--rig", "gone.yaml"], ["gone.yaml"]),
        (["--config", "gone.yaml"], ["gone.yaml"]),
    ],
)
def test_bad_options(recording, tmp_path, options, words):
    assert_refused(command("run", recording, "--out", tmp_path / "out", *options), *words)
    assert not (tmp_path / "out").exists()


def test_bad_sources(source, tmp_path):
    out, rig = tmp_path / "out", source / "rig.yaml"
    (tmp_path / "empty").mkdir()
    assert_refused(command("run", tmp_path / "empty", "--out", out), "empty", "no images")
    assert_refused(command("run", source / "rgb", "--out", out), "no camera calibration", "--rig")
    assert_refused(command("run", source, "--out", rig / "below"), rig)
    rig.write_text(rig.read_text().replace("[640, 480]", "[320, 240]").replace("fps: 20.0", ""))
    assert_refused(command("run", source, "--out", out), "000000.png", "640x480", "320x240")
    assert not out.exists()


def test_a_frame_of_another_size_stops_the_run_and_keeps_the_rest(source, tmp_path):
    (source / "rgb/000040.png").write_bytes(cv2.imencode(".png", np.zeros((100, 100), np.uint8))[1].tobytes())
    assert_refused(command("run", source, "--out", tmp_path / "out"), "000040.png", "100x100")
    assert len(np.loadtxt(tmp_path / "out/trajectory.txt")) == 40


def test_bad_frames_are_skipped_counted_and_reported(source, tmp_path):
    (source / "rgb/000000.png").write_bytes(b"junk")
    (source / "rgb/000030.png").unlink()
    index = (source / "rgb.txt").read_text()
    (source / "rgb.txt").write_text(index.replace("\n2.000000 ", "\n1.950000 ").replace("\n2.500000 ", "\n900 "))
    done = command("run", source, "--out", tmp_path / "out")
    assert done.returncode == 0 and "4 skipped" in done.stdout
    assert all(f"0000{frame}.png" in done.stderr for frame in ("00", "30", "40", "50"))
    assert (summary_of(tmp_path / "out")["skipped"], summary_of(tmp_path / "out")["poses"]) == (4, 56)


def test_a_camera_that_never_moves_exits_1_and_says_why(source, tmp_path):
    (source / "rgb.txt").write_text("".join(f"{index / 10} rgb/00000{index % 3}.png\n" for index in range(20)))
    done = command("run", source, "--out", tmp_path / "out")
    assert done.returncode == 1 and "no motion" in done.stderr and "Traceback" not in done.stderr
    assert (tmp_path / "out/trajectory.txt").read_text() == "" and summary_of(tmp_path / "out")["scale_source"] is None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_everything_so_far(source, tmp_path, number):
    with (source / "rgb.txt").open("a") as index:
        index.write("30 rgb/000059.png\n")  # a paced run waits here for the signal
    live = tmp_path / "out/trajectory_live.txt"
    with subprocess.Popen(
        [*COMMAND, "run", source, "--out", live.parent, "--realtime"], stderr=subprocess.PIPE
    ) as process:
        deadline = time.monotonic() + 200
        while not (live.exists() and live.stat().st_size) and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
        process.send_signal(number)
        assert b"Traceback" not in process.communicate(timeout=100)[1]
    assert process.returncode == 128 + number
    assert {file.name for file in live.parent.iterdir()} == set(RUN_FILES) and not summary_of(live.parent)["complete"]
    assert len(np.loadtxt(live.parent / "trajectory.txt")) > len(np.loadtxt(live, ndmin=2))
    assert read_map(live.parent / "map.npz").world.keyframes
