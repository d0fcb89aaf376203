"""A run's counts and timings."""

import sys
import time
from array import array
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ptam_robot.estimate import Estimate, State


class RunStatistics:
    """Collects the states and timings of the tracked frames for summary.json."""

    def __init__(self) -> None:
        self._states: Counter[State] = Counter()
        self._reasons: Counter[str] = Counter()
        self._track_ms, self._latency_ms = array("f"), array("f")

    def add(self, estimate: Estimate, captured_s: float | None) -> None:
        """Count one frame. `captured_s` is its time of capture by `time.monotonic`, or None in a replay."""
        if captured_s is not None:
            self._latency_ms.append(1e3 * (time.monotonic() - captured_s))
        self._states[estimate.state] += 1
        self._track_ms.append(estimate.track_ms)
        if estimate.reason:
            self._reasons[estimate.reason] += 1

    def summary(self, cpu_s: float) -> dict[str, Any]:
        """Return the counts and timings under their keys in summary.json. `cpu_s` is the whole run's CPU time."""
        frames = len(self._track_ms)
        median, p99 = np.percentile(self._track_ms or [0.0], [50, 99])
        latency = np.percentile(self._latency_ms, [50, 99]).round(3).tolist() if self._latency_ms else [None, None]
        return {
            "frames": frames,
            "tracked": self._states[State.TRACKING],
            "coasted": self._states[State.COASTING],
            "lost": self._states[State.LOST],
            "reasons": dict(self._reasons.most_common()),
            "track_ms_median": round(float(median), 3),
            "track_ms_p99": round(float(p99), 3),
            "latency_ms_median": latency[0],
            "latency_ms_p99": latency[1],
            "cpu_ms_per_frame": round(1e3 * cpu_s / max(frames, 1), 3),
        }


def peak_rss_mb() -> float | None:
    """Return the peak resident memory of this process, or None on Windows."""
    if sys.platform == "win32":
        return None
    import resource

    # On Linux, /proc is read instead of getrusage, whose peak also counts the process that started this one.
    if (status := Path("/proc/self/status")).exists():
        return round(int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024, 1)
    units_per_mb = 2**20 if sys.platform == "darwin" else 1024  # macOS counts bytes, and the others kilobytes.
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_mb, 1)
