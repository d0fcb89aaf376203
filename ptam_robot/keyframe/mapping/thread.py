"""The mapping thread, and when its results reach the tracker."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot

MAX_PENDING_KEYFRAMES = 2


class MappingThread:
    """Runs jobs in order. A job's exception is raised in the thread that next asks for the map.

    In replay, a result joins a fixed number of frames after its job was given, however long the job
    takes, so that a run repeats exactly. In real time the tracker takes whatever is there.
    """

    def __init__(self, shared: Map, realtime: bool) -> None:
        self._shared, self._realtime = shared, realtime
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="mapper")
        self._jobs: deque[tuple[int, Future[Snapshot]]] = deque()
        self._joined = shared.snapshot()
        self._frame = self._submitted = self._started = 0
        self.waited_s = 0.0

    @property
    def backlog(self) -> int:
        """Jobs whose results have not joined."""
        return len(self._jobs)

    def has_work_waiting(self) -> bool:
        """Whether the running job should cut its optional work short. Never in replay, which must repeat."""
        return self._realtime and self._submitted > self._started

    def submit(self, job: Callable[[], Snapshot], join_frames: int) -> None:
        def run() -> Snapshot:
            self._started += 1
            return job()

        self._submitted += 1
        self._jobs.append((self._frame + join_frames, self._executor.submit(run)))

    def next_frame(self) -> Snapshot:
        """The map to track the next frame against."""
        self._frame += 1
        began = time.perf_counter()
        while self._jobs and (self._jobs[0][1].done() if self._realtime else self._jobs[0][0] <= self._frame):
            self._joined = self._jobs.popleft()[1].result()
        self.waited_s = time.perf_counter() - began
        return self._shared.snapshot() if self._realtime else self._joined

    def close(self, last_job: Callable[[], Snapshot] | None) -> Snapshot:
        """Stop the thread: after all its jobs and a `last_job`, or without one, after the job that is running."""
        try:
            if last_job:
                self.submit(last_job, 0)
                while self._jobs:
                    self._joined = self._jobs.popleft()[1].result()
            return self._joined
        finally:
            self._executor.shutdown(cancel_futures=True)
            self._jobs.clear()
