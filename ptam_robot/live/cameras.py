"""Cameras and played recordings, which fill a `FrameBuffer` from a thread of their own."""

import logging
import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Protocol

import cv2

from ptam_robot.io.pipeline.feed import Feed, InputFrame
from ptam_robot.io.recordings.video import quiet_ffmpeg
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.live.webcam import ExposureLimit, JpegDecoder, Mode, choose_mode, is_too_slow
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

# A stream that takes this long to give a frame counts as stalled, and is opened again.
_READ_TIMEOUT_MS = 2000
# A camera may need seconds for its first frame, and begins anew if it is opened again. So opening gets this long. For
# V4L2, OpenCV has one timeout for all frames.
_OPEN_TIMEOUT_MS = 10_000
# When a run ends, the thread may be inside a read or an opening, and gets this long to return from them.
_JOIN_TIMEOUT_MS = _OPEN_TIMEOUT_MS + _READ_TIMEOUT_MS
# This pause before a camera is opened again keeps a missing one from using a whole core.
_REOPEN_PAUSE_S = 0.3
# The user is told when this many frames in a row could not be decoded.
_MAX_SILENT_SKIPS = 10
# A driver's timestamp that is older than this is taken to be on another clock, and is ignored.
_MAX_CAPTURE_AGE_S = 1


class FrameSource(Protocol):
    """Something that delivers frames in real time."""

    def fill(self, buffer: FrameBuffer, done: threading.Event) -> None:
        """Put frames into the buffer as they come, until `done` is set or there are no more."""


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


class Device:
    """A V4L2 device or a stream. It is opened again whenever it stalls or goes away."""

    def __init__(self, address: str, rig: Rig, max_exposure_ms: float | None = None) -> None:
        self._address = f"/dev/video{address}" if address.isdecimal() else address
        self._rig = rig
        self._name = without_password(self._address)
        self._max_exposure_ms = max_exposure_ms
        self._exposure: ExposureLimit | None = None
        self._jpegs = JpegDecoder(self._name)
        self._skipped_in_a_row = 0
        self._has_given_frames = False
        self.mode: Mode | None = None
        """What a V4L2 device has agreed to deliver."""
        os.environ.setdefault("OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT", str(_OPEN_TIMEOUT_MS // 1000))
        quiet_ffmpeg()
        self._open()
        if not self._capture.isOpened():
            raise InputError(f"{self._name}: {self._diagnosis()}")

    def fill(self, buffer: FrameBuffer, done: threading.Event) -> None:
        try:
            while not done.is_set():
                if not self._read_frame(buffer):
                    self._release()
                    if not done.wait(_REOPEN_PAUSE_S):
                        self._open()
        finally:
            self._release()

    def _read_frame(self, buffer: FrameBuffer) -> bool:
        """Wait for one frame and put it into the buffer. Return False if the camera gave none."""
        began = time.thread_time()
        if not self._capture.grab():
            return False
        captured = time.monotonic()
        # V4L2 stamps a frame when it is exposed, on this same clock. A stream can only be stamped as it arrives.
        if self.mode:
            exposed = self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1e3
            if 0 <= captured - exposed < _MAX_CAPTURE_AGE_S:
                captured = exposed
        image = self._decode()
        self._skipped_in_a_row = self._skipped_in_a_row + 1 if image is None else 0
        if image is None:
            buffer.count_missed(dropped=0, skipped=1)
            if self._skipped_in_a_row == _MAX_SILENT_SKIPS:
                _log.warning("%s gives damaged frames; check its cable, or give it a USB port of its own", self._name)
            return True
        self._check_size((image.shape[1], image.shape[0]))
        self._has_given_frames = True
        if self._exposure:
            self._exposure.adapt(image)
        buffer.decoding_s += time.thread_time() - began
        buffer.put(InputFrame(self._name, image, captured + buffer.clock_offset, None, captured_s=captured))
        return True

    def _decode(self) -> Array | None:
        """Return the grabbed frame in grey, or None if it is damaged."""
        try:
            retrieved, image = self._capture.retrieve()
        except cv2.error:
            return None
        if not retrieved or image is None:
            return None
        if len(image) == 1:  # It is the buffer's bytes, in one row.
            return self._jpegs.decode(image)
        return cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image

    def _open(self) -> None:
        if "://" in self._address:
            timeouts = {
                cv2.CAP_PROP_OPEN_TIMEOUT_MSEC: _OPEN_TIMEOUT_MS,
                cv2.CAP_PROP_READ_TIMEOUT_MSEC: _READ_TIMEOUT_MS,
            }
            parameters = [*chain(*timeouts.items()), cv2.CAP_PROP_N_THREADS, 1]
            with _without_buffering():
                self._capture = cv2.VideoCapture(self._address, cv2.CAP_FFMPEG, parameters)
            return
        self._capture = cv2.VideoCapture(self._address, cv2.CAP_V4L2)
        if self._capture.isOpened():
            try:
                self._set_up()
            except InputError:
                self._release()
                raise

    def _set_up(self) -> None:
        """Choose a V4L2 device's mode, and set its controls, which it forgets when it is unplugged."""
        mode = choose_mode(self._capture, self._rig.camera.size, self._rig.fps)
        if self.mode is None:  # Later the frames decide, since a camera that goes again may leave its mode half set.
            self._check_size(mode.size)
        if mode != self.mode and is_too_slow(mode, self._rig.fps):
            _log.warning("%s gives only %s; a smaller size may be quicker", self._name, mode)
        self.mode = mode
        self._capture.set(cv2.CAP_PROP_AUTOFOCUS, 0)  # Focusing changes the focal length.
        if self._max_exposure_ms:
            self._exposure = ExposureLimit(self._capture, self._max_exposure_ms, self._name)

    def _release(self) -> None:
        if self._exposure:
            self._exposure.release()
        self._exposure = None
        self._capture.release()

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

    def _diagnosis(self) -> str:
        """Return why the camera did not open, and the remedy."""
        if "://" in self._address:
            return "no video comes from it; check the URL, and that its server is running"
        if not Path(self._address).exists():
            return "no such camera; plug it in, and look for its name with ls /dev/v4l/by-id"
        if not os.access(self._address, os.R_OK | os.W_OK):
            return "permission denied; run sudo usermod -aG video $USER, then log in again"
        return "it gives no video; check that it is a V4L2 camera, and that no other program has it"


@contextmanager
def _without_buffering() -> Iterator[None]:
    """Have FFmpeg open streams for low delay inside the block. A video file that is opened that way loses frames."""
    name = "OPENCV_FFMPEG_CAPTURE_OPTIONS"
    is_users = name in os.environ
    os.environ.setdefault(name, "fflags;nobuffer|flags;low_delay|analyzeduration;100000")
    try:
        yield
    finally:
        if not is_users:
            os.environ.pop(name, None)


def check_exposure_limit(address: str | None, max_exposure_ms: float | None) -> None:
    """Refuse a limit on the exposure that is no time, or that is for anything but a V4L2 device."""
    if max_exposure_ms is None:
        return
    if not 0 < max_exposure_ms < math.inf:
        raise InputError(f"the exposure's limit is {max_exposure_ms}; give milliseconds, such as 8")
    if address is None or "://" in address or not is_device(address):
        raise InputError("only a V4L2 camera takes a limit on its exposure; leave it out")


class Playback:
    """Plays a recording as if it were a camera, at its own rate and on its own clock.

    `make_feed` returns a real-time `Feed` that stops at the event that it is given.
    """

    def __init__(self, make_feed: Callable[[threading.Event], Feed]) -> None:
        self._make_feed = make_feed

    def fill(self, buffer: FrameBuffer, done: threading.Event) -> None:
        feed = self._make_feed(done)
        dropped = skipped = 0  # the feed's counts that the buffer has already
        for frame in feed:
            assert frame.captured_s is not None
            buffer.clock_offset = frame.timestamp - frame.captured_s
            buffer.decoding_s = feed.decoding_s
            for sample in frame.samples:
                buffer.add_sample(sample)
            buffer.count_missed(feed.dropped - dropped, feed.skipped - skipped)
            dropped, skipped = feed.dropped, feed.skipped
            buffer.put(frame)
        buffer.count_missed(feed.dropped - dropped, feed.skipped - skipped)
        if not done.is_set():
            buffer.end()


@contextmanager
def capturing(camera: FrameSource, buffer: FrameBuffer) -> Iterator[None]:
    """Let the camera fill the buffer from a thread during the block. Its error is raised in the buffer's reader."""
    done = threading.Event()

    def work() -> None:
        try:
            camera.fill(buffer, done)
        except Exception as error:
            buffer.end(error)

    thread = threading.Thread(target=work, name="camera", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_JOIN_TIMEOUT_MS / 1e3)
