"""Accumulates the Pioneer's wrapping counters into one continuous pose."""

import math

from ptam_robot.live.pioneer.protocol import HEADING_COUNTS, POSITION_COUNTS, Status, wrapped


class WheelPose:
    """The robot's pose by its wheels. It starts at zero, wherever the counters stand."""

    def __init__(self) -> None:
        self._last: Status | None = None
        self._x = self._y = self._yaw = 0.0

    def forget_counters(self) -> None:
        """Forget the counters, which a new connection may have reset. The pose goes on from where it was."""
        self._last = None

    def advance(self, status: Status, mm_per_count: float) -> tuple[float, float, float]:
        """Add the motion since the last status, and return x and y in metres and the yaw in radians."""
        last = self._last or status
        self._last = status
        dx, dy = (
            wrapped(now - before, POSITION_COUNTS) * mm_per_count / 1e3
            for now, before in ((status.x, last.x), (status.y, last.y))
        )
        turn = self._yaw - last.heading * math.tau / HEADING_COUNTS  # the angle from the controller's axes to ours
        self._x += math.cos(turn) * dx - math.sin(turn) * dy
        self._y += math.sin(turn) * dx + math.cos(turn) * dy
        self._yaw += wrapped(status.heading - last.heading, HEADING_COUNTS) * math.tau / HEADING_COUNTS
        return self._x, self._y, math.remainder(self._yaw, math.tau)
