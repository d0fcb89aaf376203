"""Cameras and played recordings, which fill a `FrameBuffer` from a thread of their own."""

import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import cv2

from ptam_robot.io.pipeline.feed import Feed, InputFrame
from ptam_robot.io.recordings.video import quiet_ffmpeg
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError

# A camera that takes this long to open or to give a frame counts as stalled, and is opened again.
_TIMEOUT_MS = 2000
# The first opening of a stream gets longer, because its failure ends the run.
_FIRST_OPEN_TIMEOUT_MS = 5 * _TIMEOUT_MS
# When a run ends, the thread may be inside a read or an opening, and gets this long to return from them.
_JOIN_TIMEOUT_MS = 3 * _TIMEOUT_MS
# This pause before a camera is opened again keeps a missing one from using a whole core.
_REOPEN_PAUSE_S = 0.3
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

    def __init__(self, address: str, rig: Rig) -> None:
        self._address = f"/dev/video{address}" if address.isdecimal() else address
        self._rig = rig
        self._name = without_password(self._address)
        os.environ.setdefault("OPENCV_VIDEOIO_V4L_SELECT_TIMEOUT", str(_TIMEOUT_MS // 1000))
        os.environ.setdefault("OPENCV_FFMPEG_CAPTURE_OPTIONS", "fflags;nobuffer|flags;low_delay|analyzeduration;100000")
        quiet_ffmpeg()
        self._capture = self._open(_FIRST_OPEN_TIMEOUT_MS)
        if not self._capture.isOpened():
            raise InputError(f"{self._name}: {self._diagnosis()}")

    def fill(self, buffer: FrameBuffer, done: threading.Event) -> None:
        try:
            while not done.is_set():
                if not self._read_frame(buffer):
                    self._capture.release()
                    if not done.wait(_REOPEN_PAUSE_S):
                        self._capture = self._open(_TIMEOUT_MS)
        finally:
            self._capture.release()

    def _read_frame(self, buffer: FrameBuffer) -> bool:
        """Wait for one frame and put it into the buffer. Return False if the camera gave none."""
        began = time.thread_time()
        if not self._capture.grab():
            return False
        captured = time.monotonic()
        # V4L2 stamps a frame when it is exposed, on this same clock. A stream can only be stamped as it arrives.
        if "://" not in self._address:
            exposed = self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1e3
            if 0 <= captured - exposed < _MAX_CAPTURE_AGE_S:
                captured = exposed
        decoded, image = self._capture.retrieve()
        if not decoded:
            buffer.skipped += 1
            return True
        image = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image
        buffer.decoding_s += time.thread_time() - began
        buffer.put(InputFrame(self._name, image, captured + buffer.clock_offset, None, captured_s=captured))
        return True

    def _open(self, open_timeout_ms: int) -> cv2.VideoCapture:
        if "://" in self._address:
            timeouts = [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, open_timeout_ms, cv2.CAP_PROP_READ_TIMEOUT_MSEC, _TIMEOUT_MS]
            return cv2.VideoCapture(self._address, cv2.CAP_FFMPEG, [*timeouts, cv2.CAP_PROP_N_THREADS, 1])
        capture = cv2.VideoCapture(self._address, cv2.CAP_V4L2)
        capture.set(cv2.CAP_PROP_FRAME_WIDTH, self._rig.camera.size[0])
        capture.set(cv2.CAP_PROP_FRAME_HEIGHT, self._rig.camera.size[1])
        if self._rig.fps:
            capture.set(cv2.CAP_PROP_FPS, self._rig.fps)
        return capture

    def _diagnosis(self) -> str:
        """Return why the camera did not open, and the remedy."""
        if "://" in self._address:
            return "no video comes from it; check the URL, and that its server is running"
        if not Path(self._address).exists():
            return "no such camera; plug it in, and look for its name with ls /dev/v4l/by-id"
        if not os.access(self._address, os.R_OK | os.W_OK):
            return "permission denied; run sudo usermod -aG video $USER, then log in again"
        return "it gives no video; check that it is a V4L2 camera, and that no other program has it"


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
