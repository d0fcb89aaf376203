"""Talks to a Pioneer robot from a thread: it collects the odometry and, if asked, drives the motors."""

import atexit
import math
import threading
import time
from collections import deque
from contextlib import suppress

from ptam_robot.live.pioneer.link import Link
from ptam_robot.live.pioneer.protocol import BAUD_RATES, MM_PER_COUNT, Command, command_packet, parse_status
from ptam_robot.live.pioneer.reports import HOW_TO_RESUME, Reporter
from ptam_robot.live.pioneer.speed_limiter import MotorCommand, SpeedLimiter
from ptam_robot.live.pioneer.status_clock import StatusClock
from ptam_robot.live.pioneer.wheels import WheelPose
from ptam_robot.support.errors import InputError

# A status comes every 100 ms, so the link counts as broken after ten are missed.
_MAX_SILENCE_S = 1.0
# While driving, the velocity is sent this often, and at once when a status changes it.
_DRIVING_PERIOD_S = 0.05
# While only listening, a pulse this often is enough for the robot's watchdog of 2 s.
_LISTENING_PERIOD_S = 0.5
# This pause between attempts to reconnect keeps a missing port from using a whole core.
_RECONNECT_PAUSE_S = 0.2
# Known models count about a millimetre, so a unit as large as this is a mistake.
_MAX_MM_PER_COUNT = 100
# Odometry that nobody collects is kept for ten minutes, at ten samples a second.
_MAX_PENDING_SAMPLES = 6000


class PioneerDriver:
    """Keeps a link to the robot open, and connects again whenever it breaks. Takes the arguments of `Pioneer`.

    This is the internal interface, and `Pioneer` is its public face. The `speed_limiter` decides how the robot moves.
    The link's thread waits for nothing but the line: it takes no lock of the user's, and never logs or prints.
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
        self.battery_v: float | None = None
        self._reporter = Reporter(drive)
        self._wheels = WheelPose()
        self._stamp = -math.inf
        self._closing = threading.Event()
        self._has_status = threading.Event()
        self._samples: deque[tuple[float, float, float, float]] = deque(maxlen=_MAX_PENDING_SAMPLES)
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="pioneer", daemon=True)
        self._thread.start()
        atexit.register(self.close)
        self._has_status.wait(_MAX_SILENCE_S)  # Before the first status, the limiter would drop every request.

    @property
    def description(self) -> str:
        """The robot's model and its battery, in words."""
        battery = f", with its battery at {self.battery_v:.1f} V" if self.battery_v else ""
        return f"a {self._link.subclass} on {self._port}{battery}"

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
        samples, now = [], time.monotonic()
        while self._samples and self._samples[0][0] <= now:  # A stamp may be a little ahead while the clock settles.
            samples.append(self._samples.popleft())
        return samples

    def close(self) -> None:
        """Stop the robot, turn its motors off, and close the link. A second call does nothing."""
        self._closing.set()
        self._thread.join()
        self._reporter.close()
        atexit.unregister(self.close)

    def _run(self) -> None:
        try:
            is_first = True
            while self._serve_link(is_first) and self._reconnect():
                is_first = False
                resume = f"; it may have been reset, so to drive on, {HOW_TO_RESUME}" if self._drive else ""
                self._reporter.warn(f"the Pioneer on {self._port} is back{resume}")
        except Exception as error:
            self._failure = error
        finally:
            self._closing.set()

    def _serve_link(self, is_first: bool) -> bool:
        """Exchange packets until the link breaks or the driver closes, and return whether the link broke.

        However this ends, the robot is told to stop and the link is closed.
        """
        link = self._link
        self._wheels.forget_counters()
        try:
            if self._drive:  # On a later link, the motors wait for a fresh request.
                link.send(_packets(MotorCommand(enable=is_first)))
            self._exchange(link)
        except OSError:
            pass
        finally:
            if self._drive:
                with suppress(OSError):
                    link.send(_packets(MotorCommand()))
            self.speed_limiter.disconnected()
            link.close()
        return not self._closing.is_set()

    def _exchange(self, link: Link) -> None:
        """Obey each status and keep its odometry, until the robot falls silent or the driver closes."""
        clock = StatusClock[tuple[float, float, float]]()
        status, sent = None, MotorCommand()
        heard_s = due_s = time.monotonic()
        while not self._closing.is_set() and time.monotonic() - heard_s < _MAX_SILENCE_S:
            received = link.receive(min(max(due_s - time.monotonic(), 0), _DRIVING_PERIOD_S))
            now, poses = time.monotonic(), []
            for arrival, payload in received:
                if new_status := parse_status(payload):
                    self.speed_limiter.observe(new_status, now)
                    self._reporter.compare(status, new_status)
                    poses.append((arrival, self._wheels.advance(new_status, self._mm_per_count)))
                    status, heard_s, self.battery_v = new_status, now, new_status.battery_v or None
                    self._has_status.set()
            command = self._command(now)
            if now >= due_s or (self._drive and command != sent):
                # After its watchdog has stopped it, the robot resumes its last speed at any packet. So a bare pulse is
                # never sent while driving.
                link.send(_packets(command) if self._drive else command_packet(Command.PULSE))
                sent, due_s = command, now + (_DRIVING_PERIOD_S if self._drive else _LISTENING_PERIOD_S)
            for stamp, pose in clock.stamp(poses):
                if stamp > self._stamp:
                    self._stamp = stamp
                    self._samples.append((stamp, *pose))

    def _command(self, now: float) -> MotorCommand:
        failed_enables = self.speed_limiter.failed_enables
        command = self.speed_limiter.command(now)
        if self.speed_limiter.failed_enables > failed_enables:
            self._reporter.warn(f"the Pioneer's motors stay off; release its emergency stop, then {HOW_TO_RESUME}")
        return command

    def _reconnect(self) -> bool:
        """Try to connect until the robot answers or the driver closes, and return whether it answered."""
        self._reporter.warn(f"the Pioneer on {self._port} fell silent; check its cable. Trying again until it answers")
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


def _packets(command: MotorCommand) -> bytes:
    """Return the packets of a command. The velocity comes first, so that motors never start with an older one."""
    speed, turn_rate = command.velocity
    # The values are truncated towards zero, so that rounding never exceeds a limit.
    millimetres, degrees = (int(round(value, 6)) for value in (1e3 * speed, math.degrees(turn_rate)))
    return (
        command_packet(Command.VEL, millimetres)
        + command_packet(Command.RVEL, degrees)
        + command_packet(Command.ESTOP) * command.brake
        + command_packet(Command.ENABLE, 1) * command.enable
    )
