"""Hold BLAS and OpenCV to one thread each while any estimator runs, and keep every wait for the GIL short.

The tracker and the mapper already fill two cores, and threaded sums would not repeat exactly.
"""

import gc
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
            if gc.get_freeze_count() == 0:
                # Scanning the compiler's objects for garbage would stop every thread, the robot's too, for 0.1 s.
                _restore.callback(gc.unfreeze)
                gc.freeze()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore.close()
