"""V4L2 cameras: OpenCV's real code on a pretend device, and a stand-in for the controls, which that device lacks."""

import json
import os
import subprocess
import sys
import threading

import cv2
import numpy as np
import pytest

from ptam_robot import InputError, Slam, track_live
from ptam_robot.live.devices import open_device
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.webcam import JpegDecoder
from tests.support import lacking, program

# It prints what a camera gives, for each of the cases that it is given.
CAPTURE = """
import json, os, sys, threading
from ptam_robot import Camera, InputError, Rig
from ptam_robot.live.cameras import capturing
from ptam_robot.live.devices import open_device
from ptam_robot.live.frame_buffer import FrameBuffer

for size, fps, faults in json.loads(sys.argv[1]):
    os.environ.update(faults)
    buffer = FrameBuffer("camera", threading.Event(), 8)
    try:
        device = open_device("/dev/video-fakecam", Rig(Camera("pinhole", size, (500, 500, 320, 240)), fps=fps))
        with capturing(device, buffer):
            greys = {round(frame.image[-50:].mean()) for frame in buffer}
        print(json.dumps([str(device.mode), buffer.skipped, sorted(greys)]))
    except InputError as error:
        print(json.dumps([str(error)]))
    for name in faults:
        del os.environ[name]
"""


@pytest.fixture(scope="module")
def captured(data, tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("webcam"), data.parent / "tools/fake_camera.c"
    if not source.exists():
        lacking("the pretend webcam")
    subprocess.run([program("cc"), "-shared", "-fPIC", source, "-o", folder / "camera.so", "-ldl"], check=True)

    def jpeg(width, height):
        file = folder / f"{width}.jpg"
        cv2.imwrite(str(file), np.random.default_rng(0).integers(30, 51, (height, width, 3), np.uint8))
        return {"FC_JPEG": str(file)}

    cases = {
        "damaged": ((1280, 720), 30, jpeg(1280, 720) | {"FC_EMPTY_AT": "3", "FC_TORN_AT": "5"}),
        "small": ((640, 480), 30, {}),
        "large": ((1280, 720), 30, jpeg(1280, 720)),
        "large without a rate": ((1280, 720), None, jpeg(1280, 720)),
        "large and slow": ((1280, 720), 10, {}),
        "only compressed": ((1024, 768), None, jpeg(1024, 768)),
        "too quick": ((640, 480), 60, {}),
        "late": ((640, 480), 30, {"FC_FIRST_MS": "3000"}),
        "not offered": ((800, 600), 30, {}),
    }
    done = subprocess.run(
        [sys.executable, "-c", CAPTURE, json.dumps(list(cases.values()))],
        env=os.environ | {"LD_PRELOAD": str(folder / "camera.so")},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return dict(zip(cases, map(json.loads, done.stdout.splitlines()), strict=True)) | {"said": done.stderr}


@pytest.mark.parametrize(
    ("case", "mode"),
    [
        ("small", "640x480 YUYV at 30 fps"),
        ("large", "1280x720 MJPG at 30 fps"),
        ("large without a rate", "1280x720 MJPG at 30 fps"),
        ("large and slow", "1280x720 YUYV at 10 fps"),
        ("only compressed", "1024x768 MJPG at 30 fps"),
        ("too quick", "640x480 YUYV at 30 fps"),
        ("late", "640x480 YUYV at 30 fps"),
    ],
)
def test_it_takes_the_format_that_gives_the_size_and_the_rate(captured, case, mode):
    assert captured[case][:2] == [mode, 0] and captured[case][2]


def test_what_it_cannot_have_is_said(captured):
    assert "it gives 640x480, and not the calibration's 800x600" in captured["not offered"][0]
    assert captured["said"].count("gives only") == captured["said"].count("gives only 640x480 YUYV at 30 fps") == 1


def test_empty_and_torn_buffers_are_skipped_and_counted(captured):
    assert captured["damaged"][1:] == [2, [40]]


def test_a_camera_that_never_marks_a_frames_end_is_still_read():
    whole = cv2.imencode(".jpg", np.full((48, 64), 40, np.uint8))[1].ravel()
    decoder = JpegDecoder("camera")
    assert decoder.decode(whole[:-2]).mean() == decoder.decode(np.pad(whole, (0, 9))).mean() == 40
    assert decoder.decode(whole[:-2]) is None and decoder.decode(whole[:0]) is None


class Webcam:
    """Stands in for `cv2.VideoCapture`. It gives a frame for each of its `lights`, in grey levels a millisecond."""

    def __init__(self, lights, done, shortest_units=1):
        self.lights, self.done, self.shortest_units, self.frames = list(lights), done, shortest_units, []
        self.values = {cv2.CAP_PROP_AUTOFOCUS: 1, cv2.CAP_PROP_AUTO_EXPOSURE: 3, cv2.CAP_PROP_EXPOSURE: 330}

    def isOpened(self):
        return True

    def get(self, key):
        return self.values.get(key, 0)

    def set(self, key, value):
        self.values[key] = max(value, self.shortest_units) if key == cv2.CAP_PROP_EXPOSURE else value
        return True

    def grab(self):
        if len(self.frames) == len(self.lights):
            self.done.set()
        return not self.done.is_set()

    def retrieve(self):
        exposure_ms = self.values[cv2.CAP_PROP_EXPOSURE] / 10
        self.frames.append((exposure_ms, min(exposure_ms * self.lights[len(self.frames)], 255)))
        return True, np.full((240, 320), self.frames[-1][1], np.uint8)

    def release(self):
        pass


def film(monkeypatch, rig, lights, **options):
    done = threading.Event()
    webcam = Webcam(lights, done, **options)
    monkeypatch.setattr(cv2, "VideoCapture", lambda *_: webcam)
    open_device("/dev/video0", rig, 8).fill(FrameBuffer(None, done), done)
    return webcam


def test_the_focus_is_fixed_and_the_exposure_adapts_under_its_limit(monkeypatch, small_room):
    webcam = film(monkeypatch, small_room.rig, [200] * 90 + [5] * 90)
    exposures, greys = np.array(webcam.frames).T
    assert exposures.max() == exposures[-1] == 8 and 95 < greys[89] < 135
    assert webcam.get(cv2.CAP_PROP_AUTOFOCUS) == 0 and webcam.get(cv2.CAP_PROP_AUTO_EXPOSURE) == 3


def test_a_limit_that_cannot_be_kept_is_said(monkeypatch, small_room, caplog):
    assert film(monkeypatch, small_room.rig, [5], shortest_units=100).get(cv2.CAP_PROP_AUTO_EXPOSURE) == 3
    assert "does not take an exposure of 8 ms" in caplog.text
    with Slam(small_room.rig) as slam:
        for camera, limit, words in (("/dev/video0", -1, "milliseconds"), ("drive.mp4", 8, "only a V4L2")):
            with pytest.raises(InputError, match=words):
                track_live(slam, camera, print, max_exposure_ms=limit)
