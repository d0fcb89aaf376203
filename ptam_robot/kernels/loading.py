"""Loads the kernels before the first frame, and has those that the cache lacks compiled on every core.

numba compiles under one lock for each process, so the workers are processes. They only fill the cache. A run then
reads all its kernels from there, as later runs do, and so it rounds as they do.
"""

import gc
import itertools
import os
import subprocess
import sys
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from numba.core import event

from ptam_robot.kernels.compiled import compile_kernel, entry_points

# The slowest module takes about a sixth of the whole time, so more workers than this would only take memory.
_MAX_WORKERS = 6
# numba makes millions of objects and little garbage, so while it works, this many are made between two collections.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
# multiprocessing would run the user's main script again in each worker, unless that script guards against it.
# loky's workers would stay for good if the program were killed, whereas these end with their standard input.
_WORKER_SCRIPT = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class _NotCachedError(Exception):
    """A kernel would have to be compiled."""


class _RefuseToCompile(event.Listener):
    """Stops the thread that made it from compiling. numba tells a listener of every thread's work."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _: object) -> None:
        if threading.get_ident() == self._thread:
            raise _NotCachedError

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def _rare_collections() -> Iterator[None]:
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@_rare_collections()
def load_kernels(report: Callable[[int, int], None] = lambda done, total: None, unused: tuple[str, ...] = ()) -> None:
    """Load every kernel imported so far, so that no frame waits for one, but none of the modules that are `unused`.

    If some must be compiled, `report` is told how many of those are done, starting with none, and how many there are.
    """
    needed = (kernel for kernel in entry_points if not kernel.py_func.__module__.startswith(unused))
    if not (missing := [kernel for kernel in needed if not _load_cached(kernel)]):
        return
    report(0, len(missing))
    # A program that embeds Python may name itself as the executable.
    if Path(sys.executable or "").name.lower().startswith("python"):
        _fill_cache(missing, report)
    # Whatever the workers have left is compiled here, where an error reaches the caller.
    for kernel in missing:
        compile_kernel(kernel)


@_rare_collections()
def serve() -> None:
    """Compile the kernels that standard input names by module and name, and answer each line with an empty one."""
    for line in sys.stdin:
        module, name = line.split()
        compile_kernel(getattr(import_module(module), name))
        print(flush=True)


def _load_cached(kernel: Any) -> bool:
    """Load a kernel if the cache has it, and return whether it did."""
    with suppress(_NotCachedError), event.install_listener("numba:compile", _RefuseToCompile()):
        compile_kernel(kernel)
        return True
    return False


def _fill_cache(kernels: Sequence[Any], report: Callable[[int, int], None]) -> None:
    """Have workers compile the kernels, as far as they can be started and do not fail."""
    modules, done, reporting = _by_module(kernels), itertools.count(1), threading.Lock()

    def keep_busy(worker: "subprocess.Popen[bytes]") -> None:
        assert worker.stdin and worker.stdout
        with suppress(IndexError, OSError):  # No module is left, or the worker has died.
            while True:
                for name in modules.popleft():
                    worker.stdin.write(f"{name}\n".encode())
                    if not worker.stdout.readline():
                        return
                    with reporting:
                        report(next(done), len(kernels))

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = min(cores, _MAX_WORKERS, len(modules))
    # The workers are ended before the threads are joined, so that Ctrl-C does not wait for the compiler.
    with suppress(OSError), ThreadPoolExecutor(count) as threads, ExitStack() as stack:
        workers = [stack.enter_context(_worker()) for _ in range(count)]
        list(threads.map(keep_busy, workers))


def _by_module(kernels: Sequence[Any]) -> deque[list[str]]:
    """Return the kernels' names for each module, since a module's kernels share the functions that they call.

    The longest files come first, so that the workers finish at about the same time.
    """
    names = defaultdict(list)
    for function in (kernel.py_func for kernel in kernels):
        names[function.__code__.co_filename].append(f"{function.__module__} {function.__name__}")
    return deque(names[file] for file in sorted(names, key=os.path.getsize, reverse=True))


@contextmanager
def _worker() -> Iterator["subprocess.Popen[bytes]"]:
    """Start a process that runs `serve` with this one's modules and cache, and end it after the block."""
    with subprocess.Popen(
        [sys.executable, "-c", _WORKER_SCRIPT, *sys.path],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
