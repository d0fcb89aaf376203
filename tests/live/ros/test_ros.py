"""The node against real peers, on loopback only."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from ptam_robot import FloorPlan
from ptam_robot.geometry.poses import from_tum, planar_pose
from ptam_robot.simulation.scenes import distance_to_boxes
from scripts.benchmarks.plans import score_plan
from tests.io.recordings.test_depth_files import metres, played
from tests.io.recordings.test_imu_files import opened
from tests.support import COMMAND, started, summary_of, until


def test_the_node_tracks_and_publishes(ros, small_room, tmp_path):
    times, (fx, fy, cx, cy) = small_room.timestamps[:110], small_room.rig.camera.intrinsics
    truth, T_odom_map = np.array([small_room.drive.T_world_robot(time) for time in times]), planar_pose(3, -2, 1)
    wheels = T_odom_map @ truth
    np.savez(
        tmp_path / "frames.npz",
        images=[small_room.image(frame) for frame in range(len(times))],
        wheels=np.column_stack([wheels[:, :2, 3], np.arctan2(wheels[:, 1, 0], wheels[:, 0, 0])]),
        rates=[small_room.drive.velocity(time)[1] for time in times],
        K=[fx, 0, cx, 0, fy, cy, 0, 0, 1.0],
        D=[*small_room.rig.camera.distortion, 0.0],
    )
    (tmp_path / "mount.yaml").write_text("mount: {position: [0.12, 0, 0.45], rpy_deg: [0, 14, 0]}")  # It is 6° off.
    image, log = "/eye/image" + "/compressed" * (ros["ROS_VERSION"] == "1"), tmp_path / "said"
    topics = [word for topic in (image, "odometry=/RosAria/pose", "gyro=/imu") for word in ("--topic", topic)]
    arguments = [*COMMAND, "ros", "--rig", tmp_path / "mount.yaml", "--out", tmp_path / "run", *topics]
    with log.open("w") as said, started(*arguments, env=ros, stderr=said) as node:
        until(lambda: f"{image} is silent" in log.read_text() or node.poll() is not None, 300)
        assert node.poll() is None, log.read_text()
        peer = [sys.executable, Path(__file__).with_name("ros_peer.py"), ros["ROS_VERSION"], tmp_path / "frames.npz"]
        done = subprocess.run(peer, env=ros, capture_output=True, text=True, timeout=300)
        node.send_signal(signal.SIGINT)
        assert node.wait(60) == 130 and done.returncode == 0, log.read_text() + done.stderr
    heard = json.loads(done.stdout.splitlines()[-1])
    pose, link = from_tum(np.array([heard["pose"], heard["link"]]))
    assert heard["state"] == "tracking" and heard["frames"] == ["map", "wheels"] and heard["path"] > 5
    assert pose == pytest.approx(truth[-1], abs=0.05) and link @ planar_pose(
        *np.load(tmp_path / "frames.npz")["wheels"][-1]
    ) == pytest.approx(pose, abs=1e-3)
    assert np.linalg.eigvalsh(np.reshape(heard["covariance"], (6, 6))).min() > 0
    assert np.median(distance_to_boxes(np.array(heard["cloud"]), small_room.boxes)) < 0.03
    frame, resolution_m, *origin = heard["grid_place"]
    plan = FloorPlan(cells=np.array(heard["grid"]), origin=origin, resolution_m=resolution_m)
    score = score_plan(plan, small_room.boxes, np.linspace([2.5, 0], [3, 0]), near_m=0.3)
    assert frame == "map" and score.floor_free > 0.9 and score.unsafe_cells <= 3 and FloorPlan.OCCUPIED in plan.cells
    assert "clock" in {w["kind"] for w in heard["warnings"]} and heard["link_s"] == pytest.approx(945, abs=1.5)
    assert "not mounted as the rig says" in {w["kind"]: w["message"] for w in heard["warnings"]}["mount"]
    assert summary_of(tmp_path / "run")["sensors"] == ["camera", "odometry", "gyro"]


@contextmanager
def with_cameras(ros, folder, depth_frame, *options):
    """The node, recording `cameras_peer.py`. It yields a function that counts the rows of a list of images."""

    def rows(name):
        assert node.poll() is None, (folder / "said").read_text()
        file = folder / f"saved/{name}.txt"
        return file.read_text().count("\n") - 2 if file.exists() else 0

    peer = [
        sys.executable,
        Path(__file__).with_name("cameras_peer.py"),
        ros["ROS_VERSION"],
        depth_frame,
        folder / "stop",
    ]
    arguments = ["ros", "--topic", "/eye/left/image_raw", "--record", folder / "saved", "--out", folder / "run"]
    with (
        (folder / "said").open("w") as said,
        started(*peer, env=ros, stderr=subprocess.DEVNULL),
        started(*COMMAND, *arguments, *options, env=ros, stderr=said) as node,
    ):
        yield rows
        node.send_signal(signal.SIGINT)
        assert node.wait(60) == 130, (folder / "said").read_text()


def test_the_node_takes_stereo_and_depth_and_goes_on_without_them(ros, tmp_path):
    with with_cameras(ros, tmp_path, "depth", "--sensors", "stereo,depth") as rows:
        until(lambda: rows("right") > 20 and rows("depth") > 10, 300)
        (tmp_path / "stop").touch()
        stopped_at = rows("rgb")
        until(lambda: rows("rgb") > stopped_at + 30)
    assert summary_of(tmp_path / "run")["sensors"] == ["camera", "stereo", "depth"]
    assert "/eye/right/image_raw has stopped" in (tmp_path / "said").read_text()
    sensors, rig, frames = played(tmp_path / "saved", lambda _: None)
    assert sensors == ("camera", "stereo", "depth") and rig.stereo.position == pytest.approx((0.12, 0, 0))
    assert rig.depth.position == pytest.approx((0.05, 0, 0))
    assert frames[-1].right is None and frames[-1].depth is None
    for frame in frames:
        assert frame.right is None or np.array_equal(frame.right, ~frame.image)
        if frame.depth is not None:
            assert frame.depth_timestamp == pytest.approx(frame.timestamp + 0.007, abs=1e-6)
            assert np.median(metres(rig, frame.depth)) == pytest.approx(2 + frame.image[0, 0] / 1000)


def test_the_node_places_an_imu_and_records_it(ros, tmp_path):
    (tmp_path / "rig.yaml").write_text("imu: {gyro_noise: 0.001}")
    with with_cameras(ros, tmp_path, "left", "--topic", "imu=/eye/imu", "--rig", tmp_path / "rig.yaml") as rows:
        until(lambda: rows("rgb") > 20, 300)
    assert summary_of(tmp_path / "run")["sensors"] == ["camera", "imu"]
    sensors, rig, motion = opened(tmp_path / "saved")
    assert sensors == ("camera", "imu") and rig.imu.gyro_noise == 0.001
    assert rig.imu.rotation_deg + rig.imu.position == pytest.approx((0, 0, 90, 0, 0.02, 0))
    assert np.median(np.diff(motion["imu"][:, 0])) == pytest.approx(0.01) and len(motion["imu"]) > 60
    assert (motion["imu"][:, 1:] == [0, 0, 0.001, 9.81, 0, 0]).all()


def test_the_node_leaves_out_cameras_that_it_cannot_place(ros, tmp_path):
    depth = "depth=/eye/depth/image_raw" + "/compressedDepth" * (ros["ROS_VERSION"] == "1")
    with with_cameras(ros, tmp_path, "nowhere", "--topic", depth, "--topic", "right=/absent/image") as rows:
        until(lambda: rows("rgb") > 5, 300)
    said = (tmp_path / "said").read_text()
    assert "stereo is left out" in said and "the depth is left out" in said and "'nowhere'" in said
    assert summary_of(tmp_path / "run")["sensors"] == ["camera"]
