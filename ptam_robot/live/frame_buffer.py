"""Where cameras and sensors leave their data for the tracker, from their own threads."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator

from ptam_robot.io.pipeline.feed import InputFrame, Sample

_log = logging.getLogger("ptam_robot")
_SILENCE_S = 2.0


class FrameBuffer:
    """Holds only the newest frame, and every sample. Iterating waits for frames until `end` or `stop`.

    A camera that has a name is reported when it falls silent.
    """

    def __init__(self, camera_name: str | None, stop: threading.Event, max_frames: int | None = None) -> None:
        self._name, self.stop, self._max_frames = camera_name, stop, max_frames or math.inf
        self._change = threading.Condition()
        self._newest: InputFrame | None = None
        self._samples: deque[Sample] = deque(maxlen=100_000)
        self._last: dict[str, float] = {}
        self._warned: set[str] = set()
        self._failure: BaseException | None = None
        self.clock_offset = time.time() - time.monotonic()
        """From `time.monotonic` to the frames' clock, which thus never steps."""
        self.before_each: Callable[[], None] = lambda: None
        self.taps: list[Callable[[InputFrame | Sample], None]] = []
        """They see everything that comes in, also frames that are then dropped."""
        self.done = self.dropped = self.skipped = 0
        self.decoding_s, self.complete = 0.0, False

    def put(self, frame: InputFrame) -> None:
        with self._change:
            if self.done >= self._max_frames:
                return
            if not self._advances("camera", frame.timestamp):
                self.skipped += 1
                return
            self.done += 1
            self.dropped += self._newest is not None
            self._newest, self.complete = frame, self.complete or self.done >= self._max_frames
            self._change.notify()
        for tap in self.taps:
            tap(frame)

    def count_missed(self, dropped: int, skipped: int) -> None:
        """Frames that the camera itself left out."""
        with self._change:
            self.done += dropped + skipped
            self.dropped += dropped
            self.skipped += skipped

    def add_sample(self, sample: Sample, for_tracker: bool = True) -> None:
        if all(map(math.isfinite, sample.row)) and self._advances(sample.sensor, sample.row[0]):
            if for_tracker:
                self._samples.append(sample)
            for tap in self.taps:
                tap(sample)

    def end(self, failure: BaseException | None = None) -> None:
        """No more frames will come. A `failure` is raised in the tracker's thread."""
        with self._change:
            self.complete, self._failure = self.complete or failure is None, self._failure or failure
            self._change.notify()

    def __iter__(self) -> Iterator[InputFrame]:
        heard_s, silent = time.monotonic(), False
        while not self.stop.is_set():
            with self._change:
                self._change.wait_for(lambda: self._newest or self.complete or self._failure, 0.1)
                frame, self._newest, complete = self._newest, None, self.complete
            if self._failure:
                raise self._failure
            if frame is not None:
                if silent:
                    _log.warning("%s gives frames again", self._name)
                heard_s, silent = time.monotonic(), False
                self.before_each()
                yield frame._replace(samples=[self._samples.popleft() for _ in range(len(self._samples))])
            elif complete:
                return
            elif self._name and not silent and time.monotonic() - heard_s > _SILENCE_S:
                silent = True
                _log.warning("%s has given no frame for %.0f s; waiting for it", self._name, _SILENCE_S)

    def _advances(self, stream: str, timestamp: float) -> bool:
        if not self._last.get(stream, -math.inf) + 2e-6 < timestamp < math.inf:  # files hold microseconds
            if stream not in self._warned:
                self._warned.add(stream)
                _log.warning("the %s's timestamps do not advance at %.3f s; such data is left out", stream, timestamp)
            return False
        self._last[stream] = timestamp
        return True
