"""A ROS 1 bag, or a ROS 2 one in db3 or MCAP, read a message at a time."""

import logging
import math
import re
import tempfile
import threading
import weakref
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from ptam_robot.io.recordings.ros.message_types import decode, kind_of
from ptam_robot.io.recordings.ros.messages import Message
from ptam_robot.io.recordings.ros.realsense import stream_frame
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError

_SUFFIX_BY_MAGIC = {b"#ROSBAG V": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3"}
_REPAIR_COMMANDS = {".bag": "rosbag reindex", ".mcap": "mcap recover"}
# The reader's error is quoted only up to this length, so that our own message stays short.
_MAX_QUOTED_CHARACTERS = 100


def bag_kind(path: Path) -> str | None:
    """Return the suffix that goes with a bag's content, "" for a ROS 2 bag's folder, or None if it is no bag."""
    if path.is_dir():
        if (path / "metadata.yaml").is_file() and any(re.search(r"\.(mcap|db3)", f.name) for f in path.iterdir()):
            return ""
        return None
    with path.open("rb") as stream:
        head = stream.read(16)
    return next((suffix for magic, suffix in _SUFFIX_BY_MAGIC.items() if head.startswith(magic)), None)


class BagFile:
    """A bag's topics and messages.

    `types` gives the message type, as `kind_of` names it, of each topic that has messages. `counts` gives the number
    of messages on each topic. Of a bag that is larger than `max_mb`, only about that much is read, from its start.
    """

    def __init__(self, path: Path, max_mb: float = math.inf) -> None:
        self.path = path
        self._kind = bag_kind(path)
        self._is_ros1 = self._kind == ".bag"
        self._warned = False
        self._firsts: dict[str, Message | None] = {}
        # Opening reads the whole index, so each thread keeps a reader for its next read.
        self._idle: dict[int, tuple[Any, ExitStack]] = {}
        weakref.finalize(self, _close_all, self._idle)
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        with self._opened() as reader:
            for connection in sorted(reader.connections, key=lambda connection: connection.topic):
                if connection.msgcount:
                    kind = self.types.setdefault(connection.topic, kind_of(connection, self._is_ros1))
                    self.counts[connection.topic] += connection.msgcount * (kind == kind_of(connection, self._is_ros1))
            self.duration_s: float = reader.duration / 1e9 if self.types else 0.0
        size_mb = sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path])) / 2**20
        self.read_s = self.duration_s * max_mb / size_mb if size_mb > max_mb else math.inf
        """For how long after the bag's start its messages are read."""

    def topics_of(self, *kinds: str) -> list[str]:
        """Return the topics whose messages have one of these types."""
        return [topic for topic, kind in self.types.items() if kind in kinds]

    def messages(self, topics: Collection[str], within_s: float | None = None) -> Iterator[tuple[str, float, Message]]:
        """Yield the topic, the recording time in seconds and the content of each message on the `topics`.

        `within_s` limits them to the bag's first seconds. Where the file is damaged they end, with one warning.
        """
        within_s = self.read_s if within_s is None else within_s
        with self._opened() as reader:
            connections = [
                connection
                for connection in reader.connections
                if connection.topic in topics and kind_of(connection, self._is_ros1) == self.types.get(connection.topic)
            ]
            stop = reader.start_time + int(1e9 * within_s) if within_s < math.inf else None
            frames = {topic: stream_frame(topic) for topic in topics}
            try:
                for connection, recorded_ns, data in reader.messages(connections, stop=stop) if connections else ():
                    message = decode(data, connection, self._is_ros1)
                    if frames[connection.topic] and hasattr(message, "header"):
                        message.header.frame_id = frames[connection.topic]
                    yield connection.topic, recorded_ns / 1e9, message
            except Exception as error:  # Each container and compression has errors of its own.
                if not self._warned:
                    logging.getLogger("ptam_robot").warning(
                        "%s is damaged part of the way through (%s); using what comes before",
                        self.path,
                        _summary(error),
                    )
                self._warned = True

    def first(self, topic: str) -> Message | None:
        """Return the first message on a topic, or None if none can be read."""
        if topic not in self._firsts:
            self._firsts[topic] = next((message for *_, message in self.messages([topic], math.inf)), None)
        return self._firsts[topic]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """Lend a reader that nothing else is using."""
        thread = threading.get_ident()
        opened = self._idle.pop(thread, None) or self._open()
        try:
            yield opened[0]
        finally:
            if self._idle.setdefault(thread, opened) is not opened:
                _close_all({thread: opened})

    def _open(self) -> tuple[Any, ExitStack]:
        """Return a reader and what closes it, or raise an `InputError` that says how to repair this kind of bag."""
        from rosbags import rosbag1, rosbag2  # They are slow to import.

        if self.path.is_dir() and (self.path / "metadata.yaml").stat().st_size > limits.MAX_TEXT_MB * 2**20:
            raise InputError(
                f"{self.path}: its metadata.yaml is past the limit; write it again with `ros2 bag reindex`"
            )
        with ExitStack() as stack:
            path = self.path
            if self._kind and path.suffix != self._kind:  # rosbags chooses its reader by the file's suffix.
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"bag{self._kind}")
                path.symlink_to(self.path.absolute())
            try:
                reader: Any = rosbag1.Reader(path) if self._is_ros1 else rosbag2.Reader(path)
                stack.enter_context(reader)
            except Exception as error:
                remedy = _REPAIR_COMMANDS.get(self._kind or "", "ros2 bag reindex")
                raise InputError(
                    f"{self.path}: it is cut short or damaged ({_summary(error)}); it needs reindexing, with `{remedy}`"
                ) from None
            return reader, stack.pop_all()


def _close_all(readers: dict[int, tuple[Any, ExitStack]]) -> None:
    for _, stack in readers.values():
        with suppress(Exception):  # SQLite refuses any other thread than its own, and then closes when it is collected.
            stack.close()


def _summary(error: Exception) -> str:
    """Return the beginning of an error's first line, or the name of its type if it has no text."""
    return (str(error).splitlines() or [type(error).__name__])[0][:_MAX_QUOTED_CHARACTERS].rstrip(".")
