import struct
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from ptam_robot import Camera, Depth, InputError
from ptam_robot.geometry.poses import exp
from ptam_robot.io.recordings.footage import pair_depth
from ptam_robot.io.recordings.recording import open_contents
from ptam_robot.io.recordings.ros.depth_messages import decode_depth_message
from tests.io.recordings.bags import writing
from tests.io.recordings.test_bags import CAMERA, IMAGE, KINDS, image_message
from tests.io.recordings.test_depth_files import metres, played

DEPTH = np.random.default_rng(0).integers(500, 6000, (96, 128), np.uint16) * (IMAGE > 20)
METRES = np.where(DEPTH > 0, DEPTH / 1000, np.nan).astype(np.float32)
WIDE = Camera("pinhole", (128, 96), (80, 80, 63.5, 47.5))
T_EYE_DEPTH = exp(np.array([0.05, 0, 0, 0, 0, 0]))


def compressed(kind, image, a=0, b=0):
    return SimpleNamespace(format=kind, data=struct.pack("<iff", 0, a, b) + cv2.imencode(".png", image)[1].tobytes())


def camera_bag(path, add, kind="bag"):
    """Five images with their CameraInfo, and whatever `add(bag, time)` writes with each."""
    with writing(path / "drive", kind) as bag:
        for time in 100 + np.arange(5) / 10:
            bag.info("/eye/rgb/camera_info", time, CAMERA)
            bag.image("/eye/rgb/image_raw", time, IMAGE)
            add(bag, time)
    return path / "drive"


def unregistered(bag, time, lens=WIDE, T=T_EYE_DEPTH):
    bag.depth("/eye/depth/image_raw", time, np.full_like(DEPTH, 2000), "depth_optical")
    if lens:
        bag.info("/eye/depth/camera_info", time, lens)
    if T is not None:
        bag.transforms("/tf_static", time, [("eye_optical", "depth_optical", T)])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("encoding", "pixels"), [("16UC1", DEPTH), ("mono16", DEPTH), ("32FC1", METRES)])
def test_raw_depth_in_either_byte_order_with_padded_rows(encoding, pixels, order):
    message = image_message(encoding, pixels.astype(pixels.dtype.newbyteorder(order)))
    message.is_bigendian = order == ">"
    np.testing.assert_array_equal(decode_depth_message(message, ""), pixels, strict=True)
    message.data = message.data[:-200]
    assert decode_depth_message(message, "") is None


def test_compressed_depth():
    for kind in ("16UC1; compressedDepth", "16UC1; compressedDepth png"):
        np.testing.assert_array_equal(decode_depth_message(compressed(kind, DEPTH), ""), DEPTH, strict=True)
    plain = SimpleNamespace(format="16UC1; png compressed", data=cv2.imencode(".png", DEPTH)[1])
    assert np.array_equal(decode_depth_message(plain, ""), DEPTH)
    a, b = 100 * 101, 1 - 100 * 101 / 10  # These are the transport's defaults.
    message = compressed("32FC1; compressedDepth png", np.nan_to_num(a / METRES + b).astype(np.uint16), a, b)
    np.testing.assert_allclose(decode_depth_message(message, ""), METRES, atol=0.004)
    for length in (0, 5, 12, 40):
        assert decode_depth_message(SimpleNamespace(format=message.format, data=message.data[:length]), "") is None


@pytest.mark.parametrize("kind", KINDS)
def test_the_registered_topic_is_preferred_at_its_own_size(tmp_path, kind):
    def add(bag, time):
        unregistered(bag, time)
        bag.depth("/eye/depth/confidence", time, DEPTH, encoding="mono16")
        bag.info("/eye/aligned_depth/camera_info", time, replace(CAMERA, size=(256, 192), intrinsics=twice))
        bag.depth("/eye/aligned_depth/image_raw", time + 0.004, METRES.repeat(2, 0).repeat(2, 1), encoding="32FC1")

    twice = (200, 202, 128.5, 96.5)
    sensors, rig, frames = played(camera_bag(tmp_path, add, kind))
    assert sensors == ("camera", "depth") and rig.depth.camera is None and np.array_equal(frames[0].image, IMAGE)
    assert [frame.depth_timestamp - frame.timestamp for frame in frames] == pytest.approx([0.004] * 5)
    np.testing.assert_array_equal(metres(rig, frames[4].depth)[::2, ::2], METRES)
    sensors, rig, frames = played(tmp_path / "drive", sensors="camera")
    assert rig.depth is None and frames[0].depth is None


def test_unregistered_depth_is_placed_by_its_camera_info_and_tf(tmp_path):
    _, rig, frames = played(camera_bag(tmp_path, unregistered))
    assert rig.depth.camera.intrinsics == WIDE.intrinsics and rig.depth.position == pytest.approx((0.05, 0, 0))
    assert np.median(metres(rig, frames[0].depth)) == pytest.approx(2)


def test_another_frame_at_the_same_place_with_the_same_lens_is_registered(tmp_path):
    sensors, rig, _ = played(camera_bag(tmp_path, lambda *given: unregistered(*given, CAMERA, np.eye(4))))
    assert "depth" in sensors and rig.depth.camera is None


@pytest.mark.parametrize(
    ("lens", "T", "words"),
    [
        (None, T_EYE_DEPTH, "no CameraInfo"),
        (WIDE, None, "TF does not join"),
        (WIDE, exp(np.array([50.0, 0, 0, 0, 0, 0])), "far from the camera"),
        (WIDE, exp(np.array([0, 0, 0, 0, 1.6, 0])), "another way"),
    ],
)
def test_depth_that_cannot_be_placed_is_left_out_by_default(tmp_path, caplog, lens, T, words):
    bag = camera_bag(tmp_path, lambda *given: unregistered(*given, lens, T))
    assert played(bag)[0] == ("camera",) and len(caplog.messages) == 1 and words in caplog.text
    assert played(bag, sensors="depth")[0] == ("camera", "depth") and "taken as registered" in caplog.text
    own = "{model: pinhole, size: [128, 96], intrinsics: [80, 80, 64, 48]}"
    (tmp_path / "rig.yaml").write_text(f"depth: {{camera: {own}, position: [0.03, 0, 0]}}")
    assert played(bag)[1].depth.position == (0.03, 0, 0) and len(caplog.messages) == 2


def test_a_named_topic_is_no_camera_whatever_its_name(tmp_path):
    bag = camera_bag(tmp_path, lambda bag, time: bag.depth("/tof/range", time, DEPTH, encoding="mono16"))
    frame = played(bag, topics={"depth": "tof/range"})[2][0]
    assert np.array_equal(frame.image, IMAGE) and np.array_equal(frame.depth, DEPTH)
    assert played(bag, topics={"image": "/eye/rgb/image_raw"})[0] == ("camera",)
    with pytest.raises(InputError, match="as a camera and as the depth"):
        played(bag, topics={"depth": "/tof/range", "image": "/tof/range"})


@pytest.mark.parametrize(
    ("kind", "later_s", "words"), [("png", 0, None), ("rvl", 0, "RVL"), ("png", 30, "30.000 s.*depth.time_offset_s")]
)
def test_depth_that_cannot_be_read_or_paired_stops_only_a_run_that_names_it(tmp_path, caplog, kind, later_s, words):
    topic, message = "/eye/depth/image_raw/compressedDepth", compressed(f"16UC1; compressedDepth {kind}", DEPTH)
    fields = {"format": message.format, "data": np.frombuffer(message.data, np.uint8)}
    bag = camera_bag(tmp_path, lambda bag, t: bag.write(topic, "sensor_msgs/CompressedImage", t + later_s, **fields))
    sensors, _, frames = played(bag)
    if words is None:
        assert np.array_equal(frames[0].depth, DEPTH) and not caplog.text
        return
    assert sensors == ("camera",) and len(frames) == 5 and len(caplog.messages) == 1
    for flags in ({"sensors": "depth"}, {"topics": {"depth": topic}}):
        with pytest.raises(InputError, match=words):
            played(bag, **flags)


@pytest.mark.parametrize("rate_hz", [0.7, 7, 29, 93])
@pytest.mark.parametrize("late_s", [-0.3, 0, 0.6])
def test_a_bag_pairs_as_files_do_however_late_its_depth_is_recorded(tmp_path, rate_hz, late_s):
    times, stamps = (100 + np.arange(120) / 30).round(6), np.arange(100.011, 103.5, 1 / rate_hz).round(6)
    with writing(tmp_path / "drive", "bag") as bag:
        for time in times:
            bag.image("/image", time, IMAGE[:4, :4])
        for stamp in stamps:
            bag.depth("/depth", stamp + late_s, DEPTH[:4, :4].copy())
    footage = open_contents(tmp_path / "drive").footage
    frames = footage.with_depth(Depth(time_offset_s=late_s)).lazy_frames()
    found = {index: frame.depth_timestamp - late_s for index, frame in enumerate(frames) if frame.depth}
    assert found == pytest.approx({i: stamps[j] for i, j in pair_depth(times, stamps.tolist()).items()}, abs=1e-5)
