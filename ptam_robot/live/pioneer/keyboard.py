"""Driving from the terminal."""

import os
import re
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ptam_robot.live.pioneer.driver import Pioneer, governor_of
from ptam_robot.support.errors import InputError

HELP = "Hold w, a, s, d or an arrow to drive, and q or e to curve. Space stops, and Ctrl-C ends the run."
_KEYS = {b"w": (1, 0), b"s": (-1, 0), b"a": (0, 1), b"d": (0, -1), b"q": (1, 0.5), b"e": (1, -0.5)}
_ARROWS = {b"A": b"w", b"B": b"s", b"C": b"d", b"D": b"a"}


def shares_of(typed: bytes) -> tuple[float, float]:
    """Of the two speed limits, by the last key. Any other key stops."""
    plain = re.sub(rb"\x1b[\[O][0-9;]*(.?)", lambda key: _ARROWS.get(key[1], b" "), typed)
    return _KEYS.get(plain.rstrip(b"\r\n")[-1:].lower(), (0, 0))


@contextmanager
def driving_by_keys(robot: Pioneer) -> Iterator[None]:
    if sys.platform == "win32":
        raise InputError("--drive needs a POSIX terminal; on Windows, drive with Pioneer.set_velocity")
    import termios
    import tty

    keys, done, limits = sys.stdin.fileno(), threading.Event(), governor_of(robot).limits

    def listen() -> None:
        while not done.is_set():
            if select.select([keys], [], [], 0.1)[0]:
                ahead, left = shares_of(typed := os.read(keys, 256))
                robot.set_velocity(ahead * limits[0], left * limits[1])
                if not typed:
                    return

    with ExitStack() as stack:
        if os.isatty(keys):
            stack.callback(termios.tcsetattr, keys, termios.TCSAFLUSH, termios.tcgetattr(keys))
            tty.setcbreak(keys)  # which also discards what was typed before
        thread = threading.Thread(target=listen, name="keys", daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield
