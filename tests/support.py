"""Helpers that several test files share."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from ptam_robot import Camera, Slam, State, Trajectory
from ptam_robot.evaluation.metrics import score
from ptam_robot.geometry.poses import invert, log
from ptam_robot.io.recordings.motion_files import read_motion
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.sensors.clock import ClockLog

COMMAND = [sys.executable, "-m", "ptam_robot"]


SMALL = Camera("radtan", (320, 240), (251, 251, 160, 119), (-0.12, 0.03, 0, 0))


def frames_of(simulator, step=2, stop=None):
    """Every `step`th frame, as arguments for `track`."""
    return [
        (simulator.image(i), simulator.timestamps[i], *([simulator.image(i, True)] if simulator.rig.stereo else []))
        for i in range(len(simulator.timestamps))[:stop:step]
    ]


def run_slam(rig, frames, odometry=(), gyro=(), depths=None, imu=(), **options):
    """`depths` has a depth image or None for each frame."""
    with Slam(rig, **options) as slam:
        for table, add in ((odometry, slam.add_odometry), (gyro, slam.add_gyro), (imu, slam.add_imu)):
            for row in table:
                add(*row)
        estimates = (
            [slam.track(*frame) for frame in frames]
            if depths is None
            else [slam.track(*frame, depth=depth) for frame, depth in zip(frames, depths, strict=True)]
        )
    states = [estimate.state for estimate in estimates]
    system = slam._system
    return SimpleNamespace(
        slam=slam,
        system=system,
        estimates=estimates,
        states=states,
        trajectory=slam.trajectory(),
        world=system.snapshot(),
    )


def true_path(simulator, frames):
    return Trajectory(simulator.timestamps[:frames], np.array([simulator.T_world_camera(i) for i in range(frames)]))


def scored(simulator, result):
    times = np.array([estimate.timestamp for estimate in result.estimates])
    poses = np.array([simulator.T_world_camera(round(20 * time)) for time in times])
    return score(Trajectory(times, poses), result.trajectory)


def wrong_seconds(truth, estimates, slack_m=0.0):
    """For how long poses were `tracking` whose motion over the last second was off by 5° or by a quarter."""
    posed = [
        e for e in estimates if e.T_world_camera is not None and np.abs(truth.timestamps - e.timestamp).min() < 0.005
    ]
    true = {e.timestamp: truth.T_world_camera[np.abs(truth.timestamps - e.timestamp).argmin()] for e in posed}
    wrong = 0
    for now in (estimate for estimate in posed if estimate.state == State.TRACKING):
        earlier = [e for e in posed if e.segment == now.segment and e.timestamp <= now.timestamp - 1]
        if earlier:
            ours = invert(earlier[-1].T_world_camera) @ now.T_world_camera
            step = invert(true[earlier[-1].timestamp]) @ true[now.timestamp]
            far = np.linalg.norm((ours - step)[:3, 3]) > 0.25 * np.linalg.norm(step[:3, 3]) + 0.05 + slack_m
            wrong += far or np.linalg.norm(log(invert(ours) @ step)[3:]) > np.radians(5)
    return wrong * np.median(np.diff(list(true)))


def command(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)


def lacking(what):
    """Skips the test, unless everything is meant to be installed."""
    assert not os.environ.get("PTAM_ROBOT_ALL"), f"{what} is not installed"
    pytest.skip(f"needs {what}")


def needs_g2o():
    """Skips the test on Python 3.10, where g2o is not installed with the package."""
    if sys.version_info < (3, 11):
        pytest.importorskip("g2opy")


def program(name):
    return shutil.which(name) or lacking(name)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def started(*arguments, **options):
    """A process that is gone after the block."""
    with subprocess.Popen(list(map(str, arguments)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def until(condition, seconds=60):
    """Waits for it. The limit only ends a test that has failed."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def summary_of(out):
    return json.loads((out / "summary.json").read_text())


def run_recording(source, out, *options):
    """The score against the recording's reference, and the summary."""
    done = command("run", source, "--out", out, *options)
    assert done.returncode == 0, done.stderr
    return score(read_trajectory(source / "reference.txt"), read_trajectory(out / "trajectory.txt")), summary_of(out)


def assert_refused(done, *words):
    assert done.returncode == 2, done.stderr
    message = done.stderr[done.stderr.index("error: ") :]
    assert "Traceback" not in done.stderr and len(message.splitlines()) <= 2
    assert all(str(word) in message for word in words), message


def numeric_jacobian(function, x, step=1e-6):
    x = np.asarray(x, float)
    return np.stack([(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))], axis=-1)


def read_motion_during(source, sensor, span, height_m):
    """A sensor's samples, as a run reads them beside images that last for this span."""
    footage = SimpleNamespace(span=lambda: span, lazy_frames=list)
    return read_motion(source, sensor, footage, ClockLog(), height_m)
