"""Which speed the robot may have. Every reason to stand still is here."""

import math
import threading

from ptam_robot.live.pioneer.protocol import Status
from ptam_robot.support.errors import InputError

COMMAND_LIFE_S = 0.5
_STILL = (0.0, 0.0)


class SpeedLimiter:
    def __init__(self, max_speed: float, max_turn_rate: float) -> None:
        if not (0 < max_speed <= 2 and 0 < max_turn_rate <= 2 * math.pi):
            raise InputError(
                f"the speed limits are {max_speed} m/s and {max_turn_rate:.3g} rad/s; give up to 2 and 6.28"
            )
        self.limits = (max_speed, max_turn_rate)
        self._lock = threading.Lock()
        self._wish, self._wished_s = _STILL, -math.inf
        self._refused: tuple[float, float] | None = None  # what ran into something
        self._tracked_s: float | None = None

    def wish(self, speed: float, turn_rate: float, now: float) -> None:
        if not (math.isfinite(speed) and math.isfinite(turn_rate)):
            self.halt()
            raise InputError(f"the velocity is {speed}, {turn_rate}; give finite m/s and rad/s")
        with self._lock:
            speed, turn_rate = (
                min(max(v, -limit), limit) for v, limit in zip((speed, turn_rate), self.limits, strict=True)
            )
            if refused := self._refused:  # pressing on changes nothing: it takes a pause, a stop, or backing off
                backing = speed * refused[0] < 0 if refused[0] else speed != 0 or turn_rate * refused[1] < 0
                if backing or (speed, turn_rate) == _STILL or now - self._wished_s > COMMAND_LIFE_S:
                    self._refused = None
            self._wish, self._wished_s = (speed, turn_rate), now

    def halt(self) -> None:
        with self._lock:
            self._wish = _STILL

    def tracked(self, now: float | None) -> None:
        """From the first call, the robot moves only while these keep coming. None ends that."""
        self._tracked_s = now

    def allowed(self, status: Status | None, now: float) -> tuple[float, float]:
        """`status` is the robot's latest, or None if that is stale."""
        with self._lock:
            tracked_s, speed = self._tracked_s, self._wish[0]
            if status is None or now - min(self._wished_s, now if tracked_s is None else tracked_s) > COMMAND_LIFE_S:
                self._wish = _STILL
            elif self._wish != _STILL and not self._refused:
                touching = (status.front_bump and speed >= 0) or (status.rear_bump and speed <= 0)
                if touching or status.stalled or status.emergency_stop:
                    self._refused = self._wish
            return _STILL if self._refused else self._wish
