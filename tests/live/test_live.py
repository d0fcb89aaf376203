"""The whole live loop, through the emulator's stream and wire."""

import errno
import json
import os
import shutil
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import InputError, Pioneer, Slam, track_live
from ptam_robot.evaluation.metrics import score
from ptam_robot.evaluation.reference import resampled
from ptam_robot.io.pipeline.feed import InputFrame, Sample
from ptam_robot.io.recordings import recording_writer
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.live import writers
from ptam_robot.live.frame_buffer import FrameBuffer
from tests.support import COMMAND, assert_refused, command, free_port, started, summary_of, until


@contextmanager
def live(emulator, rig, folder, *options):
    save_rig(rig, folder / "rig.yaml")
    arguments = ["--camera", emulator.camera_url, "--pioneer", emulator.wire.address, "--rig", folder / "rig.yaml"]
    with (
        (folder / "poses").open("w") as poses,
        started(
            *COMMAND,
            "live",
            *arguments,
            "--out",
            folder / "run",
            *options,
            stdin=subprocess.PIPE,
            stdout=poses,
            stderr=subprocess.PIPE,
        ) as process,
    ):
        until(lambda: (folder / "poses").stat().st_size or process.poll() is not None, 300)
        yield process


def error_share(emulator, folder):
    path = read_trajectory(folder / "trajectory.txt")
    result = score(resampled(emulator.truth(), path.timestamps), path)
    return result.ate_se3 / result.path_m


def test_a_lap_is_mapped_streamed_and_recorded(emulator, small_room, tmp_path):
    with live(emulator, small_room.rig, tmp_path, "--record", tmp_path / "recording") as process:
        emulator.follow_route.set()
        assert emulator.route_finished.wait(120) and not emulator.controller.motors_on
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130, process.stderr.read()
    summary, lines = (
        summary_of(tmp_path / "run"),
        [json.loads(line) for line in (tmp_path / "poses").read_text().splitlines()],
    )
    assert summary["sensors"] == ["camera", "odometry"] and summary["segments"] == 1 and summary["scale_source"]
    assert error_share(emulator, tmp_path / "run") < 0.01 and summary["poses"] > 0.9 * summary["frames"]
    assert len(lines) == summary["frames"] and len(lines[-1]["covariance"]) == 36
    assert lines[-1]["position"] == pytest.approx(emulator.truth().T_world_camera[-1, :3, 3], abs=0.12)
    assert command("run", tmp_path / "recording", "--out", tmp_path / "replay").returncode == 0
    assert (
        summary_of(tmp_path / "replay")["sensors"] == ["camera", "odometry"]
        and error_share(emulator, tmp_path / "replay") < 0.01
    )


def test_ctrl_c_while_driving_by_keys(emulator, small_room, tmp_path):
    with live(emulator, small_room.rig, tmp_path, "--drive", "--mode", "filter") as process:
        until(lambda: print("w", file=process.stdin, flush=True) or emulator.chassis.pose[0] > 0.7)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130, process.stderr.read()
    assert not (emulator.controller.motors_on or emulator.controller.is_open)
    assert summary_of(tmp_path / "run")["keyframes"] > 1 and (tmp_path / "run/map.npz").exists()


def test_a_camera_that_returns_at_another_size_stops_the_robot_and_saves_the_map(emulator, small_room, tmp_path):
    def drive_until(condition):
        until(lambda: os.write(process.stdin.fileno(), b"w") and condition())

    with live(emulator, small_room.rig, tmp_path, "--drive") as process:
        drive_until(lambda: emulator.chassis.pose[0] > 0.5)
        emulator.streaming, emulator.spoil = False, lambda image: image[:200]
        emulator.camera_connected.clear()
        drive_until(emulator.camera_connected.is_set)
        emulator.streaming = True
        assert process.wait(60) == 2
        said = process.stderr.read()
    assert "has come back at 320x200, after 320x240" in said and "battery at 12.6 V" in said and "Traceback" not in said
    assert not (emulator.controller.motors_on or emulator.controller.is_open)
    assert summary_of(tmp_path / "run")["keyframes"] > 1 and (tmp_path / "run/map.npz").exists()


def test_track_live_goes_through_the_methods_that_a_subclass_overrides(emulator, small_room):
    stop, called, estimates = threading.Event(), set(), []

    class OwnPioneer(Pioneer):
        def odometry(self):
            called.add("odometry")
            return [(stamp, 7.0, y, yaw) for stamp, _, y, yaw in super().odometry()]

    class OwnSlam(Slam):
        def add_odometry(self, timestamp, x, y, yaw):
            called.add(f"add_odometry at {x}")

        def track(self, *arguments):
            called.add("track")
            return super().track(*arguments)

    def stop_when_done(estimate):
        estimates.append(estimate)
        if len(called) == 3 or len(estimates) > 200:
            stop.set()

    with OwnSlam(small_room.rig, realtime=True) as slam, OwnPioneer(emulator.wire.address) as robot:
        track_live(slam, emulator.camera_url, stop_when_done, robot=robot, stop=stop)
    assert called == {"odometry", "add_odometry at 7.0", "track"}


def test_a_hung_tracker_or_a_stalled_camera_stops_the_robot(emulator, small_room, caplog):
    running, stop, estimates = threading.Event(), threading.Event(), []
    running.set()

    def driven_until(moving):
        until(lambda: robot.set_velocity(0.2, 0) or emulator.chassis.velocity[0] == 0.2 * moving)

    with (
        Slam(small_room.rig, realtime=True) as slam,
        Pioneer(emulator.wire.address, drive=True) as robot,
        ThreadPoolExecutor(1) as pool,
    ):
        try:
            loop = pool.submit(
                track_live,
                slam,
                emulator.camera_url,
                lambda e: estimates.append(e) or running.wait(),
                robot=robot,
                stop=stop,
            )
            until(lambda: estimates)
            driven_until(True)
            running.clear()
            driven_until(False)
            running.set()
            driven_until(True)
            emulator.streaming = False
            driven_until(False)
            emulator.camera_connected.clear()
            assert emulator.camera_connected.wait(60)  # it has connected anew
            until(lambda: "no frame for" in caplog.text)
            emulator.streaming, count = True, len(estimates)
            until(lambda: len(estimates) > count + 5)
        finally:
            running.set()
            stop.set()
        loop.result()


def test_a_recording_as_the_camera_keeps_its_clock(recording, tmp_path):
    done = command("live", "--camera", recording, "--out", tmp_path)
    summary, times = summary_of(tmp_path), [json.loads(line)["timestamp"] for line in done.stdout.splitlines()]
    assert done.returncode == 0 and summary["frames"] + summary["dropped"] == 60 and summary["complete"]
    assert times[-1] == 2.95 and summary["latency_ms_median"] > 0
    assert (
        score(read_trajectory(recording / "reference.txt"), read_trajectory(tmp_path / "trajectory.txt")).ate_se3 < 0.03
    )


def test_without_a_mount_the_wheels_are_still_recorded(emulator, small_room, tmp_path):
    with live(emulator, replace(small_room.rig, mount=None), tmp_path, "--record", tmp_path / "drive") as process:
        until(lambda: (file := tmp_path / "drive/odometry.csv").exists() and file.read_text().count("\n") > 3)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 143 and summary_of(tmp_path / "run")["sensors"] == ["camera"]


def test_only_the_newest_frame_is_taken_and_no_sample_is_lost():
    buffer = FrameBuffer("camera", threading.Event())
    for time in (1.0, 2.0, 2.0, 3.0):
        buffer.add_sample(Sample("gyro", (time, 0, 0, 0)))
        buffer.put(InputFrame("", None, time, None))
    buffer.end()
    [frame] = buffer
    assert (frame.timestamp, len(frame.samples), buffer.dropped, buffer.skipped) == (3, 3, 2, 1)


@pytest.mark.parametrize("seen_coming", [True, False])
def test_a_full_disk_ends_the_recording_and_leaves_it_whole(room, drive, tmp_path, monkeypatch, caplog, seen_coming):
    write = recording_writer.write_image

    def filling(file, image):
        if file.stem == "000003" and not seen_coming:
            file.write_bytes(b"\x89PNG")
            raise OSError(errno.ENOSPC, "No space left on device")
        if file.stem == "000002" and seen_coming:
            with (tmp_path / "map.npz").open("wb") as checkpoint:  # It is sparse, and takes no room itself.
                checkpoint.truncate(shutil.disk_usage(tmp_path).free // 2)
        write(file, image)

    monkeypatch.setattr(recording_writer, "write_image", filling)
    with writers.recorder(tmp_path, room.rig, tmp_path / "map.npz") as record:
        for image, time in drive[:6]:
            record(InputFrame("", image, time, None))
    assert "tracking goes on" in caplog.text
    assert np.array_equal(
        [shot.left.read() for shot in open_recording(tmp_path).footage.lazy_frames()], [image for image, _ in drive[:3]]
    )


def test_cameras_that_will_not_do(room, recording, tmp_path):
    with Slam(room.rig) as slam:
        with pytest.raises(InputError, match="no such camera"):
            track_live(slam, "/dev/video987", print)
        with pytest.raises(InputError, match=r"^http://127.*check the URL"):
            track_live(slam, f"http://me:secret@127.0.0.1:{free_port()}/", print)
    assert "OPENCV_FFMPEG_CAPTURE_OPTIONS" not in os.environ  # Video files would lose frames from then on.
    assert_refused(command("live", "--camera", recording, "--out", tmp_path, "--record", recording), "never replaced")


def test_one_command_tries_it_without_a_robot(tmp_path):
    done = command("live", "--emulate", "room", "--out", tmp_path, "--max-frames", 70, stdin=subprocess.DEVNULL)
    assert done.returncode == 0 and "ate_se3" in done.stderr, done.stderr
    assert (
        score(*(read_trajectory(tmp_path / name) for name in ("emulator_truth.txt", "trajectory.txt"))).ate_se3 < 0.05
    )


def test_the_emulator_serves_other_clients(tmp_path):
    with started(*COMMAND, "emulate", "--pty", "--out", tmp_path, stdout=subprocess.PIPE) as process:
        words = process.stdout.readline().split()
        with Pioneer(words[words.index("--pioneer") + 1]) as robot:
            assert until(robot.odometry)[0][1:] == (0, 0, 0)
    assert process.returncode == 0 and len(read_trajectory(tmp_path / "reference.txt").timestamps) > 1
