"""The mapping thread, and when its results reach the tracker."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from ptam_robot.map.shared import Map
from ptam_robot.map.tables import Snapshot

# A mapper that is this many keyframes behind gets no more, so that the map never lags far behind the camera.
MAX_PENDING_KEYFRAMES = 2


class MappingThread:
    """Runs jobs in order. A job's exception is raised in the thread that next asks for the map.

    The jobs commit to `map`. In real time that is the `shared` map, and its readers take whatever is there. In replay
    a result joins the shared map a fixed number of frames after its job was given, however long the job takes, so
    that everything that is read from it repeats exactly.
    """

    def __init__(self, shared: Map, realtime: bool) -> None:
        self._shared = shared
        self._realtime = realtime
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="mapper")
        self._jobs: deque[tuple[int, Future[Snapshot]]] = deque()  # each with the frame at which it is due
        self.map = shared if realtime else Map(shared.snapshot())
        self._frame = self._submitted = self._started = 0
        self.waited_s = 0.0

    @property
    def backlog(self) -> int:
        """The number of jobs whose results have not reached the tracker."""
        return len(self._jobs)

    def has_work_waiting(self) -> bool:
        """Return whether the running job should cut its optional work short. In replay it never should."""
        return self._realtime and self._submitted > self._started

    def submit(self, job: Callable[[], Snapshot], join_frames: int) -> None:
        """Queue a job. In replay its result reaches the tracker `join_frames` frames from now."""

        def run() -> Snapshot:
            self._started += 1
            return job()

        self._submitted += 1
        self._jobs.append((self._frame + join_frames, self._executor.submit(run)))

    def next_frame(self) -> Snapshot:
        """Return the map to track the next frame against, waiting for it in replay."""
        self._frame += 1
        began = time.perf_counter()
        while self._jobs and self._is_due(*self._jobs[0]):
            self._join_oldest()
        self.waited_s = time.perf_counter() - began
        return self._shared.snapshot()

    def join(self) -> Snapshot:
        """Wait for all the jobs, and return the map that the last has left."""
        began = time.perf_counter()
        while self._jobs:
            self._join_oldest()
        self.waited_s += 0.0 if self._realtime else time.perf_counter() - began
        return self._shared.snapshot()

    def close(self, last_job: Callable[[], Snapshot] | None) -> Snapshot:
        """Stop the thread after all its jobs and then a `last_job`. Without one, stop after the job that is running."""
        try:
            if last_job:
                self.submit(last_job, 0)
                self.join()
            return self._shared.snapshot()
        finally:
            self._executor.shutdown(cancel_futures=True)
            self._jobs.clear()

    def _join_oldest(self) -> None:
        result = self._jobs.popleft()[1].result()
        if not self._realtime:
            self._shared.commit(result)

    def _is_due(self, due_frame: int, job: Future[Snapshot]) -> bool:
        return job.done() if self._realtime else due_frame <= self._frame
