import struct
import tracemalloc
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptam_robot import Camera, InputError, Mount
from ptam_robot.evaluation.metrics import score
from ptam_robot.geometry.poses import exp, invert, planar_pose
from ptam_robot.io.images import BitDepth
from ptam_robot.io.pipeline.config import resolve_config
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.io.recordings.recording import open_contents, open_recording
from ptam_robot.io.recordings.ros.messages import decode_image_message
from ptam_robot.io.trajectory_file import read_trajectory
from tests.io.recordings.bags import named, writing
from tests.support import assert_refused, command

IMAGE = np.random.default_rng(0).integers(0, 255, (96, 128), np.uint8)
CAMERA, MOUNT = Camera("radtan", (128, 96), (100, 101, 64, 48), (-0.1, 0.01, 0, 0)), Mount((0.1, 0.02, 0.4), (1, 8, -2))
KINDS = ["bag", "mcap", "db3"]


def robot_bag(path, kind, frames=20):
    T_footprint_base, T_base_imu = exp(np.array([0, 0, 0.1, 0, 0, 0])), exp(np.array([0, 0, 0, np.pi, 0, 0]))
    links = [("base_footprint", "base_link", T_footprint_base), ("/base_link", "imu", T_base_imu)]
    with writing(path, kind) as bag:
        bag.transforms("/tf_static", 100, links)
        bag.transforms("/tf", 100, [("base_link", "eye_optical", invert(T_footprint_base) @ MOUNT.T_robot_camera)])
        for time in 100 + np.arange(frames) / 10:
            for side, baseline_m in (("right", 0.12), ("left", 0)):
                bag.info(f"/eye/{side}/camera_info", time, CAMERA, baseline_m)
                if side == "left" or time != 100.5:
                    bag.image(f"/eye/{side}/image_raw", time, IMAGE if side == "left" else ~IMAGE)
            bag.image("/eye/depth/image_raw", time, IMAGE)
            pose = {"pose": named(planar_pose(time / 10, 0, 0.1), "position", "orientation")}
            bag.write("/RosAria/pose", "nav_msgs/Odometry", time, "odom", child_frame_id="base_link", pose=pose)
            bag.write("/imu", "sensor_msgs/Imu", time, "imu", angular_velocity={"z": 0.25})
    return path if kind == "bag" else next(path.glob(f"*.{kind}"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_gives_frames_calibration_mount_and_sensors(tmp_path, kind):
    file = robot_bag(tmp_path / ("my drivé.BAG" if kind == "bag" else "drive"), kind)
    for source in {file, file if kind == "bag" else file.parent}:
        recording, config, motion, _ = open_inputs(source, resolve_config(None, [], {}))
        rig, lazy_frames = recording.rig, list(recording.footage.lazy_frames())
        assert config.options.sensors == ("camera", "stereo", "odometry", "gyro")
        assert rig.camera.intrinsics == CAMERA.intrinsics and rig.stereo.position == pytest.approx((0.12, 0, 0))
        assert rig.mount.T_robot_camera == pytest.approx(MOUNT.T_robot_camera)
        R_robot_gyro = MOUNT.T_robot_camera[:3, :3] @ cv2.Rodrigues(np.radians(rig.gyro_rotation_deg))[0]
        assert R_robot_gyro @ motion["gyro"][0, 1:] == pytest.approx([0, 0, -0.25])
        assert motion["odometry"][3] == pytest.approx([100.3, 10.03, 0, 0.1])
        assert [shot.timestamp for shot in lazy_frames] == pytest.approx(100 + np.arange(20) / 10)
        assert [index for index, shot in enumerate(lazy_frames) if shot.right is None] == [5]
        assert (lazy_frames[6].left.read() == IMAGE).all() and (lazy_frames[6].right.read() == ~IMAGE).all()


def test_several_cameras_must_be_told_apart(tmp_path):
    with writing(tmp_path / "two.bag", "bag") as bag:
        bag.image("/front/image", 5, IMAGE)
        jpeg = cv2.imencode(".png", ~IMAGE)[1]
        bag.write("/rear/image/compressed", "sensor_msgs/CompressedImage", 5, format="png", data=jpeg)
    for topics, words in (
        (None, "--topic image=NAME from /front/image, /rear"),
        ({"image": "/side"}, "its topics are"),
    ):
        with pytest.raises(InputError, match=words):
            open_contents(tmp_path / "two.bag", topics)
    [shot] = open_contents(tmp_path / "two.bag", {"image": "rear/image/compressed"}).footage.lazy_frames()
    assert (shot.left.read() == ~IMAGE).all()


def image_message(encoding, pixels, big_endian=False, width=128):
    rows = np.ascontiguousarray(pixels.astype(">u2") if big_endian else pixels).view(np.uint8).reshape(len(pixels), -1)
    padded = np.pad(rows, ((0, 0), (0, 7)), constant_values=255)
    return SimpleNamespace(
        encoding=encoding, width=width, height=96, step=padded.shape[1], is_bigendian=big_endian, data=padded.tobytes()
    )


def test_every_encoding_gives_the_same_grey_with_padded_rows():
    bgr = cv2.GaussianBlur(np.random.default_rng(0).uniform(0, 1, (96, 128, 3)), (0, 0), 6)
    bgr = (bgr * [100, 250, 440]).astype(np.uint8)
    grey, rgb = cv2.cvtColor(bgr, cv2.COLOR_BGR2GRAY), bgr[:, :, ::-1]
    forms = {
        "mono8": grey,
        "8UC1": grey,
        "bgr8": bgr,
        "rgb8": rgb,
        "bgra8": np.dstack([bgr, ~grey]),
        "rgba8": np.dstack([rgb, ~grey]),
    }
    forms |= {"mono16": grey * np.uint16(257), "16UC1": grey * np.uint16(256), "rgb16": rgb * np.uint16(257)}
    forms |= {
        "yuv422": np.dstack([~grey, grey]),
        "yuv422_yuy2": np.dstack([grey, ~grey]),
        "nv21": np.vstack([grey, ~grey[:48]]),
    }
    for pattern in ("rggb", "bggr", "gbrg", "grbg"):
        channel = np.tile(np.reshape(["bgr".index(letter) for letter in pattern], (2, 2)), (48, 64))
        forms[f"bayer_{pattern}8"] = np.take_along_axis(bgr, channel[:, :, None], 2)
    for encoding, pixels in forms.items():
        message = image_message(encoding, pixels, big_endian=encoding == "16UC1")
        assert np.abs(decode_image_message(message, "", BitDepth()).astype(int) - grey).max() <= 1 + (
            "bayer" in encoding
        ), encoding
    with pytest.raises(InputError, match="32FC1"):
        decode_image_message(image_message("32FC1", grey), "", BitDepth())


@given(
    st.sampled_from(["mono8", "rgb16", "bayer_rggb8", "yuv422", "", "x"]),
    *[st.integers(0, 9) | st.just(2**32 - 1)] * 3,
    st.binary(max_size=400),
)
def test_any_image_message_is_read_skipped_or_refused(encoding, width, height, step, data):
    message = SimpleNamespace(encoding=encoding, width=width, height=height, step=step, is_bigendian=0, data=data)
    try:
        image = decode_image_message(message, "/topic", BitDepth())
    except InputError as error:
        assert "/topic" in str(error)
    else:
        assert image is None or (image.shape, image.dtype) == ((height, width), np.uint8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.01, 0.6, 0.999])
def test_a_truncated_bag_gives_a_part_or_asks_for_reindexing(tmp_path, caplog, kind, share):
    data = robot_bag(tmp_path / "whole", kind).read_bytes()
    (tmp_path / f"cut.{kind}").write_bytes(data[: int(share * len(data))])
    try:
        count = sum(1 for _ in open_recording(tmp_path / f"cut.{kind}").footage.lazy_frames())
    except InputError as error:
        assert "needs reindexing" in str(error)
    else:
        assert count == 20 or "damaged" in caplog.text


@pytest.mark.parametrize("kind", KINDS)
def test_memory_does_not_grow_with_the_bag(tmp_path, kind):
    with writing(tmp_path / "long", kind) as bag:
        for frame in range(150):
            bag.image("/image", 1 + frame, np.tile(IMAGE, (5, 5)))
    footage = open_contents(tmp_path / "long").footage
    tracemalloc.start()
    count, peak = (
        sum(shot.left.read() is not None for shot in footage.lazy_frames()),
        tracemalloc.get_traced_memory()[1],
    )
    tracemalloc.stop()
    assert count == 150 and peak < 10e6  # of 46 MB


def test_real_bags(formats, tmp_path):
    recording = open_recording(formats / "ros1_one_image.bag")
    [shot] = recording.footage.lazy_frames()
    assert shot.left.read().shape[::-1] == recording.rig.camera.size and shot.left.read().std() > 20
    assert_refused(
        command("run", formats / "ros2_odometry_no_images.mcap", "--out", tmp_path),
        "no camera",
        "/odom",
        "/amcl_pose",
        "/tf_static",
    )


@pytest.fixture(scope="module")
def turtlebot(data, tmp_path_factory):
    out = tmp_path_factory.mktemp("folder")
    assert command("run", data / "turtlebot_square", "--out", out).returncode == 0
    return open_recording(data / "turtlebot_square"), read_trajectory(out / "trajectory.txt")


@pytest.mark.parametrize("kind", ["bag", "mcap"])
def test_the_turtlebot_as_a_bag_gives_the_folders_trajectory(turtlebot, tmp_path, kind):
    recording, expected = turtlebot
    with writing(tmp_path / "drive", kind) as bag:
        for shot in recording.footage.lazy_frames():
            bag.image("/camera/image_raw", shot.timestamp, shot.left.read())
        for time, *pose in np.loadtxt(recording.path / "odometry.csv", delimiter=",", skiprows=1):
            bag.write(
                "/odom", "nav_msgs/Odometry", time, pose={"pose": named(planar_pose(*pose), "position", "orientation")}
            )
    done = command("run", tmp_path / "drive", "--rig", recording.path / "rig.yaml", "--out", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    path = read_trajectory(tmp_path / "run/trajectory.txt")
    assert (path.timestamps == expected.timestamps).all()
    assert np.linalg.norm((path.T_world_camera - expected.T_world_camera)[:, :3, 3], axis=1).max() < 0.001


def write_video(file, images):
    writer = cv2.VideoWriter(str(file), cv2.VideoWriter_fourcc(*"mp4v"), 20, images[0].shape[::-1], False)
    for image in images:
        writer.write(image)
    writer.release()


def test_the_turtlebot_as_a_video_still_tracks(turtlebot, tmp_path):
    recording, expected = turtlebot
    write_video(tmp_path / "drivé 1.MP4", [shot.left.read() for shot in recording.footage.lazy_frames()])
    done = command("run", tmp_path / "drivé 1.MP4", "--rig", recording.path / "rig.yaml", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    path, times = read_trajectory(tmp_path / "trajectory.txt"), np.array(recording.footage.timestamps)
    result = score(expected, path._replace(timestamps=times[np.rint(20 * path.timestamps).astype(int)]))
    assert result.coverage > 0.97 and result.ate_se3 < 0.05


def test_a_video_is_turned_upright_and_keeps_its_own_clock(tmp_path):
    image = np.zeros((96, 128), np.uint8)
    image[:30, :30] = 255
    write_video(tmp_path / "phone.mp4", [image] * 6)
    data = bytearray((tmp_path / "phone.mp4").read_bytes())
    matrix, steps = data.index(b"tkhd") + 44, data.index(b"stts") + 16
    data[matrix : matrix + 20] = struct.pack(">5i", 0, 2**16, 0, -(2**16), 0)  # a quarter turn clockwise
    data[steps : steps + 4] = struct.pack(">i", struct.unpack_from(">i", data, steps)[0] // 2)
    (tmp_path / "phone.mp4").write_bytes(data)
    lazy_frames = list(open_contents(tmp_path / "phone.mp4").footage.lazy_frames())
    assert [shot.timestamp for shot in lazy_frames] == pytest.approx(np.arange(6) / 40)
    assert np.abs(lazy_frames[0].left.read().astype(int) - np.rot90(image, -1)).mean() < 3


@pytest.mark.parametrize("name", ["notes.txt", "cut.mp4", "empty.bag"])
def test_other_files_are_no_source(tmp_path, name):
    (tmp_path / name).write_text("" if "empty" in name else "Some words.\n" * 200)
    with pytest.raises(InputError, match=name):
        open_recording(tmp_path / name)
