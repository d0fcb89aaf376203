"""The disk cache of compiled kernels.

numba's own cache trusts whatever it reads, and reads only from a folder that it can write. A robot loses its power in
the middle of a write, and often has a read-only home. So each file here has a checksum, and any folder may be read.
"""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from ptam_robot.support.files import write_whole

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(NullCache):
    """Keeps one kernel's machine code, as numba's dispatcher asks for it. `digest` stands for all of its source."""

    def __init__(self, name: str, digest: str) -> None:
        self._name = name
        self._digest = digest

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled kernel, or None if no folder has a whole copy of it."""
        target_context.refresh()
        for folder in _folders(create=False):
            with suppress(OSError):
                data = (folder / self._file_name(sig, target_context)).read_bytes()
                checksum, payload = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep the compiled kernel in the first folder that takes it. If none does, the next run compiles it again."""
        if cres.library.has_dynamic_globals:
            return  # The code holds addresses of this process.
        payload = dumps(cres._reduce())
        for folder in _folders(create=True):
            with suppress(OSError):
                write_whole(
                    folder / self._file_name(sig, cres.target_context), hashlib.sha256(payload).digest() + payload
                )
                return

    def _file_name(self, sig: Any, target_context: Any) -> str:
        """Return a name that changes with the source, the arguments' types, the processor and the compiler."""
        processor = target_context.codegen().magic_tuple()
        key = repr((self._digest, sig, processor, numba.__version__, sys.implementation.cache_tag))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}"


def _folders(create: bool) -> Iterator[Path]:
    """Yield the user's cache, and then the temporary folder that stands in for it where that cannot be written."""
    with suppress(OSError, RuntimeError):
        chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        usual = Path(chosen or Path.home() / ".cache", "ptam-robot")
        if create:
            usual.mkdir(parents=True, exist_ok=True)
        yield usual
    with suppress(OSError, AttributeError):  # Windows has no user ids.
        spare = Path(tempfile.gettempdir(), f"ptam-robot-{os.getuid()}")
        if create:
            spare.mkdir(mode=0o700, exist_ok=True)
        # Its files are run as code, so nobody else may have made it or be able to write to it.
        status = spare.lstat()
        if status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700:
            yield spare
