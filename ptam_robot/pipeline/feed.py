"""A recording's frames in order: decoded, without the bad ones, and paced if asked."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.sources.images import read_grey
from ptam_robot.sources.recording import Recording


class Frame(NamedTuple):
    file: Path
    image: Array
    timestamp: float
    right: Array | None


class Feed:
    def __init__(
        self,
        recording: Recording,
        max_frames: int | None,
        realtime: bool,
        stop: threading.Event,
        warn: Callable[[str], None],
        seed: int = 0,
    ) -> None:
        self._noise = np.random.default_rng(seed) if seed else None
        self._files, self._times = recording.files[:max_frames], recording.timestamps[:max_frames]
        self._right = recording.right
        self._realtime, self._stop, self._warn = realtime, stop, warn
        self.total = len(self._files)
        self.done = self.skipped = self.dropped = 0
        self.decoding_s = 0.0

    def __iter__(self) -> Iterator[Frame]:
        last, clock_offset = -math.inf, None
        for index, (file, timestamp) in enumerate(zip(self._files, self._times, strict=True)):
            if self._stop.is_set():
                return
            self.done, following = index + 1, self._times[index + 1 : index + 3]
            if timestamp <= last:
                self._skip(f"{file}: its timestamp {timestamp:.6f} does not advance")
            elif len(following) == 2 and last < following[0] < following[1] < timestamp:
                # Taking it would put every later frame in the past.
                self._skip(f"{file}: its timestamp {timestamp:.6f} is ahead of the frames after it")
            elif clock_offset is not None and following and timestamp < following[0] <= time.monotonic() - clock_offset:
                self.dropped += 1  # the next frame has arrived already
            elif (image := self._decode(file)) is None:
                self._skip(f"{file}: not a readable image")
            else:
                right = self._decode_right(index)
                if self._realtime:
                    clock_offset = time.monotonic() - timestamp if clock_offset is None else clock_offset
                    self._sleep_until(timestamp + clock_offset)
                last = timestamp
                yield Frame(file, image, timestamp, right)

    def _sleep_until(self, moment: float) -> None:
        # Not Event.wait: a signal handler sets the event, and could find its lock held by this thread.
        while (remaining := moment - time.monotonic()) > 0 and not self._stop.is_set():
            time.sleep(min(remaining, 0.1))

    def _decode(self, file: Path) -> Array | None:
        began = time.thread_time()
        image = read_grey(file)
        if image is not None and self._noise:  # replays repeat, so only other images show how much is chance
            image = (image + self._noise.integers(-1, 2, image.shape, np.int16)).clip(0, 255).astype(np.uint8)
        self.decoding_s += time.thread_time() - began
        return image

    def _decode_right(self, index: int) -> Array | None:
        if self._right is None:
            return None
        file = self._right[index]
        if (image := self._decode(file) if file else None) is None:
            self._warn(f"{file or self._files[index]}: no readable right image, so the left serves alone")
        return image

    def _skip(self, message: str) -> None:
        self.skipped += 1
        self._warn(f"skipped {message}")


class Samples:
    """Hands a sensor's rows over as the images' time passes. A replay may look one row `ahead`, to interpolate."""

    def __init__(self, table: Array, take: Callable[..., None], ahead: bool) -> None:
        self._table, self._take, self._ahead, self._next = table, take, ahead, 0

    def deliver(self, timestamp: float) -> None:
        end = int(self._table[:, 0].searchsorted(timestamp, "right")) + self._ahead
        for row in self._table[self._next : end].tolist():
            self._take(*row)
        self._next = max(self._next, end)
