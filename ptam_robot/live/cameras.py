"""Lets a camera or a played recording fill a `FrameBuffer` from a thread of its own."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from ptam_robot.io.pipeline.feed import Feed
from ptam_robot.live.devices import OPEN_TIMEOUT_MS, READ_TIMEOUT_MS
from ptam_robot.live.frame_buffer import FrameBuffer

# When a run ends, the thread may be inside a read or an opening, and gets this long to return from them.
_JOIN_TIMEOUT_MS = OPEN_TIMEOUT_MS + READ_TIMEOUT_MS


class FrameSource(Protocol):
    """Something that delivers frames in real time."""

    def fill(self, buffer: FrameBuffer, done: threading.Event) -> None:
        """Put frames into the buffer as they come, until `done` is set or there are no more."""


class Playback:
    """Plays a recording as if it were a camera, at its own rate and on its own clock.

    `make_feed` returns a real-time `Feed` that stops at the event that it is given.
    """

    def __init__(self, make_feed: Callable[[threading.Event], Feed]) -> None:
        self._make_feed = make_feed

    def fill(self, buffer: FrameBuffer, done: threading.Event) -> None:
        feed = self._make_feed(done)
        buffer.clocks = feed.clocks
        dropped = skipped = 0  # the feed's counts that the buffer has already
        for frame in feed:
            assert frame.captured_s is not None and frame.steady_s is not None
            buffer.clock_offset = frame.steady_s - frame.captured_s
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
