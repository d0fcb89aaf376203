"""One bad stamp costs one item, and a clock that steps is followed, however the data comes."""

import csv
import shutil
import threading
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptam_robot import InputError, Slam, State
from ptam_robot.io.pipeline.config import resolve_config
from ptam_robot.io.pipeline.feed import InputFrame, Sample
from ptam_robot.io.pipeline.session import Session
from ptam_robot.io.recordings.steady_time import steadied
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.sensors.clock import Clock, ClockLog
from ptam_robot.sensors.timeline import Timeline
from ptam_robot.simulation.recorder import write_recording
from tests.support import command, frames_of, run_slam, summary_of

DATE = 1.7e9
FRAMES = 100


def right(times):
    return times.copy()


def step(by_s):
    return lambda times: times + by_s * (times > times[0] + 2.02)


def outlier(by_s, at_s=2.0):
    return lambda times: times + by_s * (np.arange(len(times)) == np.abs(times - times[0] - at_s).argmin())


# Each has the fault of the camera's stamps, that of the wheels', and the frames that it must cost.
FAULTS = {
    "a future frame": (outlier(1000), right, 1),
    "a frame 3 s ahead": (outlier(3), right, 1),
    "a past frame": (outlier(-1000), right, 1),
    "a future sample": (right, outlier(1000), 0),
    "a first sample of zero": (right, outlier(-DATE, 0), 0),
    "the camera steps back": (step(-60), right, 0),
    "the camera steps ahead": (step(1000), right, 0),
    "the wheels step back": (right, step(-60), 0),
    "the wheels step ahead": (right, step(1000), 0),
    "both step back": (step(-60), step(-60), 0),
    "both step ahead": (step(3600), step(3600), 0),
}


@pytest.fixture(scope="module")
def clean(small_room):
    images, odometry = [image for image, _ in frames_of(small_room, 1, FRAMES)], small_room.odometry()
    times, odometry = DATE + small_room.timestamps[:FRAMES], odometry[odometry[:, 0] < 5.2] + [DATE, 0, 0, 0]
    truth = np.array([small_room.T_world_camera(frame)[:3, 3] for frame in range(FRAMES)])
    return SimpleNamespace(rig=small_room.rig, images=images, times=times, odometry=odometry, truth=truth)


def arriving(clean, camera, wheels):
    """Each frame with its stamp, and the samples that have come since the last."""
    rows = np.column_stack([wheels(clean.odometry[:, 0]), clean.odometry[:, 1:]])
    batches = np.split(rows, clean.odometry[:, 0].searchsorted(clean.times, "right"))
    return zip(clean.images, camera(clean.times).tolist(), batches, strict=False)


def assert_followed(clean, camera, lost, stamps, positions, kinds):
    """The poses are right and on the source's clock, and the wheels were never found wanting."""
    kept = camera(clean.times) == clean.times if lost else np.ones(FRAMES, bool)
    assert kinds == {"clock"} and stamps == pytest.approx(camera(clean.times)[kept], abs=2e-6, rel=0)
    assert np.abs(positions - clean.truth[kept]).max() < 0.03


@pytest.mark.parametrize("fault", FAULTS)
def test_in_python(clean, fault):
    camera, wheels, lost = FAULTS[fault]
    with Slam(clean.rig) as slam:
        for image, stamp, samples in arriving(clean, camera, wheels):
            for sample in samples:
                slam.add_odometry(*sample)
            estimate = slam.track(image, stamp)
            assert estimate.timestamp == stamp
    assert estimate.state == State.TRACKING
    stamps, poses = slam.trajectory()
    assert_followed(clean, camera, lost, stamps, poses[:, :3, 3], {warning.kind for warning in slam.warnings})


def assert_folder_followed(clean, camera, lost, out):
    summary, rows = summary_of(out), np.loadtxt(out / "trajectory.txt")
    assert_followed(clean, camera, lost, rows[:, 0], rows[:, 1:4], {warning["kind"] for warning in summary["warnings"]})
    listed = [float(row["timestamp"]) for row in csv.DictReader((out / "frames.csv").read_text().splitlines())]
    assert summary["skipped"] == lost and summary["complete"] and listed == rows[:, 0].tolist()


@pytest.mark.parametrize("fault", FAULTS)
def test_from_a_live_source(clean, fault, tmp_path):
    camera, wheels, lost = FAULTS[fault]
    buffer = FrameBuffer(None, threading.Event())

    def frames():
        taken = iter(buffer)
        for number, (image, stamp, samples) in enumerate(arriving(clean, camera, wheels)):
            for row in samples.tolist():
                buffer.add_sample(Sample("odometry", tuple(row)))
            buffer.put(InputFrame("", image, stamp, None, captured_s=number / 20))
            yield next(taken)
        buffer.end()

    Session("live", clean.rig, resolve_config(None, [], {}), None, tmp_path).track(frames(), buffer, [])
    assert_folder_followed(clean, camera, lost, tmp_path)


@pytest.fixture(scope="module")
def recorded(small_room, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    write_recording(small_room, folder, FRAMES, ("camera", "odometry"), lambda: None)
    return folder


@pytest.mark.parametrize("fault", [*FAULTS, "a first frame of zero", "a frame 0.4 s ahead"])
def test_from_a_recording(clean, recorded, fault, tmp_path):
    others = {"a first frame of zero": (outlier(-DATE, 0), right, 1), "a frame 0.4 s ahead": (outlier(0.4), right, 1)}
    camera, wheels, lost = (FAULTS | others)[fault]
    source = shutil.copytree(recorded, tmp_path / "source")
    (source / "rgb.txt").write_text("".join(f"{t:.6f} rgb/{n:06d}.png\n" for n, t in enumerate(camera(clean.times))))
    rows = np.column_stack([wheels(clean.odometry[:, 0]), clean.odometry[:, 1:]])
    np.savetxt(source / "odometry.csv", rows, "%.6f", ",", header="timestamp,x,y,yaw", comments="")
    done = command("run", source, "--out", tmp_path / "run")
    assert done.returncode == 0 and "[clock]" in done.stderr, done.stderr
    assert_folder_followed(clean, camera, lost, tmp_path / "run")
    if fault == "the camera steps back":
        assert command("export", tmp_path / "run", "--out", tmp_path / "poses.txt").returncode == 0
        assert np.loadtxt(tmp_path / "poses.txt") == pytest.approx(
            np.loadtxt(tmp_path / "run/trajectory.txt"), abs=1e-6
        )


@pytest.mark.parametrize("wheels", [False, True])
def test_a_pause_of_the_camera_is_no_fault_and_costs_no_pose(clean, wheels):
    frames = [frame for n, frame in enumerate(zip(clean.images, clean.times, strict=True)) if not 50 <= n < 75]
    result = run_slam(clean.rig, frames, clean.odometry if wheels else ())
    assert not result.slam.warnings and result.trajectory.timestamps.tolist() == [time for _, time in frames]


@pytest.mark.parametrize("start_s", [0, 5000, DATE])
@pytest.mark.parametrize("per_second", [1e6, 1e9])
def test_stamps_in_a_smaller_unit_are_refused_with_the_cause(clean, start_s, per_second):
    stamps = [round((start_s + n / 20) * per_second) for n in range(3)]
    with Slam(clean.rig) as slam:
        with pytest.raises(InputError, match="nanoseconds"):
            for image, stamp in zip(clean.images, stamps, strict=False):
                slam.track(image, stamp)
        with pytest.raises(InputError, match="nanoseconds"):
            for stamp in stamps:
                slam.add_odometry(stamp, 0, 0, 0)


def test_milliseconds_from_zero_which_might_be_seconds_get_a_warning(clean):
    result = run_slam(clean.rig, [(image, 50 * n) for n, image in enumerate(clean.images[:5])])
    assert result.slam.warnings[0].kind == "clock" and "milliseconds" in result.slam.warnings[0].message


LEAPS = st.floats(1.5, 1e8) | st.floats(-1e8, -1.5)


@given(st.dictionaries(st.integers(0, 19), LEAPS, max_size=6), st.sampled_from([0.005, 0.033, 0.1]))
def test_any_lone_outliers_cost_only_themselves(leaps, period_s):
    times = DATE + period_s * np.arange(210)
    stamps = times + np.array([leaps.get(n // 10, 0) * (n % 10 == 5) for n in range(210)])
    believed = list(steadied(zip(stamps.tolist(), range(210), strict=True), Clock("", ClockLog()), lambda _: False))
    assert believed == [(time, n) for n, time in enumerate(times) if stamps[n] == time]


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([0.03, 0.03, 0.03, 0, -0.2, 0.7, 3, -3, 50, -50, 2000]))))
def test_whatever_the_stamps_steady_time_only_rises(events):
    frames, samples, stamps = [], [], [DATE, DATE]
    timeline = Timeline({"gyro": SimpleNamespace(offset_s=0.0, add=lambda time, _: samples.append(time))})
    for is_frame, step_s in events:
        stamps[is_frame] += step_s
        with suppress(InputError):
            if is_frame:
                frames += [time for time, _ in timeline.add_frame(stamps[1], None)]
            else:
                timeline.add_sample("gyro", stamps[0], ())
    assert (np.diff(frames) > 0).all() and (np.diff(samples) > 0).all()
