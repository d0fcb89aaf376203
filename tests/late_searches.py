"""A search thread whose results come a fixed number of frames late, so that a replay behaves as real time does."""

from concurrent.futures import Future

from ptam_robot.support.search_thread import SearchThread


def delay_searches(monkeypatch, frames):
    class Late(SearchThread):
        def __init__(self, realtime):
            super().__init__(realtime=True)
            self._executor, self.frame, self.waiting = self, 0, []

        def submit(self, job):
            self.waiting.append((self.frame + frames, job, Future()))
            return self.waiting[-1][2]

        def next_frame(self):
            self.frame += 1
            while self.waiting and self.waiting[0][0] <= self.frame:
                _, job, future = self.waiting.pop(0)
                future.set_result(job())
            super().next_frame()

        def shutdown(self, cancel_futures):
            for *_, future in self.waiting:
                future.cancel()

    for module in ("ptam_robot.keyframe.frontend", "filter_frontend.frontend"):
        monkeypatch.setattr(f"{module}.SearchThread", Late)
