"""The tracking loop that the commands share. It passes frames through a `System` and writes the run's folder."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ptam_robot.estimate import Estimate
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.io.pipeline.feed import InputFrame, track_frame
from ptam_robot.io.pipeline.run_folder import Results, RunFolder
from ptam_robot.io.pipeline.statistics import RunStatistics
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.storage import StoredMap, refined_lens
from ptam_robot.rig import Imu, Rig
from ptam_robot.sensors.clock import ClockLog
from ptam_robot.system.system import System

Watcher = Callable[[System, InputFrame, Estimate], None]
"""A callback that sees every frame after it has been tracked, such as a viewer or a progress display."""


class FrameCounts(Protocol):
    """The counters that a source of frames keeps. They include the frames that never reached the tracker."""

    done: int  # all frames so far, whether passed on, dropped or skipped
    dropped: int  # frames overtaken by a newer one in real time
    skipped: int  # frames left out as bad
    decoding_s: float  # the CPU time spent on decoding
    complete: bool  # whether the source was read to its end
    clocks: ClockLog  # what the source has noticed of its streams' clocks


class Outcome(NamedTuple):
    """How a run has ended."""

    summary: dict[str, Any]
    is_saved: bool  # false if it tracked nothing, and so left an earlier run in its folder as it was


class Session(NamedTuple):
    """Everything that a run needs except its frames."""

    name: str  # the title of the overview picture
    rig: Rig
    config: RunConfig
    map: StoredMap | None  # a saved map to continue or to localise in
    out: Path
    truth: Array | None = None  # (N, 3) true positions, which are only drawn
    unused_imu: Imu | None = None  # an IMU that the estimator does not see, but that the refined rig keeps

    def track(self, frames: Iterable[InputFrame], counts: FrameCounts, watchers: Sequence[Watcher]) -> Outcome:
        """Track the frames, and write the run's folder. `frames` must iterate as a generator.

        However the run ends, the source of the frames is closed first, and then the results so far are saved.
        """
        options = self.config.options
        statistics = RunStatistics()
        system = System(
            self.rig,
            options.mode,
            settings=self.config.settings,
            realtime=options.realtime,
            map=self.map,
            localize_only=options.localize_only,
            sensors=options.sensors,
        )
        with system, RunFolder(self.out, self.config.text(), system) as folder:
            began_s = time.process_time()
            source = iter(frames)
            try:
                with closing(source):  # type: ignore[type-var]  # It is a generator.
                    for frame in source:
                        system.findings.extend(counts.clocks.findings.all)
                        for estimate in track_frame(system, frame):
                            statistics.add(estimate, frame.captured_s)
                            for watcher in watchers:
                                watcher(system, frame, estimate)
                            folder.add(estimate)
            finally:
                system.findings.extend(counts.clocks.findings.all)
                try:
                    system.close()
                finally:
                    summary = self._save(system, folder, statistics, counts, began_s)
        return Outcome(summary, folder.is_taken_over)

    def _save(
        self, system: System, folder: RunFolder, statistics: RunStatistics, counts: FrameCounts, began_s: float
    ) -> dict[str, Any]:
        """Write the final results and the summary, and return it. `began_s` is the process's CPU time at the outset."""
        segments = system.segments()
        world = system.snapshot()
        cpu_s = time.process_time() - began_s - counts.decoding_s - system.keeper.cpu_s
        cloud = system.points()
        summary = {
            "mode": self.config.options.mode,
            "sensors": self.config.options.sensors,
            **statistics.summary(cpu_s),
            "poses": len(segments[0].timestamps) if segments else 0,
            "segments": len(segments),
            "dropped": counts.dropped,
            "skipped": counts.skipped + system.timeline.skipped,
            "keyframes": len(world.keyframes),
            "points": len(cloud),
            "loops": world.loops,
            "scale_source": system.scale_source,
            "scale_sigma": system.scale_sigma,
            "warnings": [asdict(finding) for finding in system.findings.all],
            "refined_camera": refined_lens(system.refined_rig(), self.rig),
            "complete": counts.complete,
        }
        if folder.is_taken_over:
            folder.save_results(Results(self.name, segments, cloud, self.truth, self.unused_imu), summary)
        return summary
