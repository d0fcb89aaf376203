import os
import re
import shutil

import numpy as np
import pytest

from ptam_robot import load_rig
from ptam_robot.evaluation.metrics import score
from ptam_robot.io.trajectory_file import read_trajectory
from tests.support import assert_refused, command, run_recording


@pytest.mark.parametrize("seed", range(5 if os.environ.get("PTAM_ROBOT_LONG") else 2))  # all five take three minutes
def test_the_demo_lap_is_mapped_in_metres_by_both_modes(tmp_path, seed):
    done = command("demo", "--seed", seed, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    out = tmp_path / "runs/demo"
    result = score(read_trajectory(out / "recording/reference.txt"), read_trajectory(out / "trajectory.txt"))
    assert result.coverage >= 0.97 and result.ate_se3 <= 0.005 * result.path_m and abs(result.scale - 1) <= 0.02
    assert float(re.search(r"ate_se3 ([\d.]+)", done.stdout)[1]) == pytest.approx(result.ate_se3, abs=1e-4)
    result, _ = run_recording(out / "recording", tmp_path / "filter", "--mode", "filter")
    assert result.coverage >= 0.95 and result.ate_se3 <= 0.03 * result.path_m
    shutil.rmtree(out / "recording")


def test_simulate_writes_the_sensors_asked_for(tmp_path):
    arguments = ("simulate", "corridor", "--out", tmp_path, "--max-frames", 3)
    assert command(*arguments, "--sensors", "camera,stereo,odometry,gyro").returncode == 0
    assert load_rig(tmp_path / "rig.yaml").stereo.position == (0.12, 0, 0) and len(list(tmp_path.glob("*/*.png"))) == 6
    for name, header in (("odometry.csv", "timestamp,x,y,yaw"), ("gyro.csv", "timestamp,wx,wy,wz")):
        assert (tmp_path / name).read_text().splitlines()[0] == header
        assert np.loadtxt(tmp_path / name, delimiter=",", skiprows=1)[-1, 0] >= 0.1
    assert_refused(command(*arguments), "--overwrite")
    assert command(*arguments, "--overwrite").returncode == 0
    assert {file.name for file in tmp_path.iterdir()} == {"rgb", "rgb.txt", "rig.yaml", "reference.txt"}


def test_simulate_never_replaces_a_real_recording(tmp_path):
    (tmp_path / "rgb.txt").write_text("0 a.png\n")
    assert_refused(command("simulate", "room", "--out", tmp_path, "--overwrite"), "not simulated")
    assert_refused(command("simulate", "moon", "--out", tmp_path / "new"), "moon", "room")
