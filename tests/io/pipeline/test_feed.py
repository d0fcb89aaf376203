import pytest

from ptam_robot.io.pipeline import feed
from ptam_robot.io.recordings.recording import open_recording


class Clock:
    now = 100.0

    def monotonic(self):
        return self.now

    thread_time = monotonic

    def is_set(self):
        return False

    def wait(self, seconds):
        self.now += max(seconds, 0) + 1e-9


@pytest.mark.parametrize(("work_s", "taken"), [(0.01, range(10)), (0.12, [0, 2, 4, 7, 9])])
def test_real_time_paces_a_fast_tracker_and_gives_a_slow_one_the_newest_frame(recording, monkeypatch, work_s, taken):
    clock, times = Clock(), []
    monkeypatch.setattr(feed, "time", clock)
    frames = feed.Feed(open_recording(recording), 10, True, clock, print)
    for frame in frames:
        assert 0 <= clock.now - 100 - frame.timestamp + 1e-6 < 0.05
        times.append(frame.timestamp)
        clock.now += work_s
    assert times == pytest.approx([index / 20 for index in taken]) and frames.dropped == 10 - len(times)
