"""Files as people save them, and files past the limits."""

import struct
import zipfile
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptam_robot import InputError, load_map, load_rig
from ptam_robot.comparison.plan import make_plan
from ptam_robot.io.images import read_grey, write_image
from ptam_robot.io.recordings.clock import in_seconds
from ptam_robot.io.recordings.footage import ImageFiles
from ptam_robot.io.recordings.motion_files import motion_file
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.io.yaml_file import read_yaml
from ptam_robot.support import limits
from tests.support import read_motion_during

IMAGE = np.random.default_rng(0).integers(0, 256, (96, 128), np.uint8)


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("start_ms", [0, 86_400_000, 1_403_636_584_763])
@pytest.mark.parametrize("step_ms", [5, 33, 1000])
def test_timestamps_in_any_unit_are_the_same_seconds(tmp_path, per_second, start_ms, step_ms):
    stamps = [start_ms + step_ms * index for index in range(9)]
    seconds, texts = (
        [ms / 1000 for ms in stamps],
        [str(ms / 1000 if per_second == 1 else ms * per_second // 1000) for ms in stamps],
    )
    assert in_seconds(np.array(texts, float)).tolist() == seconds
    (tmp_path / "gyro.csv").write_text(
        "My robot\n\nWZ;Timestamp;wx;wy\n" + "".join(f"0,5;{text};0;9e-6\n" for text in texts)
    )
    table = read_motion_during(motion_file(tmp_path / "gyro.csv", "gyro"), "gyro", (seconds[0], seconds[-1]), 0.3)
    assert table.tolist() == [[time, 0, 9e-6, 0.5] for time in seconds]


@pytest.mark.parametrize("factor", [257, 256, 16, 4, 1])
def test_sixteen_bit_frames_scale_alike_whatever_bits_they_use(tmp_path, factor):
    frames, files = [IMAGE, IMAGE // 8], [tmp_path / "1.png", tmp_path / "2.png"]
    for file, frame in zip(files, frames, strict=True):
        write_image(file, frame * np.uint16(factor))
    assert np.array_equal([shot.left.read() for shot in ImageFiles(files, [0, 1]).lazy_frames()], frames)


def test_a_jpeg_named_png(tmp_path):
    (tmp_path / "a.PNG").write_bytes(data := cv2.imencode(".jpg", IMAGE)[1].tobytes())
    assert (read_grey(tmp_path / "a.PNG") == cv2.imdecode(np.frombuffer(data, np.uint8), 0)).all()


@pytest.mark.parametrize("side", [9000, 60_000])
def test_a_huge_image_is_refused_from_its_header(tmp_path, side):
    data = bytearray(cv2.imencode(".png", IMAGE)[1])
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "huge.png").write_bytes(data)
    with pytest.raises(InputError, match=r"huge\.png.*limit of 8192"):
        read_grey(tmp_path / "huge.png")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: " + "[" * 5000, "nests deeper"),
        ("a0: &a0 [0, 0]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40)), "aliases"),
        ("a: &a [*a]", "aliases"),
        ("#" * (limits.MAX_YAML_MB * 2**20 + 1), "larger than the limit"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "DOCTYPE"),
        ("camera: {model: pinhole, size: [99999, 99999], intrinsics: [1, 1, 1, 1]}", "limit is 8192"),
    ],
    ids=range(6),
)
def test_a_rig_file_past_a_limit_is_refused(tmp_path, text, words):
    (tmp_path / "rig.yaml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_rig(tmp_path / "rig.yaml")


def test_ordinary_aliases_work(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &a {x: 1}\nb: {<<: *a, y: 2}")
    assert read_yaml(tmp_path / "a.yaml")["b"] == {"x": 1, "y": 2}


def test_a_huge_text_file_or_map_is_refused(tmp_path, monkeypatch):
    with (tmp_path / "poses.txt").open("wb") as stream:
        stream.truncate(limits.MAX_TEXT_MB * 2**20 + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_trajectory(tmp_path / "poses.txt")
    with zipfile.ZipFile(tmp_path / "map.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("point_patch.npy", bytes(2**21))
    monkeypatch.setattr(limits, "MAX_MAP_MB", 1)
    with pytest.raises(InputError, match="unpacked it passes the limit"):
        load_map(tmp_path / "map.npz")


FIELDS = st.sampled_from(
    ["0", "1", "-2.5", "1e300", "1,5", "nan", "x", "", "#", '"', "timestamp", "1403636584763555584"]
)
TABLES = st.builds(
    lambda rows, mark: "\n".join(map(mark.join, rows)),
    st.lists(st.lists(FIELDS, min_size=3, max_size=12), max_size=5),
    st.sampled_from(" ,;\t"),
)


@given(TABLES | st.text("variantsed:{}[], \n-0", max_size=30))
def test_any_table_or_plan_is_read_or_refused_by_name(tmp_path_factory, text):
    (file := tmp_path_factory.getbasetemp() / "any.csv").write_text(text)
    readers = (
        lambda: read_trajectory(file, [0, 1]),
        lambda: read_motion_during(motion_file(file, "odometry"), "odometry", (0, 1), 0.3),
        lambda: make_plan([file], file, None, {}),
    )
    for read in readers:
        try:
            read()
        except InputError as error:
            assert str(file) in str(error)
