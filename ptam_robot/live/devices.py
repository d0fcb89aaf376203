"""Reads V4L2 cameras and video streams, and opens them again whenever they stall or go away."""

import logging
import math
import os
import re
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2

from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.io.recordings.video import quiet_ffmpeg
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.webcam import ExposureLimit, JpegDecoder, Mode, choose_mode, is_too_slow
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

# A stream that takes this long to give a frame counts as stalled, and is opened again.
READ_TIMEOUT_MS = 2000
# A camera may need seconds for its first frame, and begins anew if it is opened again. So opening gets this long. For
# V4L2, OpenCV has one timeout for all frames.
OPEN_TIMEOUT_MS = 10_000
# This pause before a camera is opened again keeps a missing one from using a whole core.
_REOPEN_PAUSE_S = 0.3
# The user is told when this many frames in a row could not be decoded.
_MAX_SILENT_SKIPS = 10
# A driver's timestamp that is older than this is taken to be on another clock, and is ignored.
_MAX_CAPTURE_AGE_S = 1
# A stream is opened for low delay. OpenCV prefers TCP for RTSP only while it is given no options, so that is among
# them: over UDP, each packet that Wi-Fi loses corrupts frames.
_STREAM_OPTIONS = "rtsp_flags;prefer_tcp|fflags;nobuffer|flags;low_delay|analyzeduration;100000"


def is_device(address: str) -> bool:
    """Return whether the address names a V4L2 device or a stream, and not a recording."""
    return (
        "://" in address
        or address.startswith(("/dev/video", "/dev/v4l"))
        or Path(address).is_char_device()
        or (address.isdecimal() and not Path(address).exists())
    )


def without_password(address: str) -> str:
    """Return the address without a URL's user name and password, so that it can be shown and saved."""
    return re.sub(r"(?<=://)[^/]*@", "", address)


def check_exposure_limit(address: str | None, max_exposure_ms: float | None) -> None:
    """Refuse a limit on the exposure that is no time, or that is for anything but a V4L2 device."""
    if max_exposure_ms is None:
        return
    if not 0 < max_exposure_ms < math.inf:
        raise InputError(f"the exposure's limit is {max_exposure_ms}; give milliseconds, such as 8")
    if address is None or "://" in address or not is_device(address):
        raise InputError("only a V4L2 camera takes a limit on its exposure; leave it out")


class Device(ABC):
    """What a V4L2 camera and a stream have in common."""

    mode: Mode | None = None
    """What a V4L2 camera has agreed to deliver."""

    def __init__(self, address: str, rig: Rig) -> None:
        self._address = address
        self._rig = rig
        self._name = without_password(address)
        self._skipped_in_a_row = 0
        self._has_given_frames = False
        quiet_ffmpeg()
        self._capture = self._open()
        if not self._capture.isOpened():
            raise InputError(f"{self._name}: {self._diagnosis()}")

    def fill(self, buffer: FrameBuffer, done: threading.Event) -> None:
        try:
            while not done.is_set():
                if not self._read_frame(buffer):
                    self._release()
                    if not done.wait(_REOPEN_PAUSE_S):
                        self._capture = self._open()
        finally:
            self._release()

    @abstractmethod
    def _open(self) -> cv2.VideoCapture:
        """Try to open the camera."""

    @abstractmethod
    def _diagnosis(self) -> str:
        """Return why the camera did not open, and the remedy."""

    def _capture_time(self) -> float:
        """Return when the grabbed frame was taken, by `time.monotonic`. A stream can only be stamped as it arrives."""
        return time.monotonic()

    def _grey(self, retrieved: Array) -> Array | None:
        """Return what OpenCV has retrieved in grey, or None if it is damaged."""
        return cv2.cvtColor(retrieved, cv2.COLOR_BGR2GRAY) if retrieved.ndim == 3 else retrieved

    def _release(self) -> None:
        self._capture.release()

    def _read_frame(self, buffer: FrameBuffer) -> bool:
        """Wait for one frame and put it into the buffer. Return False if the camera gave none."""
        began = time.thread_time()
        if not self._capture.grab():
            return False
        captured = self._capture_time()
        image = self._decode()
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if image is None else 0
        if image is None:
            buffer.count_missed(dropped=0, skipped=1)
            if self._skipped_in_a_row == _MAX_SILENT_SKIPS:
                _log.warning("%s gives damaged frames; check its cable, or give it a USB port of its own", self._name)
            return True
        self._check_size((image.shape[1], image.shape[0]))
        self._has_given_frames = True
        buffer.decoding_s += time.thread_time() - began
        buffer.put(InputFrame(self._name, image, captured + buffer.clock_offset, None, captured_s=captured))
        return True

    def _decode(self) -> Array | None:
        """Return the grabbed frame in grey, or None if it is damaged."""
        try:
            retrieved, image = self._capture.retrieve()
        except cv2.error:
            return None
        return self._grey(image) if retrieved and image is not None else None

    def _check_size(self, size: tuple[int, int]) -> None:
        if size == self._rig.camera.size:
            return
        given, calibrated = ("{}x{}".format(*each) for each in (size, self._rig.camera.size))
        if self._has_given_frames:
            raise InputError(
                f"{self._name}: it has come back at {given}, after {calibrated}; "
                "check that it is the same camera, and that no other program has changed its size"
            )
        raise InputError(
            f"{self._name}: it gives {given}, and not the calibration's {calibrated}; "
            "check that it is the right camera, or calibrate at a size that it offers"
        )


class VideoStream(Device):
    """A stream at a URL."""

    def _open(self) -> cv2.VideoCapture:
        timeouts = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, OPEN_TIMEOUT_MS, cv2.CAP_PROP_READ_TIMEOUT_MSEC, READ_TIMEOUT_MS]
        with _stream_options():
            return cv2.VideoCapture(self._address, cv2.CAP_FFMPEG, [*timeouts, cv2.CAP_PROP_N_THREADS, 1])

    def _diagnosis(self) -> str:
        return "no video comes from it; check the URL, and that its server is running"


class V4l2Camera(Device):
    """A camera on this machine. Its mode and its controls are set at each opening, since it forgets them."""

    def __init__(self, address: str, rig: Rig, max_exposure_ms: float | None) -> None:
        self._max_exposure_ms = max_exposure_ms
        self._exposure: ExposureLimit | None = None
        self._jpegs = JpegDecoder(address)
        os.environ.setdefault("OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT", str(OPEN_TIMEOUT_MS // 1000))
        super().__init__(address, rig)

    def _open(self) -> cv2.VideoCapture:
        capture = cv2.VideoCapture(self._address, cv2.CAP_V4L2)
        if not capture.isOpened():
            return capture
        mode = choose_mode(capture, self._rig.camera.size, self._rig.fps)
        # Later the frames decide, since a camera that goes again may leave its mode half set.
        if self.mode is None and mode.size != self._rig.camera.size:
            capture.release()
            self._check_size(mode.size)
        if mode != self.mode and is_too_slow(mode, self._rig.fps):
            _log.warning("%s gives only %s; a smaller size may be quicker", self._name, mode)
        self.mode = mode
        capture.set(cv2.CAP_PROP_AUTOFOCUS, 0)  # Focusing changes the focal length.
        if self._max_exposure_ms:
            self._exposure = ExposureLimit(capture, self._max_exposure_ms, self._name)
        return capture

    def _diagnosis(self) -> str:
        if not Path(self._address).exists():
            return "no such camera; plug it in, and look for its name with ls /dev/v4l/by-id"
        if not os.access(self._address, os.R_OK | os.W_OK):
            return "permission denied; run sudo usermod -aG video $USER, then log in again"
        return "it gives no video; check that it is a V4L2 camera, and that no other program has it"

    def _capture_time(self) -> float:
        """V4L2 stamps a frame when it is exposed, and usually by this same clock."""
        now, exposed = time.monotonic(), self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1e3
        return exposed if 0 <= now - exposed < _MAX_CAPTURE_AGE_S else now

    def _grey(self, retrieved: Array) -> Array | None:
        is_buffer = len(retrieved) == 1  # An MJPG frame comes as its bytes, in one row.
        image = self._jpegs.decode(retrieved) if is_buffer else super()._grey(retrieved)
        if self._exposure and image is not None:
            self._exposure.adapt(image)
        return image

    def _release(self) -> None:
        if self._exposure:
            self._exposure.release()
        self._exposure = None
        super()._release()


def open_device(address: str, rig: Rig, max_exposure_ms: float | None = None) -> Device:
    """Open a stream by its URL, or a V4L2 camera by its path or its number."""
    if "://" in address:
        return VideoStream(address, rig)
    return V4l2Camera(f"/dev/video{address}" if address.isdecimal() else address, rig, max_exposure_ms)


@contextmanager
def _stream_options() -> Iterator[None]:
    """Give FFmpeg the options for a stream inside the block. A video file that is opened with them loses frames."""
    name = "OPENCV_FFMPEG_CAPTURE_OPTIONS"
    users = os.environ.get(name)
    # The user's own options come last, and so win.
    os.environ[name] = f"{_STREAM_OPTIONS}|{users}" if users else _STREAM_OPTIONS
    try:
        yield
    finally:
        if users is None:
            del os.environ[name]
        else:
            os.environ[name] = users
