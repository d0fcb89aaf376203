"""The messages that tell the user how a run is going, and how it went."""

from pathlib import Path
from typing import Any

from ptam_robot.cli.console import note
from ptam_robot.estimate import Estimate, State

# A damaged recording could otherwise fill the screen with one warning for every frame.
_MAX_FRAME_WARNINGS = 10
# An initialization that takes less time than this needs no explanation.
_QUIET_INITIALIZATION_S = 1.0


class FrameWarnings:
    """Shows the first few warnings about single frames, and then says that the rest are left out."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(self, message: str) -> None:
        self._count += 1
        if self._count <= _MAX_FRAME_WARNINGS:
            note(f"warning: {message}")
        elif self._count == _MAX_FRAME_WARNINGS + 1:
            note("Further warnings about frames are left out.")


class StatusMessages:
    """Reports each loss and recovery, and says once why initialization waits and where the scale comes from."""

    def __init__(self, mounted: bool) -> None:
        self._why_unscaled = "until the floor supplies it" if mounted else "because the rig has no mount"
        self._shown: set[str] = set()
        self._first_timestamp: float | None = None
        self._was_lost = False

    def update(self, estimate: Estimate, scale_source: str | None) -> None:
        """Show whatever is new in this estimate. `scale_source` is that of the estimate's segment."""
        if self._first_timestamp is None:
            self._first_timestamp = estimate.timestamp
        elapsed_s = estimate.timestamp - self._first_timestamp
        is_lost = estimate.state == State.LOST
        if estimate.reason and not is_lost:
            if elapsed_s > _QUIET_INITIALIZATION_S:
                self._show_once(f"Not started yet: {estimate.reason}.")
        elif not is_lost:
            if scale_source:
                self._show_once(f"Tracking in metres, with the scale from {scale_source}.")
            else:
                self._show_once(f"Tracking. The scale is unknown {self._why_unscaled}.")
        if is_lost and not self._was_lost:
            note(f"Lost at {elapsed_s:.1f} s.")
        elif self._was_lost and not is_lost:
            note(f"Tracking again at {elapsed_s:.1f} s, in segment {estimate.segment}.")
        self._was_lost = is_lost

    def _show_once(self, message: str) -> None:
        if message not in self._shown:
            self._shown.add(message)
            note(message)


def format_summary(summary: dict[str, Any], out: Path) -> str:
    """Return the lines that end a run, from the contents of its summary.json."""
    problems = "".join(f", {summary[key]} {key}" for key in ("coasted", "lost", "skipped", "dropped") if summary[key])
    if summary["segments"] > 1:
        problems += f"; {summary['segments'] - 1} more pieces could not be joined, and are in trajectory_segment_*.txt"
    scale = "unknown (not in metres)"
    if summary["scale_source"]:
        scale = f"metres, from {summary['scale_source']}, to within {summary['scale_sigma']:.1%}"
    kinds = ", ".join(dict.fromkeys(warning["kind"] for warning in summary["warnings"]))
    warned = f"Warned  {kinds}; summary.json has the messages\n" if kinds else ""
    latency = f"; 99 % within {summary['latency_ms_p99']:.1f} ms of capture" if summary["latency_ms_p99"] else ""
    return (
        f"Frames  {summary['poses']} of {summary['frames']} have a pose{problems}\n"
        f"Map     {summary['keyframes']} keyframes, {summary['points']} points, {summary['loops']} loops\n"
        f"Scale   {scale}\n"
        f"Time    {summary['track_ms_median']:.1f} ms to track a frame, {summary['cpu_ms_per_frame']:.1f} ms of CPU"
        f"{latency}\n"
        f"{warned}Saved   {out}"
    )
