"""KITTI's colour cameras, TUM-VI without its calibration, and video without a clock."""

import shutil

import cv2
import numpy as np
import pytest

from ptam_robot import Camera, Rig
from ptam_robot.evaluation.reference import find_reference
from ptam_robot.io.images import write_image
from ptam_robot.io.pipeline.config import resolve_config
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.io.recordings.recording import open_recording

RIG = Rig(Camera("pinhole", (128, 96), (100, 100, 64, 48)))


def test_kitti_raws_colour_pair_lies_beside_the_grey_one(data, tmp_path):
    (grey := tmp_path / "grey").mkdir()
    (colour := tmp_path / "colour").mkdir()
    for source in (data / "kitti_raw_0005").iterdir():
        if source.name not in ("rig.yaml", "reference.txt"):
            (grey / source.name).symlink_to(source)
            (colour / source.name.replace("_00", "_02").replace("_01", "_03")).symlink_to(source)
    rig = open_recording(colour).rig
    assert rig.stereo.position == pytest.approx((0.5327, 0, 0), abs=1e-4)
    shift = np.subtract(rig.mount.position, open_recording(grey).rig.mount.position)
    assert shift == pytest.approx((0, 0.06, 0), abs=0.004)
    T_grey_colour = np.linalg.inv(find_reference(grey).T_world_camera) @ find_reference(colour).T_world_camera
    assert np.abs(T_grey_colour[:, :3, 3] - [-0.06, 0, 0]).max() < 0.004


def test_tum_vi_without_its_calibration_folder(cases, tmp_path, caplog):
    shutil.copytree(cases / "tumvi_layout/mav0", tmp_path / "mav0")
    config = resolve_config(None, [], {"rig": cases / "tumvi_layout/dso/camchain.yaml"})
    assert open_inputs(tmp_path, config).config.options.sensors == ("camera", "gyro", "imu") and not caplog.text
    assert find_reference(tmp_path) and "no file places the camera on the body" in caplog.text


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mjpeg", "MJPG"), ("a.m4v", "mp4v"), ("a.m1v", "mpg1"), ("a.avi", "MJPG")]
)
def test_a_frame_rate_times_only_a_video_that_has_no_clock(tmp_path, caplog, name, codec):
    writer = cv2.VideoWriter(str(tmp_path / name), cv2.CAP_FFMPEG, cv2.VideoWriter_fourcc(*codec), 25, (128, 96))
    for _ in range(6):
        writer.write(np.full((96, 128, 3), 100, np.uint8))
    writer.release()
    footage = open_recording(tmp_path / name, RIG, fps=10).footage
    has_clock = b"RIFF" in (head := (tmp_path / name).read_bytes()[:12]) or b"ftyp" in head
    rate = 25 if has_clock else 10
    assert [frame.timestamp for frame in footage.lazy_frames()] == pytest.approx(np.arange(6) / rate)
    assert footage.span() == pytest.approx((0, 6 / rate)) and ("--fps is ignored" in caplog.text) == has_clock
    open_recording(tmp_path / name, RIG)
    assert ("has no clock" in caplog.text) != has_clock


@pytest.mark.parametrize(
    ("header", "has_rig", "is_said"),
    [("", False, True), ("", True, False), ("# file: 'rgbd_dataset_freiburg3_x.bag'\n", False, False)],
)
def test_a_lens_from_a_folders_name_is_said_if_it_is_used(tmp_path, caplog, header, has_rig, is_said):
    (folder := tmp_path / "fr3_lab").mkdir()
    write_image(folder / "a.png", np.zeros((480, 640), np.uint8))
    (folder / "rgb.txt").write_text(header + "1.0 a.png")
    if has_rig:
        (folder / "rig.yaml").write_text("camera: {intrinsics: [500, 500, 320, 240]}")
    assert open_recording(folder).rig.camera.intrinsics[0] == (500 if has_rig else 535.4)
    assert ("guessed from the folder's name" in caplog.text) == is_said
