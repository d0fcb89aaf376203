"""Decides what the motors are told. Every reason to stand still is in this file."""

import math
from collections import deque
from typing import NamedTuple

from ptam_robot.live.pioneer.protocol import Status
from ptam_robot.support.errors import InputError

# The robot stops once the last request, tracked frame or status packet is older than this. Its own watchdog cannot
# do that, because the driver's packets keep it fed even when the rest of the program hangs.
COMMAND_TIMEOUT_S = 0.5
# Motors that are still off this long after the first ENABLE are kept off by something at the robot.
_ENABLE_TIMEOUT_S = 1.0
# A limit above these is taken for a mistake, such as a wrong unit.
_MAX_SPEED_LIMIT_M_S = 2
_MAX_TURN_RATE_LIMIT_RAD_S = 2 * math.pi
# Requests are taken up twenty times a second, so only the newest can matter if there are more than this.
_MAX_PENDING_REQUESTS = 1000

Velocity = tuple[float, float]
"""A speed in m/s and a turn rate in rad/s."""
_STILL = (0.0, 0.0)


class MotorCommand(NamedTuple):
    """What to send to the robot."""

    velocity: Velocity = _STILL
    brake: bool = False  # whether to stop at once, since a velocity of zero only ramps down
    enable: bool = False  # whether to turn the motors on


class SpeedLimiter:
    """Turns requested velocities into motor commands. Times are on the clock of `time.monotonic`.

    Any thread may call `request`, `halt` and `set_tracker_heartbeat`, and only the link's thread calls the rest. They
    share no lock, so that no caller can hold up a stop.

    After an incident the robot is held, and requests that merely go on change nothing. A stop or a pause lifts that.
    """

    def __init__(self, max_speed: float, max_turn_rate: float) -> None:
        if not (0 < max_speed <= _MAX_SPEED_LIMIT_M_S and 0 < max_turn_rate <= _MAX_TURN_RATE_LIMIT_RAD_S):
            raise InputError(
                f"the speed limits are {max_speed} m/s and {max_turn_rate:.3g} rad/s; give up to 2 and 6.28"
            )
        self.limits = (max_speed, max_turn_rate)
        self.failed_enables = 0
        """How often the motors have stayed off when they were told to come on."""
        self._pending: deque[tuple[Velocity, float]] = deque(maxlen=_MAX_PENDING_REQUESTS)
        self._halted = False
        self._heartbeat_s: float | None = None
        self._requested, self._requested_s = _STILL, -math.inf
        self._status: Status | None = None
        self._heard_s = -math.inf
        self._held = self._braking = self._lapsed = False
        self._collided: Velocity | None = None  # If it has run into something, backing off lifts the hold too.
        self._enabling_s = math.inf  # when the motors were told to come on, for as long as they have not

    def request(self, speed: float, turn_rate: float, now: float) -> None:
        """Ask for a velocity, which is clipped to the limits and lapses after `COMMAND_TIMEOUT_S`."""
        if not (math.isfinite(speed) and math.isfinite(turn_rate)):
            self.halt()
            raise InputError(f"the velocity is {speed}, {turn_rate}; give finite m/s and rad/s")
        speed, turn_rate = (
            float(min(max(v, -limit), limit)) for v, limit in zip((speed, turn_rate), self.limits, strict=True)
        )
        self._pending.append(((speed, turn_rate), now))
        self._halted = False

    def halt(self) -> None:
        """Stand still until the next request. Unlike a request to stop, this lifts no hold."""
        self._halted = True

    def set_tracker_heartbeat(self, now: float | None) -> None:
        """Note that the tracker is alive. From the first call, the robot moves only while these calls keep coming.

        None lifts that condition.
        """
        self._heartbeat_s = now

    def disconnected(self) -> None:
        """Note that the link has broken, as it does when the robot is reset."""
        self._status, self._enabling_s = None, math.inf

    def observe(self, status: Status, now: float) -> None:
        """Take a status. Every one counts, since a bumper may be pressed in only one of several that come together."""
        self._take_requests()
        before, self._status, self._heard_s = self._status, status, now
        if before is None or before.emergency_stop or (before.motors_on and not status.motors_on):
            self._hold()
        if status.motors_on:
            self._enabling_s = math.inf
        self._check_status(status)
        has_contact = status.front_bump or status.rear_bump or status.stalled
        self._braking = has_contact or (self._braking and bool(status.left_mm_s or status.right_mm_s))

    def command(self, now: float) -> MotorCommand:
        """Return what to send now."""
        halted, heartbeat_s = self._halted, self._heartbeat_s
        self._take_requests()
        if self._status is None:
            return MotorCommand()
        self._check_status(self._status)
        if now - self._enabling_s > _ENABLE_TIMEOUT_S:
            # Older robots do not report their emergency stop. Going on would drive off as it is released.
            self._hold()
            self._enabling_s, self.failed_enables = math.inf, self.failed_enables + 1
        oldest_s = min(self._requested_s, self._heard_s, now if heartbeat_s is None else heartbeat_s)
        if now - oldest_s > COMMAND_TIMEOUT_S:
            self._lapsed = True
        if halted or self._held or self._lapsed or self._requested == _STILL:
            return MotorCommand(brake=self._braking)
        if not self._status.motors_on:
            self._enabling_s = min(self._enabling_s, now)
        self._braking = False
        return MotorCommand(self._requested, enable=not self._status.motors_on)

    def _take_requests(self) -> None:
        while self._pending:
            velocity, requested_s = self._pending.popleft()
            # A stop lifts the hold for the request after it. So does a pause, if the incident was over by its end.
            is_fresh = self._requested == _STILL or requested_s - self._requested_s > COMMAND_TIMEOUT_S
            if is_fresh or (self._collided and _backs_off(velocity, self._collided)):
                self._held, self._collided = False, None
            self._requested, self._requested_s, self._lapsed = velocity, requested_s, False

    def _check_status(self, status: Status) -> None:
        """Hold the robot if the present request is one that this status forbids."""
        # A stall that is still reported while the motors are off must not keep them off for ever.
        speed, stalled = self._requested[0], status.stalled and status.motors_on
        if status.emergency_stop:
            self._hold()
        elif not self._held and (stalled or (status.front_bump and speed >= 0) or (status.rear_bump and speed <= 0)):
            self._held, self._collided, self._braking = True, self._requested, True

    def _hold(self) -> None:
        self._held, self._collided = True, None


def _backs_off(velocity: Velocity, collided: Velocity) -> bool:
    speed, turn_rate = velocity
    return speed * collided[0] < 0 if collided[0] else speed != 0 or turn_rate * collided[1] < 0
