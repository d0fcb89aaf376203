"""Writing files so that a kill, a power cut or a second process leaves what was there intact."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ptam_robot.support.errors import InputError


@contextmanager
def replacing(file: Path) -> Iterator[BinaryIO]:
    """Yield a stream to a temporary file, which replaces `file` only if the block ends without an error."""
    partial = file.with_name(f".{file.name}.partial")
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    except BaseException as error:
        with suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError) and error.errno:
            error.filename = str(file)  # A failed write names no file, and a failed opening names the temporary one.
        raise
    # The new name is on the disk only once its folder is. Some file systems cannot sync a folder.
    with suppress(OSError), _opened(file.parent) as folder:
        os.fsync(folder)


def write_whole(file: Path, data: bytes) -> None:
    """Replace a file by this data, or leave it as it is."""
    with replacing(file) as stream:
        stream.write(data)


def append_whole(stream: BinaryIO, data: bytes) -> None:
    """Append all of the data to an unbuffered stream, or none of it if writing fails."""
    rest = data
    try:
        while rest:
            rest = rest[stream.write(rest) :]
    except OSError:
        # Half a line would read as another number.
        stream.truncate(stream.seek(len(rest) - len(data), os.SEEK_END))
        raise


@contextmanager
def claiming(path: Path, refusal: str) -> Iterator[None]:
    """Hold a file or a folder during the block, or raise `InputError` with the `refusal` if someone else holds it.

    The system ends the claim with the process, so a crash leaves none behind.
    """
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with _opened(path) as descriptor:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(refusal) from None
        except OSError:
            pass  # Some network file systems have no locks, and a run can do without.
        yield


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
