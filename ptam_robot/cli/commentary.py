"""What `run` tells the user as it goes, and at its end."""

from pathlib import Path
from typing import Any

from ptam_robot.cli.console import note
from ptam_robot.estimate import Estimate, State

_MOST_WARNINGS = 10
_WAITING_S = 1.0  # a start that takes less needs no explanation


class FrameWarnings:
    def __init__(self) -> None:
        self._count = 0

    def __call__(self, message: str) -> None:
        self._count += 1
        if self._count <= _MOST_WARNINGS + 1:
            note(
                f"warning: {message}"
                if self._count <= _MOST_WARNINGS
                else "Further warnings about frames are left out."
            )


class Commentary:
    """Says each thing once, when it becomes true."""

    def __init__(self, mounted: bool) -> None:
        self._remedy = "until the floor supplies it" if mounted else "because the rig has no mount"
        self._said: set[str] = set()
        self._first_timestamp: float | None = None
        self._state = State.INITIALIZING

    def follow(self, estimate: Estimate, scale_source: str | None) -> None:
        if self._first_timestamp is None:
            self._first_timestamp = estimate.timestamp
        elapsed_s = estimate.timestamp - self._first_timestamp
        if estimate.state == State.INITIALIZING:
            if elapsed_s > _WAITING_S:
                self._once(f"Not started yet: {estimate.reason}.")
        elif estimate.state == State.LOST:
            pass
        elif scale_source:
            self._once(f"Tracking in metres, with the scale from {scale_source}.")
        else:
            self._once(f"Tracking. The scale is unknown {self._remedy}.")
        if estimate.state == State.LOST != self._state:
            note(f"Lost at {elapsed_s:.1f} s.")
        elif estimate.state != State.LOST == self._state:
            note(f"Tracking again at {elapsed_s:.1f} s, in segment {estimate.segment}.")
        self._state = estimate.state

    def _once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            note(message)


def described(summary: dict[str, Any], out: Path) -> str:
    troubles = "".join(f", {summary[key]} {key}" for key in ("coasted", "lost", "skipped", "dropped") if summary[key])
    if summary["segments"] > 1:
        troubles += f"; {summary['segments'] - 1} more pieces could not be joined, and are in trajectory_segment_*.txt"
    scale = f"metres, from {summary['scale_source']}" if summary["scale_source"] else "unknown (not in metres)"
    late = f"; 99 % within {summary['latency_ms_p99']:.1f} ms of capture" if summary["latency_ms_p99"] else ""
    return (
        f"Frames  {summary['poses']} of {summary['frames']} have a pose{troubles}\n"
        f"Map     {summary['keyframes']} keyframes, {summary['points']} points, {summary['loops']} loops\n"
        f"Scale   {scale}\n"
        f"Time    {summary['track_ms_median']:.1f} ms to track a frame, {summary['cpu_ms_per_frame']:.1f} ms of CPU"
        f"{late}\n"
        f"Saved   {out}"
    )
