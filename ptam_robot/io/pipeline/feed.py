"""Playing a recording: its frames are decoded, joined by their sensor samples, and paced in real time if asked."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from ptam_robot.estimate import Estimate
from ptam_robot.io.recordings.depth_check import read_depth
from ptam_robot.io.recordings.footage import LazyFrame, LazyImage
from ptam_robot.io.recordings.recording import Recording
from ptam_robot.io.recordings.steady_time import outlasts, steadied, with_following
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.registry import sampled_sensors
from ptam_robot.sensors.base import StaleStampError
from ptam_robot.sensors.clock import SLACK_S, Clock
from ptam_robot.sensors.depth_camera import DepthCamera
from ptam_robot.support.errors import InputError
from ptam_robot.system.images import Capture
from ptam_robot.system.system import System


class Sample(NamedTuple):
    """One measurement of a sampled sensor, such as the wheels or the gyro."""

    sensor: str
    row: tuple[float, ...]  # the timestamp and the values, as in the sensor's CSV file


class InputFrame(NamedTuple):
    """A decoded frame on its way to the estimator."""

    name: str  # its file or its place in the source, for messages
    image: Array
    timestamp: float
    right: Array | None
    samples: Sequence[Sample] = ()  # the samples that arrived since the previous frame
    captured_s: float | None = None  # the time of capture by `time.monotonic`; only in real time
    depth: Array | None = None  # as its camera gives it
    depth_timestamp: float | None = None
    steady_s: float | None = None  # its steady time, if its source has read ahead; its samples are then on that too


def track_frame(system: System, frame: InputFrame) -> list[Estimate]:
    """Give the system a frame's samples and then its images, and return the estimates as `System.take` does."""
    with naming_errors(frame):
        for sensor, row in frame.samples:
            with suppress(StaleStampError):
                system.add_sample(sensor, *row, is_steady=frame.steady_s is not None)
        with suppress(StaleStampError):
            capture = Capture(frame.image, frame.timestamp, frame.right, frame.depth, frame.depth_timestamp)
            return system.take(capture, frame.steady_s, frame.captured_s)
    return []


@contextmanager
def naming_errors(frame: InputFrame) -> Iterator[None]:
    """Put the frame's name in front of any `InputError` from inside the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{frame.name}: {error}") from None


class SampleQueue:
    """Releases the rows of each sensor's table as the images' time passes.

    With `ahead`, it releases one row early, so that a replay can interpolate at the frame's time. It then also
    releases the rows that a clock which is ahead would have delivered by that time.
    """

    def __init__(self, tables: Mapping[str, Array], ahead: bool) -> None:
        self._tables = tables
        self._rows_ahead = int(ahead)
        self._next_row = dict.fromkeys(tables, 0)

    def until(self, timestamp: float) -> list[Sample]:
        """Return the samples up to `timestamp` that no earlier call has returned."""
        samples = []
        for sensor, table in self._tables.items():
            lead_s = self._rows_ahead * sampled_sensors()[sensor].lead_s
            end = int(table[:, 0].searchsorted(timestamp + lead_s, "right")) + self._rows_ahead
            samples += [Sample(sensor, tuple(row)) for row in table[self._next_row[sensor] : end].tolist()]
            self._next_row[sensor] = max(self._next_row[sensor], end)
        return samples


class Feed:
    """Iterates over a recording's frames until it ends or `stop` is set. It is also the run's `FrameCounts`.

    Bad frames are skipped, and reported through `warn`. With `realtime`, frames come at the recording's own rate, and
    one that the next has overtaken is dropped. `motion` holds the table of each sampled sensor. A `seed` above 0 adds
    up to one grey level of noise to each pixel.
    """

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
        self._recording = recording
        self._max_frames = max_frames
        self._samples = SampleQueue(motion or {}, ahead=not realtime)
        self._samples_end_s = max((table[-1, 0] for table in (motion or {}).values()), default=-math.inf)
        self._images_end_s = recording.footage.span()[1] if motion else -math.inf
        self._realtime = realtime
        self._stop = stop
        self._warn = warn
        self._noise = np.random.default_rng(seed) if seed else None
        self._depth_camera = DepthCamera(recording.rig)
        self.done = self.skipped = self.dropped = 0
        self.decoding_s = 0.0
        self.complete = False
        self.clocks = recording.clocks

    def __iter__(self) -> Iterator[InputFrame]:
        clock_offset = None  # from steady time to `time.monotonic`, set by the first frame in real time
        rig = self._recording.rig
        # A sensor that stamps later than the camera must be read that much further to cover the frame.
        lead_s = max(0, *(sensor.time_offset_s(rig) for sensor in sampled_sensors().values()))
        frames = steadied(self._stamped_frames(), Clock("camera", self.clocks, self._skip_for_stamp), self._is_step)
        for (steady_s, (timestamp, left, right, depth, depth_timestamp)), following in with_following(frames):
            if self._stop.is_set():
                return
            self.done += 1
            if clock_offset is not None and following and following[0][0] <= time.monotonic() - clock_offset:
                self.dropped += 1  # The next frame is already due.
            elif (image := self._decode(left)) is None:
                self._skip(f"{left.name}: not a readable image")
            else:
                right_image, samples = self._decode_right(left, right), self._samples.until(steady_s + lead_s)
                frame = InputFrame(left.name, image, timestamp, right_image, samples, steady_s=steady_s)
                if depth and rig.depth:
                    frame = frame._replace(depth=self._decode_depth(depth), depth_timestamp=depth_timestamp)
                if self._realtime:
                    if clock_offset is None:
                        clock_offset = time.monotonic() - steady_s
                    self._stop.wait(steady_s + clock_offset - time.monotonic())
                    frame = frame._replace(captured_s=steady_s + clock_offset)
                yield frame
        self.complete = True

    def _stamped_frames(self) -> Iterator[tuple[float, LazyFrame]]:
        began = time.thread_time()
        for frame in islice(self._recording.footage.lazy_frames(), self._max_frames):
            self.decoding_s += time.thread_time() - began  # A video is decoded as it is read.
            yield frame.timestamp, frame
            began = time.thread_time()

    def _is_step(self, clock: Clock[LazyFrame]) -> bool:
        """Return whether the images' leap ahead is a step of their clock, which the samples do not follow."""
        landing_s = clock.newest + clock.offset_s
        overshoot_s = max(self._images_end_s, landing_s) - self._samples_end_s
        return outlasts(clock.leap_s, overshoot_s) or (clock.is_long_leap and landing_s > self._samples_end_s + SLACK_S)

    def _skip_for_stamp(self, frame: LazyFrame) -> None:
        self.done += 1
        self._skip(f"{frame.left.name}: its timestamp {frame.timestamp:.6f} does not fit those around it")

    def _decode(self, lazy_image: LazyImage) -> Array | None:
        """Return the image with the seed's noise added, or None if it is damaged."""
        began = time.thread_time()
        image = lazy_image.read()
        if image is not None and self._noise:
            # A replay repeats exactly, so only slightly different images can show how much of a result is chance.
            image = (image + self._noise.integers(-1, 2, image.shape, np.int16)).clip(0, 255).astype(np.uint8)
        self.decoding_s += time.thread_time() - began
        return image

    def _decode_right(self, left: LazyImage, right: LazyImage | None) -> Array | None:
        """Return the right image if stereo is in use, and warn if it is missing or damaged."""
        if self._recording.rig.stereo is None:
            return None
        image = self._decode(right) if right else None
        if image is None:
            self._warn(f"{(right or left).name}: no readable right image, so the left serves alone")
        return image

    def _decode_depth(self, lazy_image: LazyImage) -> Array | None:
        """Return a depth image, and warn if it is missing, damaged or unfit."""
        began = time.thread_time()
        image, problem = None, f"{lazy_image.name}: no readable depth image, so the camera serves alone"
        try:
            image = read_depth(lazy_image, self._depth_camera)
        except InputError as error:
            problem = str(error)
        self.decoding_s += time.thread_time() - began
        if image is None:
            self._warn(problem)
        return image

    def _skip(self, message: str) -> None:
        self.skipped += 1
        self._warn(f"skipped {message}")
