import shutil

import numpy as np
import pytest
import yaml

from ptam_robot import InputError, Trajectory
from ptam_robot.evaluation.metrics import figures
from ptam_robot.evaluation.reference import find_reference, resampled
from ptam_robot.geometry.poses import exp, invert, to_tum
from ptam_robot.io.trajectory_file import read_trajectory, write_trajectory


def without_reference(source, folder):
    folder.mkdir(parents=True)
    for part in source.iterdir():
        if part.name != "reference.txt":
            (folder / part.name).symlink_to(part)
    return read_trajectory(source / "reference.txt")


def assert_same_motion(truth, found, metres, degrees=0.01):
    result = figures(truth, found, metric=True)
    assert result["coverage"] > 0.98 and result["ate_se3"] < metres
    assert result["rpe_m"] < metres and result["rpe_deg"] < degrees  # these would show a wrong sensor frame


def test_kitti_raw_from_its_gps(data, tmp_path):
    truth = without_reference(data / "kitti_raw_0005", tmp_path / "drive")
    assert_same_motion(truth, find_reference(tmp_path / "drive"), 0.03, 0.1)


def test_kitti_poses_beside_the_sequences(data, tmp_path):
    truth = without_reference(data / "kitti_09", tmp_path / "sequences/09")
    assert find_reference(tmp_path / "sequences/09") is None
    (tmp_path / "poses").mkdir()
    np.savetxt(tmp_path / "poses/09.txt", truth.T_world_camera[:, :3].reshape(-1, 12))
    assert_same_motion(truth, find_reference(tmp_path / "sequences/09"), 1e-4)
    with pytest.raises(InputError, match="KITTI's form"):
        read_trajectory(tmp_path / "poses/09.txt")


def test_eurocs_body_poses_become_the_cameras(data, tmp_path):
    truth = read_trajectory(data / "euroc_mh01/reference.txt")
    shutil.copytree(data / "euroc_mh01/mav0/cam0", tmp_path / "mav0/cam0", ignore=shutil.ignore_patterns("data"))
    T_body_camera = np.reshape(yaml.safe_load((tmp_path / "mav0/cam0/sensor.yaml").read_text())["T_BS"]["data"], (4, 4))
    body = to_tum(truth.T_world_camera @ invert(T_body_camera))[:, [0, 1, 2, 6, 3, 4, 5]]
    lines = [
        f"{round(t * 1e9)},{','.join(map(str, pose))},0,0,0" for t, pose in zip(truth.timestamps, body, strict=True)
    ]
    header = "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], a, b, c"
    (tmp_path / "mav0/state_groundtruth_estimate0").mkdir()
    (tmp_path / "mav0/state_groundtruth_estimate0/data.csv").write_text("\n".join([header, *lines]))
    assert_same_motion(truth, find_reference(tmp_path), 1e-4)


def test_tums_ground_truth_is_taken_at_the_frames(data, tmp_path):
    write_trajectory(tmp_path / "groundtruth.txt", read_trajectory(data / "tum_fr1_rpy/reference.txt"))
    shutil.copy(data / "tum_fr1_rpy/rgb.txt", tmp_path)
    found = find_reference(tmp_path)
    assert len(found.timestamps) >= 199 and np.diff(found.timestamps).min() > 0.02


def test_resampling_interpolates_but_not_across_a_gap():
    times, twist = np.array([0, 0.1, 0.2, 1.0, 1.1]), np.array([0, 0, 1.0, 0, 0, 1.0])
    found = resampled(Trajectory(times, np.array([exp(t * twist) for t in times])), np.array([-1, 0.05, 0.5, 1.0, 2]))
    assert found.timestamps.tolist() == [0.05, 1.0]
    assert found.T_world_camera[0] == pytest.approx(exp(0.05 * twist))
