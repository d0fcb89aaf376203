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
from ptam_robot.pipeline.feed import Feed, Samples
from ptam_robot.pipeline.inputs import Inputs
from ptam_robot.pipeline.run_folder import RunFolder
from ptam_robot.slam import Slam, snapshot_of


def replay(
    inputs: Inputs,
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
    (recording, config, motion, saved), tally = inputs, _Tally()
    options = config.options
    feed = Feed(recording, options.max_frames, options.realtime, stop, warn, options.seed)
    slam = Slam(
        recording.rig,
        options.mode,
        settings=config.settings,
        realtime=options.realtime,
        map=saved,
        localize_only=options.localize_only,
    )
    adders = {"odometry": slam.add_odometry, "gyro": slam.add_gyro}
    samples = [Samples(table, adders[name], ahead=not options.realtime) for name, table in motion.items()]
    with slam, RunFolder(out, config.text()) as folder:
        began_s = time.process_time()
        try:
            for frame in feed:
                for sensor in samples:
                    sensor.deliver(frame.timestamp)
                try:
                    estimate = slam.track(frame.image, frame.timestamp, frame.right)
                except InputError as error:
                    raise InputError(f"{frame.file}: {error}") from None
                folder.add(estimate)
                tally.add(estimate)
                on_frame(feed.done, estimate, _scale_source(slam, estimate))
        finally:
            try:
                slam.close()
            finally:
                segments, world = slam.segments(), snapshot_of(slam)
                cpu_s = time.process_time() - began_s - feed.decoding_s
                folder.save_results(slam, segments, recording.rig, recording.path.resolve().name, truth)
                summary = {
                    "mode": options.mode,
                    "sensors": options.sensors,
                    **tally.summary(cpu_s),
                    "poses": len(segments[0].timestamps) if segments else 0,
                    "segments": len(segments),
                    "dropped": feed.dropped,
                    "skipped": feed.skipped,
                    "keyframes": len(world.keyframes),
                    "points": len(slam.points()),
                    "loops": world.loops,
                    "scale_source": slam.scale_source,
                    "complete": feed.done == feed.total,
                    "peak_rss_mb": _peak_rss_mb(),
                }
                folder.save_summary(summary)
    return summary


def _scale_source(slam: Slam, estimate: Estimate) -> str | None:
    return None if estimate.T_world_camera is None else snapshot_of(slam).scale_sources[estimate.segment]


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
