"""Put a camera and its sensors on one steady time as their data arrives, whatever their clocks do.

The other streams show whether a leap ahead is a pause or a step of the clock, since time passes for all or for none.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np

from ptam_robot.sensors.base import Sensor, StaleStampError
from ptam_robot.sensors.clock import MAX_PAUSE_S, SLACK_S, Clock, ClockLog, Item
from ptam_robot.support.errors import InputError

Images = TypeVar("Images")
_Sample = tuple[float, Sequence[float]]  # a stamp and its values

# No date in seconds is this large, and every date in a smaller unit is.
_MAX_STAMP_S = 1e11
# A stream whose first steps are all longer than the first of these may count milliseconds, and one whose steps are
# longer than the second surely counts no seconds.
_DOUBTFUL_STEP_S = 15.0
_IMPOSSIBLE_STEP_S = 1000.0
_GIVE_SECONDS = "give seconds, and not milliseconds, microseconds or nanoseconds"
# Samples that are given ahead of the camera have no frame to be judged by, so this many must agree on a leap.
_AGREEING_SAMPLES = 5


class Timeline(Generic[Images]):
    """Passes each sample to its sensor once its stamp is believed, and returns each frame likewise."""

    def __init__(self, sensors: Mapping[str, Sensor]) -> None:
        self.log = ClockLog()
        self._sensors = sensors
        self._camera: Clock[Images] = Clock("camera", self.log, self._count_skipped)
        self.skipped = 0
        """The number of frames that have been left out for their stamps."""
        self._clocks: dict[str, Clock[_Sample]] = {}
        self._first_stamps: dict[str, list[float]] = {}
        self._arrived_s = math.nan

    def lead_s(self, sensor: str) -> float:
        """Return how much later than the camera a sensor stamps the same moment, because one of them has stepped."""
        return self._camera.offset_s - self._clocks[sensor].offset_s if sensor in self._clocks else 0.0

    def add_sample(self, name: str, stamp: float, values: Sequence[float]) -> None:
        """Take a sample. A stamp that repeats or is in no seconds raises `InputError`."""
        camera, moment = self._camera, stamp - self._sensors[name].offset_s
        if (clock := self._clocks.get(name)) is None:
            clock = self._clocks[name] = Clock(name, self.log)
            clock.offset_s = camera.offset_s if abs(moment - camera.stamp) <= SLACK_S else 0.0
        self._check(name, clock, moment, (stamp, values))
        is_now = abs(moment + clock.offset_s - camera.time) <= SLACK_S
        self._deliver(name, clock.take(moment, (stamp, values), is_now))
        if len(clock.held) > 1 and math.isnan(clock.stamp):
            self._deliver(name, clock.follow(clock.offset_s))
        elif len(clock.held) >= _AGREEING_SAMPLES and not clock.time - camera.time <= SLACK_S:
            self._deliver(name, clock.follow(clock.offset_s if clock.leap_s > 0 else clock.closing_offset_s()))

    def add_frame(self, stamp: float, images: Images, arrived_s: float = math.nan) -> list[tuple[float, Images]]:
        """Take a frame, and return those that can be tracked now, each with its steady time.

        `arrived_s` is when it came by `time.monotonic`, if it came in real time.
        """
        camera = self._camera
        self._check("camera", camera, stamp, images)
        frames = camera.take(stamp, images, math.isnan(camera.stamp) or self._has_paused(stamp, arrived_s))
        if len(camera.held) > 1:
            frames = camera.follow(camera.closing_offset_s() if self._has_stepped() else camera.offset_s)
        if frames:
            self._arrived_s = arrived_s
            for name, clock in self._clocks.items():
                self._settle(name, clock)
        return frames

    def _has_paused(self, stamp: float, arrived_s: float) -> bool:
        """Return whether the wall clock or a sensor shows at once that the time up to this stamp has really passed."""
        leap_s = stamp - self._camera.stamp
        if abs(arrived_s - self._arrived_s - leap_s) <= SLACK_S:
            return True
        alike = (clock for clock in self._clocks.values() if clock.offset_s == self._camera.offset_s)
        return any(abs((c.newest if leap_s <= MAX_PAUSE_S else c.stamp) - stamp) <= SLACK_S for c in alike)

    def _has_stepped(self) -> bool:
        """Return whether the leap that two frames agree on is a step of the camera's clock, and no pause."""
        camera = self._camera
        if camera.leap_s < 0:
            return True
        reached = [clock.time for clock in self._clocks.values()]
        if any(time >= camera.newest + camera.offset_s - SLACK_S for time in reached):
            return False  # A sensor has run through the leap.
        return camera.is_long_leap or any(abs(time - camera.time) <= SLACK_S for time in reached)

    def _settle(self, name: str, clock: Clock[_Sample]) -> None:
        """Give a sensor the offset that puts its newest sample at the frame that has just come, if one does."""
        camera = self._camera
        if len(clock.held) > 1:
            closing_s = clock.closing_offset_s()
            offsets_s = clock.offset_s, camera.offset_s, closing_s
            fitting = (offset for offset in offsets_s if abs(clock.newest + offset - camera.time) <= SLACK_S)
            self._deliver(name, clock.follow(next(fitting, clock.offset_s if clock.leap_s > 0 else closing_s)))
        elif camera.offset_s - clock.offset_s > SLACK_S and abs(clock.stamp - camera.stamp) <= SLACK_S:
            # The two stamp alike, so the camera has come back from an outlier that it had believed.
            clock.offset_s = camera.offset_s

    def _count_skipped(self, _: Images) -> None:
        self.skipped += 1

    def _deliver(self, name: str, samples: list[tuple[float, _Sample]]) -> None:
        for _, (stamp, values) in samples:
            self._sensors[name].add(stamp + self._clocks[name].offset_s, values)

    def _check(self, name: str, clock: Clock[Item], stamp: float, item: Item) -> None:
        """Refuse a stamp that is in no seconds, or that does not advance."""
        if abs(stamp) > _MAX_STAMP_S:
            raise InputError(f"the {name}'s timestamp {stamp:.6g} is no time in seconds; {_GIVE_SECONDS}")
        if math.isnan(stamp) or clock.is_stale(stamp):
            clock.drop(stamp, item)
            raise StaleStampError.of(name, stamp, clock.stamp)
        if len(first := self._first_stamps.setdefault(name, [])) < 3:
            step_s = min(np.diff([*first, stamp])) if len(first) == 2 else 0.0
            if step_s > _IMPOSSIBLE_STEP_S:
                raise InputError(f"the {name}'s timestamps are {step_s:.6g} apart; {_GIVE_SECONDS}")
            if step_s > _DOUBTFUL_STEP_S:
                message = (
                    f"the {name}'s stamps are far apart: they are taken as steps of {step_s:.3g} s; {_GIVE_SECONDS}"
                )
                self.log.findings.report("clock", stamp, message)
            first.append(stamp)
