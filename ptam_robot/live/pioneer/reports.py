"""Tells the user what happens to the robot, from a thread of its own, since logging may block for any time."""

import logging
import math
import queue
import threading

from ptam_robot.live.pioneer.protocol import Status

_log = logging.getLogger("ptam_robot")

# The user is warned when one of these fields of `Status` becomes true.
_WARNINGS = {
    "front_bump": "front bumper is pressed",
    "rear_bump": "rear bumper is pressed",
    "stalled": "wheels have stalled",
    "emergency_stop": "emergency stop is pressed",
}
HOW_TO_RESUME = "stop or pause, and then give a new command"
# A 12 V battery is low under this voltage. One that reads more than the second figure is two of them in series.
_LOW_BATTERY_V = 11.5
_MAX_SINGLE_BATTERY_V = 18.0
# The voltage sags when the motors start, so it must stay low for this many packets. It is reported again only after it
# has risen by this much.
_LOW_BATTERY_PACKETS = 10
_RECHARGED_V = 0.5
# While the log is blocked, no more than this many warnings wait. At the end, they get this long to be written.
_MAX_WAITING_WARNINGS = 100
_FLUSH_TIMEOUT_S = 1.0


class Reporter:
    """The link's thread calls `warn` and `compare`, which never wait. The motors matter only to a link that drives."""

    def __init__(self, drive: bool) -> None:
        self._drive = drive
        self._low_packets = 0
        self._warnings: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._write, name="pioneer's warnings", daemon=True)
        self._thread.start()

    def warn(self, message: str) -> None:
        if self._warnings.qsize() < _MAX_WAITING_WARNINGS:
            self._warnings.put(message)

    def compare(self, before: Status | None, now: Status) -> None:
        """Warn of what has changed between two statuses of one connection."""
        for name, words in _WARNINGS.items():
            if getattr(now, name) and not getattr(before, name, False):
                self.warn(f"the Pioneer's {words}")
        if self._drive and before and not (now.motors_on or now.emergency_stop):
            if before.emergency_stop:
                self.warn(f"the Pioneer's emergency stop is released, and its motors are off; {HOW_TO_RESUME}")
            elif before.motors_on:
                self.warn(f"the Pioneer's motors were turned off at the robot; to turn them on, {HOW_TO_RESUME}")
        self._check_battery(now.battery_v)

    def close(self) -> None:
        """End the thread once the waiting warnings are written, but do not wait long for that."""
        self._warnings.put(None)
        if threading.current_thread() is not self._thread:  # A log handler may close the robot.
            self._thread.join(_FLUSH_TIMEOUT_S)

    def _check_battery(self, volts: float) -> None:
        low_v = _LOW_BATTERY_V * math.ceil(volts / _MAX_SINGLE_BATTERY_V)
        if volts < low_v:
            self._low_packets += 1
            if self._low_packets == _LOW_BATTERY_PACKETS:
                self.warn(f"the Pioneer's battery is low, at {volts:.1f} V; charge it")
        elif self._low_packets < _LOW_BATTERY_PACKETS or volts > low_v + _RECHARGED_V:
            self._low_packets = 0

    def _write(self) -> None:
        for message in iter(self._warnings.get, None):
            _log.warning("%s", message)
