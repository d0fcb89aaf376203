"""Writes a live run's recording and its stream of poses.

Each writer has a thread, so that a slow disk or reader never holds up the tracker.
"""

import json
import logging
import os
import queue
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from typing_extensions import Self

from ptam_robot.estimate import Estimate
from ptam_robot.geometry.poses import tum_row
from ptam_robot.io.pipeline.feed import InputFrame, Sample
from ptam_robot.io.recordings.recording_writer import RecordingWriter
from ptam_robot.rig import Rig
from ptam_robot.system.map_keeper import room_needed

Item = TypeVar("Item")
_log = logging.getLogger("ptam_robot")

# A queue of this length rides out a stall of some seconds, and bounds the memory that waiting frames take.
_MAX_QUEUED_ITEMS = 300
# A sample counts as this much of a frame, or else an IMU would fill the queue within a second.
_SAMPLE_WEIGHT = 0.01
# At the end of a run, a recording is worth waiting for, but a reader that takes no more poses is not.
_RECORDING_FLUSH_TIMEOUT_S = 60
_POSES_FLUSH_TIMEOUT_S = 1


class BackgroundWriter(Generic[Item]):
    """Hands the items that it is called with to `write`, in order and from a thread. A context manager.

    Items are left out while `capacity` of them are waiting, and for good after an `OSError`. Leaving the block waits
    at most `flush_timeout_s` for those that remain. `name` names the writer in warnings, and `weigh` says as how
    many items one counts.
    """

    def __init__(
        self,
        name: str,
        write: Callable[[Item], None],
        capacity: int,
        flush_timeout_s: float,
        weigh: Callable[[Item], float] = lambda _: 1,
    ) -> None:
        self._name = name
        self._write = write
        self._capacity = capacity
        self._flush_timeout_s = flush_timeout_s
        self._queue: queue.SimpleQueue[Item | None] = queue.SimpleQueue()
        self._weigh = weigh
        self._waiting = 0.0  # the weight of the items in the queue
        self._lock = threading.Lock()
        self._left_out = 0
        self._broken = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def __call__(self, item: Item) -> None:
        with self._lock:
            if self._waiting < self._capacity:
                self._waiting += self._weigh(item)
                self._queue.put(item)
            else:
                self._left_out += 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._queue.put(None)
        self._thread.join(self._flush_timeout_s)
        if self._left_out:
            _log.warning("%s could not keep up, and lacks %d items", self._name, self._left_out)

    def _work(self) -> None:
        while (item := self._queue.get()) is not None:
            with self._lock:
                self._waiting -= self._weigh(item)
            try:
                if not self._broken:
                    self._write(item)
            except OSError as error:
                self._broken = True
                _log.warning(
                    "%s has stopped: %s. What it has so far is whole, and tracking goes on",
                    self._name,
                    error.strerror or error,
                )


def recorder(folder: Path, rig: Rig, map_file: Path) -> BackgroundWriter[InputFrame | Sample]:
    """Return a writer that saves frames and samples in the folder, as a recording that `run` can replay.

    It stops while the disk still has the room that the run's map needs.
    """
    writer = RecordingWriter(folder, rig, "recorded by ptam-robot")

    def write(item: InputFrame | Sample) -> None:
        if isinstance(item, Sample):
            writer.add_samples(item.sensor, [item.row])
        elif shutil.disk_usage(folder).free < (needed := room_needed(map_file)):
            raise OSError(f"its disk has under {needed >> 20} MB left, which is kept for the map")
        else:
            writer.add_frame(item.timestamp, item.image, item.right, item.depth, item.depth_timestamp)

    def weigh(item: InputFrame | Sample) -> float:
        return _SAMPLE_WEIGHT if isinstance(item, Sample) else 1

    return BackgroundWriter(f"the recording in {folder}", write, _MAX_QUEUED_ITEMS, _RECORDING_FLUSH_TIMEOUT_S, weigh)


def json_lines(name: str, descriptor: int) -> BackgroundWriter[Estimate]:
    """Return a writer that sends each estimate to a file descriptor, as one line of JSON."""

    def write(estimate: Estimate) -> None:
        # The write is unbuffered, because a thread that is blocked in a buffered one hangs the interpreter's exit.
        data = _json_line(estimate).encode()
        with suppress(BlockingIOError):
            while data:
                data = data[os.write(descriptor, data) :]

    return BackgroundWriter(name, write, _MAX_QUEUED_ITEMS, _POSES_FLUSH_TIMEOUT_S)


def _json_line(estimate: Estimate) -> str:
    position = orientation = covariance = None
    if estimate.T_world_camera is not None:
        pose = [round(value, 7) for value in tum_row(estimate.T_world_camera)]
        position, orientation = pose[:3], pose[3:]
    if estimate.covariance is not None:
        covariance = [float(f"{value:.5g}") for value in estimate.covariance.ravel()]
    values = {
        "timestamp": round(estimate.timestamp, 6),
        "state": estimate.state,
        "segment": estimate.segment,
        "position": position,
        "orientation": orientation,
        "covariance": covariance,
        "matches": estimate.matches,
    }
    return json.dumps(values, separators=(",", ":")) + "\n"
