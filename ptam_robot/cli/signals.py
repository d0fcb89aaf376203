"""Turns Ctrl-C, SIGTERM and a lost terminal into a request to stop."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


@contextmanager
def stopping_on_signals(stop: threading.Event) -> Iterator[list[int]]:
    """Let a signal set `stop` during the block, and yield the list that the signals' numbers are added to.

    The work then ends between two of its steps, so that nothing is left half written.
    """
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # Another thread sets the event, since this one may hold its lock.
            threading.Thread(target=stop.set).start()

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # SIGHUP stays ignored if it is already, because under nohup a lost terminal is meant to change nothing.
    numbers = [n for n in numbers if n in (signal.SIGINT, signal.SIGTERM) or signal.getsignal(n) != signal.SIG_IGN]
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def exit_code(signals: Sequence[int]) -> int:
    """Return the exit code by which a shell reports that the first of these signals ended a command."""
    return 128 + signals[0]
