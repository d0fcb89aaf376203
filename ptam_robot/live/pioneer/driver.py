"""Talks to a Pioneer robot from a thread: it collects the odometry and, if asked, drives the motors."""

import atexit
import logging
import math
import threading
import time
from collections import deque
from contextlib import suppress

from ptam_robot.live.pioneer.link import Link
from ptam_robot.live.pioneer.protocol import BAUD_RATES, MM_PER_COUNT, Command, Status, command_packet, parse_status
from ptam_robot.live.pioneer.speed_limiter import COMMAND_TIMEOUT_S, SpeedLimiter
from ptam_robot.live.pioneer.wheels import WheelPose
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")

# A status comes every 100 ms, so the link counts as broken after ten are missed.
_MAX_SILENCE_S = 1.0
# While driving, the velocity is sent this often, which bounds the delay of a stop.
_DRIVING_PERIOD_S = 0.05
# While only listening, a pulse this often is enough for the robot's watchdog of 2 s.
_LISTENING_PERIOD_S = 0.5
# This pause between attempts to reconnect keeps a missing port from using a whole core.
_RECONNECT_PAUSE_S = 0.2
# Known models count about a millimetre, so a unit as large as this is a mistake.
_MAX_MM_PER_COUNT = 100
# Odometry that nobody collects is kept for ten minutes, at ten samples a second.
_MAX_PENDING_SAMPLES = 6000
# The user is warned when one of these fields of `Status` becomes true.
_WARNINGS = {
    "front_bump": "front bumper is pressed",
    "rear_bump": "rear bumper is pressed",
    "stalled": "wheels have stalled",
    "emergency_stop": "emergency stop is pressed",
}


class PioneerDriver:
    """Keeps a link to the robot open, and connects again whenever it breaks. Takes the arguments of `Pioneer`.

    This is the internal interface, and `Pioneer` is its public face. The `speed_limiter` decides how the robot moves.
    """

    def __init__(
        self, port: str, *, drive: bool, max_speed: float, max_turn_rate: float, mm_per_count: float | None
    ) -> None:
        if mm_per_count is not None and not 0 < mm_per_count < _MAX_MM_PER_COUNT:
            raise InputError(f"mm_per_count is {mm_per_count}; give the millimetres of one odometry count")
        self._port = str(port)
        self._drive = drive
        self.speed_limiter = SpeedLimiter(max_speed, max_turn_rate)
        self._link = Link(self._port, BAUD_RATES)
        self._mm_per_count = mm_per_count or MM_PER_COUNT.get(self._link.subclass.lower(), 0.0)
        if not self._mm_per_count:
            self._link.close()
            raise InputError(
                f"{port}: the model {self._link.subclass!r} is not known; give its unit with --mm-per-count"
            )
        self._wheels = WheelPose()
        self._closing = threading.Event()
        self._has_status = threading.Event()
        self._samples: deque[tuple[float, float, float, float]] = deque(maxlen=_MAX_PENDING_SAMPLES)
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="pioneer", daemon=True)
        self._thread.start()
        atexit.register(self.close)
        self._has_status.wait(_MAX_SILENCE_S)  # Before the first status, the limiter would drop every request.

    def set_velocity(self, speed: float, turn_rate: float) -> None:
        """Request a speed in m/s and a turn rate in rad/s, left positive, from the speed limiter."""
        if not self._drive:
            raise InputError("this link only listens; open it with drive=True")
        if self._closing.is_set():
            raise RuntimeError("this Pioneer is closed; make a new one") from self._failure
        self.speed_limiter.request(speed, turn_rate, time.monotonic())

    def odometry(self) -> list[tuple[float, float, float, float]]:
        """Return the (time, x, y, yaw) samples since the last call, on the clock of `time.monotonic`.

        If the thread has failed, raise its error instead.
        """
        if self._failure:
            raise self._failure
        return [self._samples.popleft() for _ in range(len(self._samples))]

    def close(self) -> None:
        """Stop the robot, turn its motors off, and close the link. A second call does nothing."""
        self._closing.set()
        self._thread.join()
        atexit.unregister(self.close)

    def _run(self) -> None:
        try:
            while self._serve_link() and self._reconnect():
                _log.warning("the Pioneer on %s is back", self._port)
        except Exception as error:
            self._failure = error
        finally:
            self._closing.set()

    def _serve_link(self) -> bool:
        """Exchange packets until the link breaks or the driver closes, and return whether the link broke.

        However this ends, the robot is told to stop and the link is closed.
        """
        link = self._link
        status = None
        heard_s = time.monotonic()
        sent_s = stamp = -math.inf
        self._wheels.forget_counters()
        self.speed_limiter.halt()
        try:
            if self._drive:
                link.send(_velocity_packets(0, 0) + command_packet(Command.ENABLE, 1))
            while not self._closing.is_set() and time.monotonic() - heard_s < _MAX_SILENCE_S:
                # Packets that were read together share a time of arrival, which is nearest to the truth for the last.
                poses = {}
                for arrival, payload in link.receive(_DRIVING_PERIOD_S):
                    if new_status := parse_status(payload):
                        _warn_of_changes(status, new_status)
                        status, heard_s = new_status, time.monotonic()
                        poses[arrival] = self._wheels.advance(new_status, self._mm_per_count)
                        self._has_status.set()
                for arrival, pose in poses.items():
                    if arrival > stamp:
                        stamp = arrival
                        self._samples.append((stamp, *pose))
                if (now := time.monotonic()) - sent_s >= (_DRIVING_PERIOD_S if self._drive else _LISTENING_PERIOD_S):
                    fresh_status = status if now - heard_s < COMMAND_TIMEOUT_S else None
                    velocity = self.speed_limiter.allowed_velocity(fresh_status, now)
                    # After its watchdog has stopped it, the robot resumes its last speed at any packet. So a bare
                    # pulse is never sent while driving.
                    link.send(_velocity_packets(*velocity) if self._drive else command_packet(Command.PULSE))
                    sent_s = now
        except OSError:
            pass
        finally:
            if self._drive:
                with suppress(OSError):
                    link.send(_velocity_packets(0, 0))
            link.close()
        return not self._closing.is_set()

    def _reconnect(self) -> bool:
        """Try to connect until the robot answers or the driver closes, and return whether it answered."""
        _log.warning("the Pioneer on %s fell silent; check its cable. Trying again until it answers", self._port)
        last_baud = self._link.baud
        attempt = 0
        while not self._closing.wait(_RECONNECT_PAUSE_S):
            attempt += 1
            # A robot that was switched off wakes at its default rate, so every second attempt tries another rate.
            baud = last_baud if attempt % 2 else BAUD_RATES[attempt // 2 % len(BAUD_RATES)]
            with suppress(InputError):
                self._link = Link(self._port, [baud])
                return True
        return False


def _warn_of_changes(before: Status | None, now: Status) -> None:
    for name, words in _WARNINGS.items():
        if getattr(now, name) and not getattr(before, name, False):
            _log.warning("the Pioneer's %s", words)


def _velocity_packets(speed: float, turn_rate: float) -> bytes:
    """Return the two packets that command a speed in m/s and a turn rate in rad/s."""
    # The values are truncated towards zero, so that rounding never exceeds a limit.
    millimetres, degrees = (int(round(value, 6)) for value in (1e3 * speed, math.degrees(turn_rate)))
    return command_packet(Command.VEL, millimetres) + command_packet(Command.RVEL, degrees)
