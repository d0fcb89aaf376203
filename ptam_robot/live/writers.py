"""What leaves a live run as it goes. Each has a thread, so that a slow disk or reader never holds the tracker."""

import json
import logging
import os
import queue
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Generic, Self, TypeVar

from ptam_robot.estimate import Estimate
from ptam_robot.geometry.poses import to_tum
from ptam_robot.io.pipeline.feed import InputFrame, Sample
from ptam_robot.io.recordings.recording_writer import RecordingWriter
from ptam_robot.rig import Rig

Item = TypeVar("Item")
_log = logging.getLogger("ptam_robot")
_RESERVE_MB = 200  # left free, so that the map can still be saved


class BackgroundWriter(Generic[Item]):
    """Hands items to `write` in order. Past `room` waiting ones they are left out, and after an `OSError` all are."""

    def __init__(self, name: str, write: Callable[[Item], None], room: int, patience_s: float) -> None:
        self._name, self._write, self._patience_s = name, write, patience_s
        self._queue: queue.SimpleQueue[Item | None] = queue.SimpleQueue()
        self._room, self._left_out, self._broken = room, 0, False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def __call__(self, item: Item) -> None:
        if self._queue.qsize() < self._room:
            self._queue.put(item)
        else:
            self._left_out += 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._queue.put(None)
        self._thread.join(self._patience_s)
        if self._left_out:
            _log.warning("%s could not keep up, and lacks %d items", self._name, self._left_out)

    def _work(self) -> None:
        while (item := self._queue.get()) is not None:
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


def recorder(folder: Path, rig: Rig) -> BackgroundWriter[InputFrame | Sample]:
    writer = RecordingWriter(folder, rig, "recorded by ptam-robot")

    def write(item: InputFrame | Sample) -> None:
        if isinstance(item, Sample):
            writer.add_samples(item.sensor, [item.row])
        elif shutil.disk_usage(folder).free < _RESERVE_MB * 2**20:
            raise OSError(f"its disk has under {_RESERVE_MB} MB left")
        else:
            writer.add_frame(item.timestamp, item.image, item.right)

    return BackgroundWriter(f"the recording in {folder}", write, room=300, patience_s=60)


def json_lines(name: str, descriptor: int) -> BackgroundWriter[Estimate]:
    def write(estimate: Estimate) -> None:
        # Unbuffered: a thread that is blocked in a buffered write would hang the interpreter's exit.
        data = pose_json(estimate).encode()
        with suppress(BlockingIOError):
            while data:
                data = data[os.write(descriptor, data) :]

    return BackgroundWriter(name, write, room=300, patience_s=1)


def pose_json(e: Estimate) -> str:
    pose = None if e.T_world_camera is None else to_tum(e.T_world_camera[None])[0].round(7).tolist()
    values = {
        "timestamp": round(e.timestamp, 6),
        "state": e.state,
        "segment": e.segment,
        "position": pose and pose[:3],
        "orientation": pose and pose[3:],
        "covariance": None if e.covariance is None else [float(f"{value:.5g}") for value in e.covariance.ravel()],
        "matches": e.matches,
    }
    return json.dumps(values, separators=(",", ":")) + "\n"
