"""Passes frames and samples from the threads of cameras and sensors to the tracker's thread."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from ptam_robot.io.pipeline.feed import InputFrame, Sample
from ptam_robot.sensors.clock import ClockLog

_log = logging.getLogger("ptam_robot")

# A camera that gives no frame for this long has stalled, and the user is told.
_MAX_SILENCE_S = 2.0
# The reader waits at most this long at a time, because setting `stop` does not wake it.
_POLL_PERIOD_S = 0.1
# This bounds the memory that samples take while no frame comes.
_MAX_PENDING_SAMPLES = 100_000
# Files hold microseconds, so timestamps that are closer than this could be equal once they are saved.
_MIN_TIME_STEP_S = 2e-6


class FrameBuffer:
    """Holds only the newest frame, and every sample. Iterating yields frames until `end` is called or `stop` is set.

    If `camera_name` is given, the user is warned when that camera falls silent. It is also the run's `FrameCounts`.
    """

    def __init__(self, camera_name: str | None, stop: threading.Event, max_frames: int | None = None) -> None:
        self._name = camera_name
        self.stop = stop
        self._max_frames = max_frames or math.inf
        self._change = threading.Condition()
        self._newest: InputFrame | None = None
        self._samples: deque[Sample] = deque(maxlen=_MAX_PENDING_SAMPLES)
        self._last_timestamps: dict[str, float] = {}
        self._warned_streams: set[str] = set()
        self._failure: BaseException | None = None
        self.clock_offset = time.time() - time.monotonic()
        """Adding this to `time.monotonic` gives the frames' clock, which, unlike the wall clock, never jumps."""
        self.before_each_frame: Callable[[], None] = lambda: None
        """The reader's thread calls this just before it gives a frame its samples, so that more can be added."""
        self.listeners: list[Callable[[InputFrame | Sample], None]] = []
        """These are called with every frame and sample that comes in, including frames that are then dropped."""
        self.done = self.dropped = self.skipped = 0
        self.decoding_s = 0.0
        self.complete = False
        self.clocks = ClockLog()

    def put(self, frame: InputFrame) -> None:
        """Make this the newest frame. One that is still waiting counts as dropped."""
        with self._change:
            if self.done >= self._max_frames:
                return
            if not self._is_new("camera", frame.timestamp):
                self.skipped += 1
                return
            self.done += 1
            self.dropped += self._newest is not None
            self._newest = frame
            self.complete = self.complete or self.done >= self._max_frames
            self._change.notify()
        for listener in self.listeners:
            listener(frame)

    def count_missed(self, dropped: int, skipped: int) -> None:
        """Count frames that their source left out, because they were late (`dropped`) or unusable (`skipped`)."""
        with self._change:
            self.done += dropped + skipped
            self.dropped += dropped
            self.skipped += skipped

    def add_sample(self, sample: Sample, for_tracker: bool = True) -> None:
        """Pass a finite sample that is no repeat to the listeners and, if `for_tracker`, on with the next frame."""
        if all(map(math.isfinite, sample.row)) and self._is_new(sample.sensor, sample.row[0]):
            if for_tracker:
                self._samples.append(sample)
            for listener in self.listeners:
                listener(sample)

    def end(self, failure: BaseException | None = None) -> None:
        """Declare that no more frames will come. A `failure` is raised in the reader's thread."""
        with self._change:
            self.complete = self.complete or failure is None
            self._failure = self._failure or failure
            self._change.notify()

    def __iter__(self) -> Iterator[InputFrame]:
        heard_s, silent = time.monotonic(), False
        while not self.stop.is_set():
            with self._change:
                self._change.wait_for(lambda: self._newest or self.complete or self._failure, _POLL_PERIOD_S)
                frame, self._newest = self._newest, None
                complete = self.complete
            if self._failure:
                raise self._failure
            if frame is not None:
                if silent:
                    _log.warning("%s gives frames again", self._name)
                heard_s, silent = time.monotonic(), False
                self.before_each_frame()
                yield frame._replace(samples=[self._samples.popleft() for _ in range(len(self._samples))])
            elif complete:
                return
            elif self._name and not silent and time.monotonic() - heard_s > _MAX_SILENCE_S:
                silent = True
                _log.warning("%s has given no frame for %.0f s; waiting for it", self._name, _MAX_SILENCE_S)

    def _is_new(self, stream: str, timestamp: float) -> bool:
        """Return whether a stamp differs from the stream's last, and warn once if not. A `Clock` judges the rest."""
        if not _MIN_TIME_STEP_S < abs(timestamp - self._last_timestamps.get(stream, -1.0)) < math.inf:
            if stream not in self._warned_streams:
                self._warned_streams.add(stream)
                _log.warning("the %s's timestamps do not advance at %.3f s; such data is left out", stream, timestamp)
            return False
        self._last_timestamps[stream] = timestamp
        return True
