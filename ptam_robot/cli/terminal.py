"""Lets a command finish its work when nobody reads its messages any more."""

import errno
import io
import sys
from typing import Any


class _Outlasting(io.FileIO):
    """A standard stream that discards what it is given once its terminal has closed, or its pipe's reader has gone.

    Standard error holds no results, so it does the same on a full disk.
    """

    def __init__(self, descriptor: int, is_error_stream: bool) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._endings = [errno.EPIPE]
        if self.isatty():
            self._endings.append(errno.EIO)
        if is_error_stream:
            self._endings += [errno.ENOSPC, errno.EDQUOT]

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
            buffer = io.BufferedWriter(_Outlasting(stream.fileno(), name == "stderr"))
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=True))
