"""Frames from anywhere, through `System` and into a run's folder."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ptam_robot.estimate import Estimate
from ptam_robot.estimation.system import System
from ptam_robot.geometry.camera import lens_values
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.io.pipeline.feed import InputFrame, track_frame
from ptam_robot.io.pipeline.run_folder import RunFolder
from ptam_robot.io.pipeline.statistics import RunStatistics, peak_rss_mb
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.storage import StoredMap
from ptam_robot.rig import Rig

Watcher = Callable[[System, InputFrame, Estimate], None]


class Counts(Protocol):
    """What the frames' source knows about those that never reached the tracker."""

    done: int
    dropped: int
    skipped: int
    decoding_s: float
    complete: bool


class Session(NamedTuple):
    name: str
    rig: Rig
    config: RunConfig
    map: StoredMap | None
    out: Path
    truth: Array | None = None  # only drawn

    def track(self, frames: Iterable[InputFrame], counts: Counts, watchers: Sequence[Watcher]) -> dict[str, Any]:
        """Returns the summary. However the run ends, the frames' source is closed, and then all so far is saved."""
        options, statistics = self.config.options, RunStatistics()
        system = System(
            self.rig,
            options.mode,
            settings=self.config.settings,
            realtime=options.realtime,
            map=self.map,
            localize_only=options.localize_only,
        )
        with system, RunFolder(self.out, self.config.text()) as folder:
            began_s, source = time.process_time(), iter(frames)
            try:
                with closing(source):  # type: ignore[type-var]  # a generator
                    for frame in source:
                        estimate = track_frame(system, frame)
                        statistics.add(estimate, frame.captured_s)
                        for watcher in watchers:
                            watcher(system, frame, estimate)
                        folder.add(estimate)
            finally:
                try:
                    system.close()
                finally:
                    summary = self._save(system, folder, statistics, counts, began_s)
        return summary

    def _save(
        self, system: System, folder: RunFolder, statistics: RunStatistics, counts: Counts, began_s: float
    ) -> dict[str, Any]:
        segments, world = system.segments(), system.snapshot()
        cpu_s, cloud = time.process_time() - began_s - counts.decoding_s, system.points()
        folder.save_results(system, segments, cloud, self.name, self.truth)
        summary = {
            "mode": self.config.options.mode,
            "sensors": self.config.options.sensors,
            **statistics.summary(cpu_s),
            "poses": len(segments[0].timestamps) if segments else 0,
            "segments": len(segments),
            "dropped": counts.dropped,
            "skipped": counts.skipped,
            "keyframes": len(world.keyframes),
            "points": len(cloud),
            "loops": world.loops,
            "scale_source": system.scale_source,
            "refined_camera": world.camera and lens_values(world.camera),
            "complete": counts.complete,
            "peak_rss_mb": peak_rss_mb(),
        }
        folder.save_summary(summary)
        return summary
