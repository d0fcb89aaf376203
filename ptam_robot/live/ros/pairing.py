"""Joins each image with its right image and its depth as they arrive, without letting either hold the camera up."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.io.recordings.listing import MAX_STEREO_GAP_S
from ptam_robot.io.recordings.ros.messages import Message
from ptam_robot.sensors.depth_camera import MAX_DEPTH_LAG_S

_log = logging.getLogger("ptam_robot")

# An image waits at most this long. That covers a driver's registration and compression of the depth.
_MAX_WAIT_S = 0.1
# After this many waits in vain, no image waits for that stream until it delivers in time again.
_MAX_MISSES = 3
# A stream whose stamps suit none of this many images in a row has another clock, and the user is told.
_MAX_UNPAIRED_FRAMES = 100
# A stream's last messages and stamps are kept for a second or so, since it may be ahead of the camera or behind it.
_KEPT_MESSAGES = 30
# A depth image belongs to the image within half a period. A little more keeps jitter from losing one that lies midway.
_PERIOD_SHARE = 0.55
# The depth's next stamp may come this much sooner than its rate suggests.
_JITTER_S = 0.005


class Stamped(NamedTuple):
    """A message of the right camera or the depth camera."""

    timestamp: float  # on its own clock
    message: Message


class Partner:
    """A stream that goes with the images. Depth has its own rate and a time offset, and a right camera has neither."""

    def __init__(self, topic: str, is_depth: bool, time_offset_s: float = 0.0) -> None:
        self._topic = topic
        self._is_depth = is_depth
        self._offset_s = time_offset_s
        self._unused: deque[Stamped] = deque(maxlen=_KEPT_MESSAGES)
        self._times: deque[float] = deque(maxlen=_KEPT_MESSAGES)  # on the camera's clock
        self._max_gap_s = MAX_DEPTH_LAG_S if is_depth else MAX_STEREO_GAP_S
        self._misses = self._unpaired = 0
        self._warned = False

    def add(self, stamped: Stamped, overdue_until: float) -> None:
        """Keep a message. The images that are stamped up to `overdue_until` arrived too long ago to wait for it."""
        self._unused.append(stamped)
        self._times.append(stamped.timestamp - self._offset_s)
        if self._times[-1] > overdue_until + self._max_gap_s:
            self._misses = 0

    def is_awaited(self, timestamp: float, period_s: float) -> bool:
        """Return whether a message is due that suits this image better than any so far."""
        if self._misses >= _MAX_MISSES:
            return False
        nearest, gap_s = self._nearest(timestamp, period_s)
        if (nearest and gap_s < MAX_STEREO_GAP_S) or (self._times and self._times[-1] >= timestamp):
            return False
        if not self._is_depth or len(self._times) < 2:
            return True
        return self._times[-1] + _period(self._times) - _JITTER_S < timestamp + gap_s

    def take(self, timestamp: float, period_s: float) -> Stamped | None:
        """Remove and return the image's message, if there is one."""
        nearest, _ = self._nearest(timestamp, period_s)
        if nearest is None:
            self._misses += self.is_awaited(timestamp, period_s)
        self._unpaired = 0 if nearest else self._unpaired + 1
        while nearest and self._unused.popleft() is not nearest:
            pass
        if (self._misses >= _MAX_MISSES or self._unpaired >= _MAX_UNPAIRED_FRAMES) and not self._warned:
            self._warned = True
            remedy = "depth.time_offset_s in the rig" if self._is_depth else "that the two cameras stamp alike"
            _log.warning(
                "%s has stopped, lags or has another clock, so the camera goes on alone; check its driver, and %s",
                self._topic,
                remedy,
            )
        return nearest

    def _nearest(self, timestamp: float, period_s: float) -> tuple[Stamped | None, float]:
        """Return the image's nearest message and the gap to it, or None and the largest gap that would do."""
        nearest, gap_s = None, min(self._max_gap_s, _PERIOD_SHARE * period_s)
        for stamped in self._unused:
            if (own_gap_s := abs(stamped.timestamp - self._offset_s - timestamp)) < gap_s:
                nearest, gap_s = stamped, own_gap_s
        return nearest, gap_s


class Pairing:
    """Passes each frame to `deliver` with the messages of its `partners` by role, in order and from a thread."""

    def __init__(
        self, partners: Mapping[str, Partner], deliver: Callable[[InputFrame, dict[str, Stamped]], None]
    ) -> None:
        self._partners = partners
        self._deliver = deliver
        self._change = threading.Condition()
        self._waiting: deque[tuple[float, InputFrame]] = deque(maxlen=_KEPT_MESSAGES)  # with the time of arrival
        self._arrivals: deque[tuple[float, float]] = deque(maxlen=_KEPT_MESSAGES)  # that time, and the timestamp
        self._closed = False
        self._thread = threading.Thread(target=self._work, name="pairing", daemon=True)
        self._thread.start()

    def add_frame(self, frame: InputFrame) -> None:
        with self._change:
            self._waiting.append((time.monotonic(), frame))
            self._arrivals.append((time.monotonic(), frame.timestamp))
            self._change.notify()

    def add_message(self, role: str, stamped: Stamped) -> None:
        with self._change:
            overdue = (stamp for arrived_s, stamp in self._arrivals if arrived_s < time.monotonic() - _MAX_WAIT_S)
            self._partners[role].add(stamped, max(overdue, default=-math.inf))
            self._change.notify()

    def close(self) -> None:
        """Stop, after which nothing is delivered."""
        with self._change:
            self._closed = True
            self._change.notify()
        self._thread.join()

    def _work(self) -> None:
        while ready := self._next():
            self._deliver(*ready)
            with self._change:
                # Only the newest frame is tracked, so the next must not follow before the tracker can take this one.
                if self._waiting and (arrived_s := ready[0].captured_s) is not None:
                    pause_s = min(self._waiting[0][0] - arrived_s, _MAX_WAIT_S) / 2
                    self._change.wait_for(lambda: self._closed, pause_s)

    def _next(self) -> tuple[InputFrame, dict[str, Stamped]] | None:
        """Wait until the oldest frame has its messages or has waited long enough. Return None once closed."""
        with self._change:
            self._change.wait_for(lambda: self._waiting or self._closed)
            if self._closed:
                return None
            arrived_s, frame = self._waiting.popleft()
            when = frame.timestamp, _period([timestamp for _, timestamp in self._arrivals])
            self._change.wait_for(
                lambda: self._closed or not any(partner.is_awaited(*when) for partner in self._partners.values()),
                arrived_s + _MAX_WAIT_S - time.monotonic(),
            )
            taken = {role: partner.take(*when) for role, partner in self._partners.items()}
        return frame, {role: stamped for role, stamped in taken.items() if stamped}


def _period(times: Sequence[float]) -> float:
    """Return the usual step of these times, which is infinite until there are two."""
    return median([later - earlier for earlier, later in pairwise(times) if later > earlier] or [math.inf])
