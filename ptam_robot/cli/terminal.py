"""Lets a command finish its work when nobody reads its messages any more."""

import errno
import io
import sys
from typing import Any


class _Outlasting(io.FileIO):
    """A standard stream that discards what it is given once its terminal has closed, or its pipe's reader has gone."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._endings = (errno.EPIPE, errno.EIO) if self.isatty() else (errno.EPIPE,)

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in self._endings:
                raise
            return len(data)


def outlast_terminal() -> None:
    """Keep a failed message from ending the command, which must still save its map and give its own exit code."""
    for name in ("stdout", "stderr") if sys.platform != "win32" else ():
        if (stream := getattr(sys, name)) and stream is getattr(sys, f"__{name}__"):
            buffer = io.BufferedWriter(_Outlasting(stream.fileno()))
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=True))
