"""Gives each of a bag's depth images to the frame that is nearest in time, while the bag is read once."""

from collections import deque
from collections.abc import Iterable, Iterator

from ptam_robot.io.recordings.footage import LazyFrame, pair_depth
from ptam_robot.sensors.depth_camera import MAX_DEPTH_LAG_S

# Depth is often recorded late, since it takes a while to compute. Up to this many frames wait for theirs, and twice as
# many depth images wait for their frames. The bound limits the memory used when one of the two stops.
_MAX_WAITING_FRAMES = 30


class DepthQueue:
    """Holds the depth images that have been read, each as a frame's `left`. `time_offset_s` is as in `Depth`."""

    def __init__(self, time_offset_s: float) -> None:
        self._time_offset_s = time_offset_s
        self._depths: deque[LazyFrame] = deque(maxlen=2 * _MAX_WAITING_FRAMES)

    def add(self, depth: LazyFrame) -> None:
        self._depths.append(depth)

    def joined(self, frames: Iterable[LazyFrame]) -> Iterator[LazyFrame]:
        """Yield the frames with their depth, which is to be added while they are being read."""
        waiting: deque[LazyFrame] = deque()
        previous: list[float] = []
        for frame in frames:
            waiting.append(frame)
            # The pairing is settled once both a later frame and a later depth image are known.
            while len(waiting) > _MAX_WAITING_FRAMES or (len(waiting) > 1 and self._has_passed(waiting[0])):
                yield self._pop(waiting, previous)
        while waiting:
            yield self._pop(waiting, previous)

    def _has_passed(self, frame: LazyFrame) -> bool:
        return bool(self._depths) and self._depths[-1].timestamp - self._time_offset_s >= frame.timestamp

    def _pop(self, waiting: deque[LazyFrame], previous: list[float]) -> LazyFrame:
        """Take the oldest frame, and give it its depth. `previous` holds the last frame's time, and is updated."""
        frame = waiting.popleft()
        times = [frame.timestamp, *previous, *(later.timestamp for later in waiting)]
        previous[:] = [frame.timestamp]
        stamps = [depth.timestamp - self._time_offset_s for depth in self._depths]
        if (index := pair_depth(times, stamps).get(0)) is not None:
            depth = self._depths[index]
            frame = frame._replace(depth=depth.left, depth_timestamp=depth.timestamp)
        # What is too old for every frame that still waits is of no more use.
        oldest = min(times) - MAX_DEPTH_LAG_S + self._time_offset_s
        while len(self._depths) > 1 and self._depths[0].timestamp < oldest:
            self._depths.popleft()
        return frame
