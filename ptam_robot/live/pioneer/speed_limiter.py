"""Decides which velocity the robot may have. Every reason to stand still is in this file."""

import math
import threading

from ptam_robot.live.pioneer.protocol import Status
from ptam_robot.support.errors import InputError

# The robot stops once the last request, tracked frame or status packet is older than this. Its own watchdog cannot
# do that, because the driver's packets keep it fed even when the rest of the program hangs.
COMMAND_TIMEOUT_S = 0.5
# A limit above these is taken for a mistake, such as a wrong unit.
_MAX_SPEED_LIMIT_M_S = 2
_MAX_TURN_RATE_LIMIT_RAD_S = 2 * math.pi
_STILL = (0.0, 0.0)


class SpeedLimiter:
    """Turns requested velocities into allowed ones. Any thread may call it.

    A velocity is a speed in m/s and a turn rate in rad/s, and times are on the clock of `time.monotonic`.
    """

    def __init__(self, max_speed: float, max_turn_rate: float) -> None:
        if not (0 < max_speed <= _MAX_SPEED_LIMIT_M_S and 0 < max_turn_rate <= _MAX_TURN_RATE_LIMIT_RAD_S):
            raise InputError(
                f"the speed limits are {max_speed} m/s and {max_turn_rate:.3g} rad/s; give up to 2 and 6.28"
            )
        self.limits = (max_speed, max_turn_rate)
        self._lock = threading.Lock()
        self._requested, self._requested_s = _STILL, -math.inf
        self._blocked: tuple[float, float] | None = None  # the velocity that ran into something
        self._heartbeat_s: float | None = None

    def request(self, speed: float, turn_rate: float, now: float) -> None:
        """Ask for a velocity, which is clipped to the limits and lapses after `COMMAND_TIMEOUT_S`."""
        if not (math.isfinite(speed) and math.isfinite(turn_rate)):
            self.halt()
            raise InputError(f"the velocity is {speed}, {turn_rate}; give finite m/s and rad/s")
        with self._lock:
            speed, turn_rate = (
                min(max(v, -limit), limit) for v, limit in zip((speed, turn_rate), self.limits, strict=True)
            )
            # After a contact, pressing on changes nothing. Only backing off, a stop or a pause lifts the block.
            if blocked := self._blocked:
                backing_off = speed * blocked[0] < 0 if blocked[0] else speed != 0 or turn_rate * blocked[1] < 0
                if backing_off or (speed, turn_rate) == _STILL or now - self._requested_s > COMMAND_TIMEOUT_S:
                    self._blocked = None
            self._requested, self._requested_s = (speed, turn_rate), now

    def halt(self) -> None:
        """Drop the current request, so that the robot stands still until the next one."""
        with self._lock:
            self._requested = _STILL

    def set_tracker_heartbeat(self, now: float | None) -> None:
        """Note that the tracker is alive. From the first call, the robot moves only while these calls keep coming.

        None lifts that condition.
        """
        self._heartbeat_s = now

    def allowed_velocity(self, status: Status | None, now: float) -> tuple[float, float]:
        """Return the velocity to send to the robot. `status` is its latest status, or None if that is stale."""
        with self._lock:
            heartbeat_s = self._heartbeat_s
            speed = self._requested[0]
            oldest_s = min(self._requested_s, now if heartbeat_s is None else heartbeat_s)
            if status is None or now - oldest_s > COMMAND_TIMEOUT_S:
                self._requested = _STILL
            elif self._requested != _STILL and not self._blocked:
                touching = (status.front_bump and speed >= 0) or (status.rear_bump and speed <= 0)
                if touching or status.stalled or status.emergency_stop:
                    self._blocked = self._requested
            return _STILL if self._blocked else self._requested
