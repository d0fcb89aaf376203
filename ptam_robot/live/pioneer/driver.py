"""A Pioneer robot: its odometry, and if asked its motors."""

import atexit
import logging
import math
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Self

from ptam_robot.live.pioneer.link import Link
from ptam_robot.live.pioneer.protocol import BAUD_RATES, MM_PER_COUNT, Command, Status, command_packet, parse_status
from ptam_robot.live.pioneer.speed_limiter import COMMAND_LIFE_S, SpeedLimiter
from ptam_robot.live.pioneer.wheels import WheelPose
from ptam_robot.support.errors import InputError

_log = logging.getLogger("ptam_robot")
_SILENCE_S = 1.0
_DRIVING_S, _LISTENING_S = 0.05, 0.5  # between two of our packets


class Pioneer:
    """Connects to a serial port or to `socket://HOST:PORT`, and again whenever the link breaks. A context manager.

    Unless `drive` is set it only listens. Limits are in m/s and rad/s. `mm_per_count` is for a model that is not known.
    """

    def __init__(
        self,
        port: str,
        *,
        drive: bool = False,
        max_speed: float = 0.3,
        max_turn_rate: float = 0.6,
        mm_per_count: float | None = None,
    ) -> None:
        if mm_per_count is not None and not 0 < mm_per_count < 100:
            raise InputError(f"mm_per_count is {mm_per_count}; give the millimetres of one odometry count")
        self._port, self._drive, self._governor = str(port), drive, SpeedLimiter(max_speed, max_turn_rate)
        self._link = Link(self._port, BAUD_RATES)
        self._mm_per_count = mm_per_count or MM_PER_COUNT.get(self._link.subclass.lower(), 0.0)
        if not self._mm_per_count:
            self._link.close()
            raise InputError(
                f"{port}: the model {self._link.subclass!r} is not known; give its unit with --mm-per-count"
            )
        self._wheels, self._closing, self._heard = WheelPose(), threading.Event(), threading.Event()
        self._samples: deque[tuple[float, float, float, float]] = deque(maxlen=6000)
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._serve, name="pioneer", daemon=True)
        self._thread.start()
        atexit.register(self.close)
        self._heard.wait(_SILENCE_S)  # before its first status, no speed would be allowed

    def set_velocity(self, speed: float, turn_rate: float) -> None:
        """In m/s and rad/s, left positive, cut to the limits. It holds for half a second, so keep calling."""
        if not self._drive:
            raise InputError("this link only listens; open it with drive=True")
        if self._closing.is_set():
            raise RuntimeError("this Pioneer is closed; make a new one") from self._failure
        self._governor.wish(speed, turn_rate, time.monotonic())

    def odometry(self) -> list[tuple[float, float, float, float]]:
        """The samples since the last call, as `Slam.add_odometry` takes them, on the clock of `time.monotonic`."""
        if self._failure:
            raise self._failure
        return [self._samples.popleft() for _ in range(len(self._samples))]

    def close(self) -> None:
        """Stop the robot, turn its motors off, and close the link."""
        self._closing.set()
        self._thread.join()
        atexit.unregister(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(self) -> None:
        try:
            while self._converse() and self._reconnect():
                _log.warning("the Pioneer on %s is back", self._port)
        except Exception as error:
            self._failure = error
        finally:
            self._closing.set()

    def _converse(self) -> bool:
        """Returns whether the link broke. However it ends, the robot is told to stop."""
        link, status, heard_s, sent_s, stamp = self._link, None, time.monotonic(), -math.inf, -math.inf
        self._wheels.forget_counters()
        self._governor.halt()
        try:
            if self._drive:
                link.send(_velocity_packets(0, 0) + command_packet(Command.ENABLE, 1))
            while not self._closing.is_set() and time.monotonic() - heard_s < _SILENCE_S:
                for arrival, payload in link.receive(_DRIVING_S):
                    if news := parse_status(payload):
                        self._mention(status, news)
                        status, heard_s, pose = news, time.monotonic(), self._wheels.advance(news, self._mm_per_count)
                        self._heard.set()
                        if arrival > stamp:  # of packets that came in one lump, only one has a time
                            self._samples.append((stamp := arrival, *pose))
                if (now := time.monotonic()) - sent_s >= (_DRIVING_S if self._drive else _LISTENING_S):
                    # Any packet revives the last speed after the robot's watchdog, so a driver sends no bare pulse.
                    velocity = self._governor.allowed(status if now - heard_s < COMMAND_LIFE_S else None, now)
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
        _log.warning("the Pioneer on %s fell silent; check its cable. Trying again until it answers", self._port)
        known, attempt = self._link.baud, 0
        while not self._closing.wait(0.2):
            attempt += 1  # a robot that was switched off wakes at its default rate
            with suppress(InputError):
                self._link = Link(self._port, [known if attempt % 2 else BAUD_RATES[attempt // 2 % len(BAUD_RATES)]])
                return True
        return False

    def _mention(self, before: Status | None, now: Status) -> None:
        events = {"front_bump": "front bumper is pressed", "rear_bump": "rear bumper is pressed"}
        events |= {"stalled": "wheels have stalled", "emergency_stop": "emergency stop is pressed"}
        for name, words in events.items():
            if getattr(now, name) and not getattr(before, name, False):
                _log.warning("the Pioneer's %s", words)


def governor_of(robot: Pioneer) -> SpeedLimiter:
    return robot._governor


def _velocity_packets(speed: float, turn_rate: float) -> bytes:
    # Towards zero, so that rounding never passes a limit.
    millimetres, degrees = (int(round(value, 6)) for value in (1e3 * speed, math.degrees(turn_rate)))
    return command_packet(Command.VEL, millimetres) + command_packet(Command.RVEL, degrees)
