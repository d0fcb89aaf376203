"""Where keyframe mode's CPU goes, with frames at the camera's rate."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

from ptam_robot.io.pipeline.feed import Feed, track_frame
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.system.system import System
from scripts.tables import Table

STAGES = {  # a stage's time leaves out that of the stages inside it
    "Tracker: pyramid": ["vision.pyramid.PyramidBuilder.build"],
    "Tracker: project and choose": ["measure.matching.localiser.predict", "measure.matching.localiser.choose"],
    "Tracker: match patches": ["measure.matching.localiser.find"],
    "Tracker: solve the pose": ["measure.matching.localiser.solve_pose"],
    "Tracker: the start": ["keyframe.tracking.map_initializer.MapInitializer.add_frame"],
    "Tracker: the rest": ["system.system.System.track"],
    "Mapper: new points": ["keyframe.mapping.mapper.find_new_points"],
    "Mapper: local adjustment": ["mapping.refinement.refiner.Refiner.adjust_locally"],
    "Mapper: the floor and the checks": ["mapping.refinement.refiner.Refiner.check_keyframe"],
    "Mapper: loops": ["keyframe.mapping.mapper.Mapper._close_loop"],
    "Mapper: the whole map and the rig": ["mapping.refinement.refiner.Refiner.adjust_globally"],
    "Mapper: the rest": ["keyframe.mapping.mapper.Mapper.add_keyframe", "keyframe.mapping.mapper.Mapper.initialize"],
}


def stages(sources: list[Path]) -> Table:
    columns = [_measure(source) for source in sources]
    return Table(
        ["Mean ms a frame", *(s.name for s in sources)],
        [[name, *(f"{c[name]:.2f}" for c in columns)] for name in STAGES],
    )


def _measure(source: Path) -> dict[str, float]:
    spent_s, inner_s = Counter(), Counter()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            thread = threading.current_thread()
            if stage.startswith("Tracker") != (thread is threading.main_thread()):
                return function(*arguments, **options)
            began, before = time.thread_time(), inner_s[thread]
            result = function(*arguments, **options)
            own_s = time.thread_time() - began - (inner_s[thread] - before)
            spent_s[stage] += own_s
            inner_s[thread] += own_s
            return result

        return wrapper

    recording = open_recording(source)
    recording = replace(recording, rig=replace(recording.rig, stereo=None)).with_depth(None)
    with ExitStack() as stack:
        for stage, name in ((stage, f"ptam_robot.{name}") for stage, names in STAGES.items() for name in names):
            stack.enter_context(patch(name, timed(stage, resolve_name(name))))
        with System(recording.rig, realtime=True) as system:
            frames = sum(
                bool(track_frame(system, frame)) for frame in Feed(recording, None, True, threading.Event(), print)
            )
    return {stage: 1e3 * spent_s[stage] / frames for stage in STAGES}
