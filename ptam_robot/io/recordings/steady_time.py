"""Put a recording's frames and samples on one steady time. Unlike a live stream, a recording can be read ahead."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import TypeVar

from ptam_robot.sensors.clock import MAX_PAUSE_S, MAX_PERIODS, Clock, ClockLog

Item = TypeVar("Item")

# A leap is believed once this many stamps agree on it. Fewer are outliers.
_AGREEING_STAMPS = 5
# The streams of a recording end at about the same time. So a leap ahead was a step of one clock if its stream outlasts
# the others by the leap's length, to within this share. They may also just end a few seconds apart, so it must be long.
_OVERSHOOT_SHARE = 0.25
_MIN_STEP_S = 5.0


def steadied(
    stream: Iterable[tuple[float, Item]], clock: Clock[Item], is_step: Callable[[Clock[Item]], bool]
) -> Iterator[tuple[float, Item]]:
    """Yield the items of (stamp, item) pairs with their steady times, and leave out those whose stamps fit nowhere.

    `is_step` says whether the leap ahead that the clock holds was a step, and no pause.
    """

    def follow() -> list[tuple[float, Item]]:
        has_stepped = clock.leap_s < 0 or is_step(clock)
        return clock.follow(clock.closing_offset_s() if has_stepped else clock.offset_s)

    for (stamp, item), following in with_following(stream):
        if len(following) == 2 and _is_outlier(clock.newest, stamp, following[0][0], following[1][0]):
            clock.drop(stamp, item)
            continue
        yield from clock.take(stamp, item, is_vouched_for=math.isnan(clock.stamp))
        if len(clock.held) >= _AGREEING_STAMPS:
            yield from follow()
    # A lone stamp at the end may follow a short pause.
    if len(clock.held) > 1:
        yield from follow()
    elif clock.held and 0 < clock.leap_s <= MAX_PAUSE_S:
        yield from clock.follow(clock.offset_s)
    clock.drop_held()


def _is_outlier(before: float, stamp: float, after: float, last: float) -> bool:
    """Return whether a stamp is one that a `Clock` would wrongly believe. `before` is NaN at the first."""
    if math.isnan(before) and min(after, last) - stamp > max(MAX_PAUSE_S, MAX_PERIODS * abs(last - after)):
        return True  # Many drivers stamp their first message with zero.
    return not after <= before and after < last < stamp  # It is ahead of those after it, however slightly.


def with_following(items: Iterable[Item]) -> Iterator[tuple[Item, list[Item]]]:
    """Yield each item with the two after it, or with fewer near the end."""
    window: deque[Item | None] = deque([None] * 3, maxlen=3)
    for item in chain(items, [None, None]):
        window.append(item)
        if window[0] is not None:
            yield window[0], [later for later in (window[1], window[2]) if later is not None]


def outlasts(leap_s: float, overshoot_s: float) -> bool:
    """Return whether a stream that ends `overshoot_s` after the others does so because of this leap ahead."""
    return leap_s > _MIN_STEP_S and abs(overshoot_s - leap_s) < _OVERSHOOT_SHARE * leap_s


def steady_span(stamps: Iterable[float]) -> tuple[float, float]:
    """Return the first and the last steady time of these stamps, as if every leap ahead were a pause."""
    times = [time for time, _ in steadied(((s, 0) for s in stamps), Clock("", ClockLog()), lambda _: False)]
    return (times[0], times[-1]) if times else (0.0, 0.0)
