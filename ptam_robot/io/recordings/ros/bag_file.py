"""A ROS 1 bag, or a ROS 2 one in db3 or MCAP, read a message at a time."""

import logging
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ptam_robot.io.recordings.ros.messages import Message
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
    """A bag's topics and messages. Each read opens the file anew.

    `types` gives the message type, without its package, of each topic that has messages. `counts` gives the number of
    messages on each topic.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._kind = bag_kind(path)
        self._warned = False
        with self._opened() as reader:
            self.types: dict[str, str] = {
                name: (t.msgtype or "").rpartition("/")[2] for name, t in reader.topics.items() if t.msgcount
            }
            self.counts: dict[str, int] = {name: topic.msgcount for name, topic in reader.topics.items()}
            self.duration_s: float = reader.duration / 1e9 if self.types else 0.0

    def messages(self, topics: Collection[str], within_s: float | None = None) -> Iterator[tuple[str, float, Message]]:
        """Yield the topic, the recording time in seconds and the content of each message on the `topics`.

        `within_s` limits them to the bag's first seconds. Where the file is damaged they end, with one warning.
        """
        with self._opened() as reader:
            connections = [connection for connection in reader.connections if connection.topic in topics]
            stop = None if within_s is None else reader.start_time + int(1e9 * within_s)
            try:
                for connection, recorded_ns, data in reader.messages(connections, stop=stop) if connections else ():
                    yield connection.topic, recorded_ns / 1e9, reader.deserialize(data, connection.msgtype)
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
        return next((message for *_, message in self.messages([topic])), None)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        """Open a reader, or raise an `InputError` that names the command which repairs this kind of bag."""
        from rosbags.highlevel import AnyReader  # It is slow to import.
        from rosbags.typesys import Stores, get_typestore

        with ExitStack() as stack:
            path = self.path
            if self._kind and path.suffix != self._kind:  # rosbags chooses its reader by the file's suffix.
                path = Path(stack.enter_context(tempfile.TemporaryDirectory()), f"bag{self._kind}")
                path.symlink_to(self.path.absolute())
            try:
                reader = stack.enter_context(AnyReader([path], default_typestore=get_typestore(Stores.LATEST)))
            except Exception as error:
                remedy = _REPAIR_COMMANDS.get(self._kind or "", "ros2 bag reindex")
                raise InputError(
                    f"{self.path}: it is cut short or damaged ({_summary(error)}); it needs reindexing, with `{remedy}`"
                ) from None
            yield reader


def _summary(error: Exception) -> str:
    """Return the beginning of an error's first line, or the name of its type if it has no text."""
    return (str(error).splitlines() or [type(error).__name__])[0][:_MAX_QUOTED_CHARACTERS].rstrip(".")
