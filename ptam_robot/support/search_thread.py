"""The thread that searches for a place or a first motion, so that in real time no frame waits for that."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


class SearchThread:
    """Runs at most one job for each owner. A job's exception is raised at a later frame, or by `close`.

    An owner asks for its result in every frame. A job that goes unasked for one frame is given up, because by the next
    time that the camera is lost, it would be about another place. In replay a job runs at once in the caller's thread,
    so that a run repeats exactly.
    """

    def __init__(self, realtime: bool) -> None:
        self.realtime = realtime
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="search")
        self._jobs: dict[object, Future[Any]] = {}
        self._given_up: list[Future[Any]] = []
        self._asked: set[object] = set()
        self._answered: set[object] = set()

    @property
    def awaits_first_result(self) -> bool:
        """Whether an owner has asked in this frame, and has had no result since it began to ask."""
        return not self._asked <= self._answered

    def next_frame(self) -> None:
        """Give up the jobs that the last frame has not asked for."""
        self._given_up += [self._jobs.pop(owner) for owner in self._jobs.keys() - self._asked]
        self._answered &= self._asked
        self._asked = set()
        while self._given_up and self._given_up[0].done():
            self._given_up.pop(0).result()

    def poll(self, owner: object, job: Callable[[], Result]) -> Result | None:
        """Return None while the owner's last job runs. Otherwise start this one, and return the last one's result."""
        if not self.realtime:
            return job()
        self._asked.add(owner)
        last = self._jobs.get(owner)
        if last and not last.done():
            return None
        self._jobs[owner] = self._executor.submit(job)
        if last is None:
            return None
        self._answered.add(owner)
        result: Result = last.result()
        return result

    def close(self) -> None:
        """Stop the thread after the job that is running."""
        self._executor.shutdown(cancel_futures=True)
        jobs, self._jobs, self._given_up = [*self._given_up, *self._jobs.values()], {}, []
        for job in jobs:
            if not job.cancelled():
                job.result()
