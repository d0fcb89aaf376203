"""Bags as drivers and converters write them."""

import struct

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ptam_robot import Camera, InputError, Mount
from ptam_robot.geometry.poses import invert, make_pose, planar_pose
from ptam_robot.io.pipeline.config import resolve_config
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.io.recordings.recording import open_contents
from tests.io.recordings.bags import named, writing

IMAGE = np.random.default_rng(0).integers(0, 255, (96, 128), np.uint8)
CAMERA = Camera("radtan", (128, 96), (100, 101, 64, 48), (-0.1, 0.01, 0, 0))
FRAME_TIMES, SAMPLE_TIMES = 100 + np.arange(4) / 10, 100 + np.arange(40) / 100
T_BODY_OPTICAL = make_pose(Mount((0, 0, 1)).T_robot_camera[:3, :3], np.zeros(3))
MOUNT = Mount((0.1, 0, 0.4), (0, 10, 0))


def opened(file, **options):
    return open_inputs(file, resolve_config(None, [], options))


def film(bag, topic="/eye/image_raw", frame="eye_optical", **info):
    for time in FRAME_TIMES:
        bag.write(topic, "sensor_msgs/Image", time, frame, encoding="mono8", data=IMAGE, height=96, width=128, step=128)
    fields = {"k": [100, 0, 64, 0, 101, 48, 0, 0, 1], "d": [-0.1, 0.01, 0, 0, 0], "distortion_model": "plumb_bob"}
    bag.write(
        f"{topic.rpartition('/')[0]}/camera_info", "sensor_msgs/CameraInfo", 100, width=128, height=96, **fields | info
    )


def projection(focal_px=90, cx=64, cy=48, x_m=0.0):
    return [focal_px, 0, cx, -focal_px * x_m, 0, focal_px, cy, 0, 0, 0, 1, 0]


@pytest.mark.parametrize("frame", ["camera_link", "camera"])
@pytest.mark.parametrize("rpy_deg", [(0, 0, 0), (0, 30, 90), (0, 60, 0), (3, -20, 180), (180, 0, 0), (180, 30, 10)])
@pytest.mark.parametrize("is_body", [False, True])
def test_a_body_frame_and_an_optical_one_give_the_same_mount(tmp_path, frame, rpy_deg, is_body):
    T = Mount((0.1, 0, 0.4), rpy_deg).T_robot_camera
    with writing(tmp_path / "a.bag", "bag") as bag:
        film(bag, frame=frame)
        bag.transforms("/tf_static", 100, [("base_footprint", frame, T @ invert(T_BODY_OPTICAL) if is_body else T)])
    assert opened(tmp_path / "a.bag").recording.rig.mount.T_robot_camera == pytest.approx(T)


@pytest.mark.parametrize("rpy_deg", [(0, 90, 0), (90, 0, 0), (0, 80, 180)], ids=["down", "portrait", "steep"])
def test_an_unusual_mount_is_known_by_its_optical_child_or_else_is_said(tmp_path, caplog, rpy_deg):
    T = Mount((0.1, 0, 0.4), rpy_deg).T_robot_camera
    body = [("base_footprint", "eye", T @ invert(T_BODY_OPTICAL)), ("eye", "eye_optical", T_BODY_OPTICAL)]
    for name, links in (("body", body), ("optical", [("base_footprint", "eye", T)])):
        with writing(tmp_path / name, "bag") as bag:
            film(bag, frame="eye")
            bag.transforms("/tf_static", 100, links)
        assert opened(tmp_path / name).recording.rig.mount.T_robot_camera == pytest.approx(T)
        assert ("is taken as an optical frame" in caplog.text) == (name == "optical")


def test_a_doubt_about_the_height_is_settled_by_giving_it(tmp_path, caplog):
    with writing(tmp_path / "a.bag", "bag") as bag:
        film(bag)
        bag.transforms("/tf_static", 100, [("base_link", "eye_optical", MOUNT.T_robot_camera)])
    assert opened(tmp_path / "a.bag", height=0.5).recording.rig.mount.position[2] == 0.5 and not caplog.text
    assert opened(tmp_path / "a.bag") and "0.400 m above base_link" in caplog.text


@pytest.mark.parametrize(
    ("topic", "info", "model", "focal_px", "words"),
    [
        ("/eye/image_rect_color", {"p": projection()}, "pinhole", 90, ""),
        ("/eye/image_rect", {}, "pinhole", 100, ""),
        ("/eye/image_unrectified", {"p": projection()}, "radtan", 100, ""),
        ("/eye/image_undistorted", {"p": projection()}, "pinhole", 90, "by its name"),
        ("/eye/image", {"p": projection(), "k": [0] * 9, "d": []}, "pinhole", 90, ""),
        ("/kitti/camera_gray_left/image_raw", {"p": projection()}, "pinhole", 90, "P fits the image"),
        (
            "/eye/image_raw",
            {"p": projection(), "k": [100, 0, 50, 0, 100, 48, 0, 0, 1]},
            "radtan",
            100,
            "K and D are taken",
        ),
        ("/fisheye1/image_raw", {"d": [-0.005, 0.04, -0.038, 0.006, 0]}, "fisheye", 100, "taken as one"),
        ("/eye/image_raw", {"distortion_model": "Kannala Brandt4"}, "fisheye", 100, ""),
        ("/eye/image_raw", {"distortion_model": "Inverse Brown Conrady"}, "radtan", 100, "taken as radtan"),
        ("/eye/image_raw", {"distortion_model": "Ftheta", "d": [0.9, 0, 0, 0, 0]}, "fov", 100, ""),
        ("/depth_camera/image_raw", {}, "radtan", 100, ""),
    ],
)
def test_the_lens_that_describes_the_images_is_taken(tmp_path, caplog, topic, info, model, focal_px, words):
    with writing(tmp_path / "a.bag", "bag") as bag:
        film(bag, topic, **info)
    camera = opened(tmp_path / "a.bag").recording.rig.camera
    assert (camera.model, camera.intrinsics[0]) == (model, focal_px)
    assert words in caplog.text if words else not caplog.text


@pytest.mark.parametrize(
    ("left_m", "right_m", "has_tf"), [(-0.06, 0.04, False), (0, 100, False), (0, -0.1, True), (0, 0, True)]
)
def test_the_baseline_is_between_the_two_cameras_and_in_metres(tmp_path, left_m, right_m, has_tf):
    with writing(tmp_path / "a.bag", "bag") as bag:
        film(bag, "/left/image_rect", "left", p=projection(x_m=left_m))
        film(bag, "/right/image_rect", "right", p=projection(x_m=right_m))
        bodies = [
            ("base_footprint", side, make_pose(np.eye(3), [0, y, 0.3])) for side, y in (("left", 0.1), ("right", 0))
        ]
        bag.transforms("/tf_static", 100, bodies * has_tf)
    assert opened(tmp_path / "a.bag").recording.rig.stereo.position == pytest.approx((0.1, 0, 0))


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_a_compressed_bayer_image_is_a_mosaic_unless_it_says_otherwise(tmp_path, pattern):
    mosaic = np.tile(np.reshape([{"r": 200, "g": 100, "b": 20}[letter] for letter in pattern], (2, 2)), (48, 64))
    stored = ["", f"bayer_{pattern}8", "mono8"]
    with writing(tmp_path / "a.bag", "bag") as bag:
        for time, target in zip(FRAME_TIMES, stored, strict=False):
            data, form = cv2.imencode(".png", mosaic.astype(np.uint8))[1], f"bayer_{pattern}8; png compressed {target}"
            bag.write("/image/compressed", "sensor_msgs/CompressedImage", time, format=form, data=data)
    *greys, untouched = (frame.left.read() for frame in open_contents(tmp_path / "a.bag").footage.lazy_frames())
    assert (np.array(greys) == 121).all() and (untouched == mosaic).all()


def inertial_bag(file, topics):
    """`topics` gives the frame, the turn rate about z and the acceleration along z of each."""
    with writing(file, "bag") as bag:
        film(bag)
        links = [("base_footprint", name, np.eye(4)) for name in ("a", "b")]
        bag.transforms("/tf_static", 100, [*links, ("base_footprint", "eye_optical", MOUNT.T_robot_camera)])
        for topic, (frame, rate, force) in topics.items():
            for time in SAMPLE_TIMES:
                values = {"angular_velocity": {"z": rate}, "linear_acceleration": {"z": force}}
                bag.write(topic, "sensor_msgs/Imu", time, frame, **values)
    return file


@pytest.mark.parametrize(
    ("topics", "chosen", "words"),
    [
        ({"/imu/data": ("a", 0.1, 9.8), "/imu/data_raw": ("a", 0.1, 9.8)}, "/imu/data", ""),
        (
            {"/imu": ("a", 0.1, 9.8), "/eye/imu": ("b", 0.1, 9.8)},
            "/imu",
            "not from /eye/imu; to choose, give --topic gyro=",
        ),
        ({"/imu": ("a", 0, 9.8), "/xsens": ("b", 0.1, 9.8)}, "/xsens", ""),
        ({"/one": ("a", 0.1, 9.8), "/two": ("b", 0.1, 9.8)}, None, "--topic gyro=NAME from /one, /two"),
        ({"/imu": ("a", 0, 9.8)}, None, "have no turn rates"),
        ({"/eye/gyro/sample": ("a", 0.1, 0), "/eye/accel/sample": ("a", 0, 9.8)}, "/eye/gyro/sample", ""),
    ],
)
def test_an_imu_is_chosen_by_its_content_and_its_name(tmp_path, caplog, topics, chosen, words):
    recording, config, motion, _ = opened(inertial_bag(tmp_path / "a.bag", topics))
    assert words in caplog.text if words else not caplog.text
    assert config.options.sensors == (("camera", "gyro", "imu") if chosen else ("camera",))
    if chosen:
        assert recording.motion["gyro"].topic == chosen and motion["imu"][5].tolist() == [100.05, 0, 0, 0.1, 0, 0, 9.8]
    else:
        with pytest.raises(InputError, match=words):
            opened(tmp_path / "a.bag", sensors="gyro")


@pytest.mark.parametrize("frame", ["odom", "odom_ned"])
def test_odometry_is_that_of_the_base_with_z_up(tmp_path, frame):
    T_base_child, path = planar_pose(0.3, 0.1, 0.2) if frame == "odom" else np.eye(4), [(0, 0, 0), (0.1, 0.02, 0.3)]
    flip = np.diag([1, -1, -1, 1.0]) if frame == "odom_ned" else np.eye(4)
    with writing(tmp_path / "a.bag", "bag") as bag:
        film(bag)
        links = [("base_footprint", "eye_optical", MOUNT.T_robot_camera), ("base_footprint", "c", T_base_child @ flip)]
        bag.transforms("/tf_static", 100, links)
        for time, pose in zip(FRAME_TIMES, path, strict=False):
            stated = named(flip @ planar_pose(*pose) @ T_base_child @ flip, "position", "orientation")
            bag.write("/odom", "nav_msgs/Odometry", time, frame, child_frame_id="c", pose={"pose": stated})
    assert opened(tmp_path / "a.bag").motion["odometry"][:, 1:] == pytest.approx(np.array(path))


def test_a_recording_of_librealsense_gives_depth_and_imu_with_their_places(tmp_path, caplog):
    T_colour_depth = make_pose(Rotation.from_rotvec([0, 0.01, 0]).as_matrix(), [0.015, 0, 0])
    streams = {"1/Color_0": T_colour_depth, "0/Depth_0": np.eye(4), "2/Gyro_0": np.eye(4), "2/Accel_0": np.eye(4)}
    colour, depth, gyro, accel = names = [f"/device_0/sensor_{stream}" for stream in streams]
    with writing(tmp_path / "a.bag", "bag") as bag:
        for name, T_stream_depth in zip(names, streams.values(), strict=True):
            bag.write(f"{name}/tf/0", "geometry_msgs/Transform", 99, **named(T_stream_depth, "translation", "rotation"))
        bag.write("/device_0/sensor_0/option/Depth_Units/value", "std_msgs/Float32", 99, data=0.00025)
        for name, pixels, encoding in ((colour, IMAGE, "8UC1"), (depth, np.full((96, 128), 8000, np.uint16), "mono16")):
            bag.info(f"{name}/info/camera_info", 99, CAMERA)
            for time in FRAME_TIMES:
                bag.appended = struct.pack("<f", 0)
                bag.depth(f"{name}/image/data", time, pixels, "1", encoding)
                bag.appended = b""
        for time in SAMPLE_TIMES:
            bag.write(f"{gyro}/imu/data", "sensor_msgs/Imu", time, "1", angular_velocity={"y": 0.1})
            bag.write(
                f"{accel}/imu/data",
                "sensor_msgs/Imu",
                time + 0.005,
                "1",
                linear_acceleration={"x": time + 0.005 - 100, "y": -9.8},
            )
    recording, config, motion, _ = opened(tmp_path / "a.bag")
    assert config.options.sensors == ("camera", "depth", "gyro", "imu") and not caplog.text
    assert recording.rig.depth.units_per_metre == 4000
    assert recording.rig.depth.T_camera_depth == pytest.approx(T_colour_depth)
    assert recording.rig.imu.position == pytest.approx((0.015, 0, 0))
    assert motion["imu"][0] == pytest.approx([100.01, 0, 0.1, 0, 0.01, -9.8, 0])


@pytest.mark.parametrize("kind", ["bag", "mcap", "db3"])
def test_types_that_cannot_be_read_cost_only_their_own_topics(tmp_path, caplog, kind):
    with writing(tmp_path / "a", kind) as bag:
        film(bag)
        for topic, name, definition in (
            ("/leds", "my_msgs/msg/Leds", "not a definition!"),
            ("/gps", "my_msgs/msg/Fix", "missing_msgs/Part part"),
            ("/imu", "my_msgs/msg/Imu", "float32 yaw"),
            ("/thumbnail", "my_msgs/msg/Image", "string url"),
        ):
            bag.foreign(topic, name, definition, 100)
    recording, config, *_ = opened(tmp_path / "a")
    assert config.options.sensors == ("camera",) and len(list(recording.footage.lazy_frames())) == 4 and not caplog.text
