"""A recording's frames in order: decoded, without the bad ones, with their samples, and paced if asked."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ptam_robot.estimate import Estimate
from ptam_robot.estimation.registry import sampled_sensors
from ptam_robot.estimation.system import System
from ptam_robot.io.recordings.footage import LazyFrame, LazyImage
from ptam_robot.io.recordings.recording import Recording
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError


class Sample(NamedTuple):
    sensor: str
    row: tuple[float, ...]  # as odometry.csv or gyro.csv has it


class InputFrame(NamedTuple):
    name: str
    image: Array
    timestamp: float
    right: Array | None
    samples: Sequence[Sample] = ()  # those that came since the frame before
    captured_s: float | None = None  # by `time.monotonic`, in real time


def track_frame(system: System, frame: InputFrame) -> Estimate:
    """Give the system a frame's samples, and then its images."""
    with naming_errors(frame):
        for sensor, row in frame.samples:
            system.add_sample(sensor, *row)
        return system.track(frame.image, frame.timestamp, frame.right)


@contextmanager
def naming_errors(frame: InputFrame) -> Iterator[None]:
    """Put the frame's name in front of any `InputError` from inside the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{frame.name}: {error}") from None


class Samples:
    """Hands each sensor's rows over as the images' time passes. A replay may look one row `ahead`, to interpolate."""

    def __init__(self, tables: Mapping[str, Array], ahead: bool) -> None:
        self._tables, self._ahead, self._next = tables, ahead, dict.fromkeys(tables, 0)

    def until(self, timestamp: float) -> list[Sample]:
        samples = []
        for sensor, table in self._tables.items():
            end = int(table[:, 0].searchsorted(timestamp, "right")) + self._ahead
            samples += [Sample(sensor, tuple(row)) for row in table[self._next[sensor] : end].tolist()]
            self._next[sensor] = max(self._next[sensor], end)
        return samples


class Feed:
    def __init__(
        self,
        recording: Recording,
        max_frames: int | None,
        realtime: bool,
        stop: threading.Event,
        warn: Callable[[str], None],
        motion: Mapping[str, Array] | None = None,
        seed: int = 0,
    ) -> None:
        self._recording, self._max_frames, self._samples = recording, max_frames, Samples(motion or {}, not realtime)
        self._realtime, self._stop, self._warn = realtime, stop, warn
        self._noise = np.random.default_rng(seed) if seed else None
        self.done = self.skipped = self.dropped = 0
        self.decoding_s, self.complete = 0.0, False

    def __iter__(self) -> Iterator[InputFrame]:
        last, clock_offset, rig = -math.inf, None, self._recording.rig
        lead_s = max(0, *(sensor.time_offset_s(rig) for sensor in sampled_sensors().values()))
        for (timestamp, left, right), following in self._looking_ahead():
            if self._stop.is_set():
                return
            self.done += 1
            if timestamp <= last:
                self._skip(f"{left.name}: its timestamp {timestamp:.6f} does not advance")
            elif len(following) == 2 and last < following[0] < following[1] < timestamp:
                # Taking it would put every later frame in the past.
                self._skip(f"{left.name}: its timestamp {timestamp:.6f} is ahead of the frames after it")
            elif clock_offset is not None and following and timestamp < following[0] <= time.monotonic() - clock_offset:
                self.dropped += 1  # the next frame has arrived already
            elif (image := self._decode(left)) is None:
                self._skip(f"{left.name}: not a readable image")
            else:
                frame = InputFrame(
                    left.name,
                    image,
                    timestamp,
                    self._decode_right(left, right),
                    self._samples.until(timestamp + lead_s),
                )
                if self._realtime:
                    clock_offset = time.monotonic() - timestamp if clock_offset is None else clock_offset
                    self._stop.wait(timestamp + clock_offset - time.monotonic())
                    frame = frame._replace(captured_s=timestamp + clock_offset)
                last = timestamp
                yield frame
        self.complete = True

    def _looking_ahead(self) -> Iterator[tuple[LazyFrame, list[float]]]:
        """Each shot, with the timestamps of the two after it."""
        window: deque[LazyFrame | None] = deque([None] * 3, maxlen=3)
        began = time.thread_time()
        for shot in chain(islice(self._recording.footage.lazy_frames(), self._max_frames), [None, None]):
            self.decoding_s += time.thread_time() - began  # a video is decoded as it is read
            window.append(shot)
            if window[0]:
                yield window[0], [later.timestamp for later in (window[1], window[2]) if later]
            began = time.thread_time()

    def _decode(self, picture: LazyImage) -> Array | None:
        began = time.thread_time()
        image = picture.read()
        if image is not None and self._noise:  # replays repeat, so only other images show how much is chance
            image = (image + self._noise.integers(-1, 2, image.shape, np.int16)).clip(0, 255).astype(np.uint8)
        self.decoding_s += time.thread_time() - began
        return image

    def _decode_right(self, left: LazyImage, right: LazyImage | None) -> Array | None:
        if self._recording.rig.stereo is None:
            return None
        if (image := self._decode(right) if right else None) is None:
            self._warn(f"{(right or left).name}: no readable right image, so the left serves alone")
        return image

    def _skip(self, message: str) -> None:
        self.skipped += 1
        self._warn(f"skipped {message}")
