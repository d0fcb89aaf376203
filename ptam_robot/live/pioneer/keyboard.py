"""Drives the robot by the keys that are typed at the terminal."""

import os
import re
import select
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ptam_robot.live.pioneer.driver import PioneerDriver
from ptam_robot.support.errors import InputError

HELP = "Hold w, a, s, d or an arrow to drive, and q or e to curve. Space stops, and Ctrl-C ends the run."
# Each key gives a speed and a turn rate, as shares of their limits.
_KEYS = {b"w": (1, 0), b"s": (-1, 0), b"a": (0, 1), b"d": (0, -1), b"q": (1, 0.5), b"e": (1, -0.5)}
# The last byte of an arrow's escape sequence gives the letter that does the same.
_ARROWS = {b"A": b"w", b"B": b"s", b"C": b"d", b"D": b"a"}
# The thread waits at most this long for a key, so that it soon notices the end of the run.
_POLL_PERIOD_S = 0.1


def velocity_shares(typed: bytes) -> tuple[float, float]:
    """Return the speed and the turn rate that the last typed key asks for, as shares of their limits.

    Any key that does not drive asks for a stop.
    """
    plain = re.sub(rb"\x1b[\[O][0-9;]*(.?)", lambda key: _ARROWS.get(key[1], b" "), typed)
    return _KEYS.get(plain.rstrip(b"\r\n")[-1:].lower(), (0, 0))


@contextmanager
def driving_by_keys(robot: PioneerDriver) -> Iterator[None]:
    """Drive the robot by standard input for the length of the block, and then restore the terminal."""
    if sys.platform == "win32":
        raise InputError("--drive needs a POSIX terminal; on Windows, drive with Pioneer.set_velocity")
    import termios
    import tty

    stdin = sys.stdin.fileno()
    done = threading.Event()
    max_speed, max_turn_rate = robot.speed_limiter.limits

    def listen() -> None:
        while not done.is_set():
            if select.select([stdin], [], [], _POLL_PERIOD_S)[0]:
                typed = b""
                with suppress(OSError):  # A terminal that has closed has no more input.
                    typed = os.read(stdin, 256)
                ahead, left = velocity_shares(typed)
                robot.set_velocity(ahead * max_speed, left * max_turn_rate)
                if not typed:  # The input has ended.
                    return

    def restore(settings: list[Any]) -> None:
        with suppress(termios.error):  # The terminal may be gone.
            termios.tcsetattr(stdin, termios.TCSAFLUSH, settings)

    with ExitStack() as stack:
        if os.isatty(stdin):
            stack.callback(restore, termios.tcgetattr(stdin))
            tty.setcbreak(stdin)  # This also discards what was typed before.
        thread = threading.Thread(target=listen, name="keys", daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield
