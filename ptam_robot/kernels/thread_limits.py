"""Hold BLAS and OpenCV to one thread each while any estimator runs, and hand the GIL over quickly.

The tracker and the mapper already fill two cores, and threaded sums would not repeat exactly.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import cv2
from threadpoolctl import threadpool_limits

# A thread may wait this long for the GIL after each kernel. Python's default of 5 ms would be most of a frame's time.
_GIL_SWITCH_INTERVAL_S = 2e-4
_lock = threading.Lock()
_restore = ExitStack()
_users = 0


@contextmanager
def single_threaded_libraries() -> Iterator[None]:
    """Apply the limits inside the block. Blocks may overlap, and the last one to end restores the earlier settings."""
    global _users
    with _lock:
        if _users == 0:
            _restore.callback(cv2.setNumThreads, cv2.getNumThreads())
            _restore.enter_context(threadpool_limits(1))
            cv2.setNumThreads(1)
            _restore.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(min(_GIL_SWITCH_INTERVAL_S, sys.getswitchinterval()))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore.close()
