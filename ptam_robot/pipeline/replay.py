"""Play a recording through `Slam` into a run's folder."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.errors import InputError
from ptam_robot.estimate import Estimate, State
from ptam_robot.pipeline.config import RunConfig
from ptam_robot.pipeline.feed import Feed
from ptam_robot.pipeline.run_folder import RunFolder
from ptam_robot.slam import Slam, snapshot_of
from ptam_robot.sources.recording import Recording


def replay(
    recording: Recording,
    config: RunConfig,
    out: Path,
    *,
    stop: threading.Event,
    warn: Callable[[str], None],
    on_frame: Callable[[int, Estimate, str | None], None],
    truth: Array | None = None,
) -> dict[str, Any]:
    """Returns the summary. However the run ends, all that it has so far is saved.

    `on_frame` gets the number of frames passed, the estimate and the scale's source. `truth` is only drawn.
    """
    options, tally = config.options, _Tally()
    feed = Feed(recording, options.max_frames, options.realtime, stop, warn)
    slam = Slam(recording.rig, options.mode, settings=config.settings, realtime=options.realtime)
    with slam, RunFolder(out, config.text()) as folder:
        began_s = time.process_time()
        try:
            for frame in feed:
                try:
                    estimate = slam.track(frame.image, frame.timestamp)
                except InputError as error:
                    raise InputError(f"{frame.file}: {error}") from None
                folder.add(estimate)
                tally.add(estimate)
                on_frame(feed.done, estimate, slam.scale_source)
        finally:
            try:
                slam.close()
            finally:
                segments, world = slam.segments(), snapshot_of(slam)
                cpu_s = time.process_time() - began_s - feed.decoding_s
                folder.save_results(segments, world, recording.rig, recording.path.resolve().name, truth)
                summary = {
                    "mode": options.mode,
                    **tally.summary(cpu_s),
                    "poses": len(segments[0].timestamps) if segments else 0,
                    "segments": len(segments),
                    "dropped": feed.dropped,
                    "skipped": feed.skipped,
                    "keyframes": len(world.keyframes),
                    "points": len(world.cloud()),
                    "loops": 0,
                    "scale_source": world.scale_source,
                    "complete": feed.done == feed.total,
                    "peak_rss_mb": _peak_rss_mb(),
                }
                folder.save_summary(summary)
    return summary


class _Tally:
    def __init__(self) -> None:
        self._states: Counter[State] = Counter()
        self._reasons: Counter[str] = Counter()
        self._track_ms: list[float] = []

    def add(self, estimate: Estimate) -> None:
        self._states[estimate.state] += 1
        self._track_ms.append(estimate.track_ms)
        if estimate.reason:
            self._reasons[estimate.reason] += 1

    def summary(self, cpu_s: float) -> dict[str, Any]:
        frames = len(self._track_ms)
        median, p99 = np.percentile(self._track_ms or [0.0], [50, 99])
        return {
            "frames": frames,
            "tracked": self._states[State.TRACKING],
            "coasted": self._states[State.COASTING],
            "lost": self._states[State.LOST],
            "reasons": dict(self._reasons.most_common()),
            "track_ms_median": round(float(median), 3),
            "track_ms_p99": round(float(p99), 3),
            "cpu_ms_per_frame": round(1e3 * cpu_s / max(frames, 1), 3),
        }


def _peak_rss_mb() -> float | None:
    if sys.platform == "win32":
        return None
    import resource

    # Linux's getrusage also counts the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return round(int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024, 1)
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024), 1)
