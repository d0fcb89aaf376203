"""Writing files so that a kill, a power cut or a second process leaves what was there intact."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ptam_robot.support.errors import InputError


@contextmanager
def replacing(file: Path) -> Iterator[BinaryIO]:
    """Yield a stream to a temporary file, which replaces `file` only if the block ends without an error.

    The temporary name is always the same, so that kills leave no litter. Two writers of one file take turns at it.
    """
    partial = file.with_name(f".{file.name}.partial")
    try:
        with _in_turn(partial):
            try:
                with partial.open("wb") as stream:
                    yield stream
                    stream.flush()
                    os.fsync(stream.fileno())
                partial.replace(file)
            except BaseException:
                partial.unlink(missing_ok=True)
                raise
    except OSError as error:
        if error.errno:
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
    with ExitStack() as stack:
        try:
            stack.enter_context(_locked(path, os.O_RDONLY, wait=False))
        except BlockingIOError:
            raise InputError(refusal) from None
        yield


@contextmanager
def _in_turn(partial: Path) -> Iterator[None]:
    """Hold a temporary file during the block. The writer before may rename it meanwhile, and then it is made anew."""
    while True:
        with _locked(partial, os.O_WRONLY | os.O_CREAT, wait=True) as is_still_there:
            if is_still_there:
                yield
                return


@contextmanager
def _locked(path: Path, flags: int, wait: bool) -> Iterator[bool]:
    """Lock a file or a folder for the block, and yield whether it still has this name. Windows goes without."""
    if sys.platform == "win32":
        yield True
        return
    import fcntl

    with _opened(path, flags) as descriptor:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if isinstance(error, BlockingIOError):  # Any other is from a network file system that has no locks.
                raise
        is_still_there = False
        with suppress(FileNotFoundError):
            is_still_there = os.path.samestat(os.fstat(descriptor), path.stat())
        yield is_still_there


@contextmanager
def _opened(path: Path, flags: int = os.O_RDONLY) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
