"""Each recording played in other ways, as a guard against tuning to a few clips."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from ptam_robot import Mount, Slam
from ptam_robot.evaluation.metrics import Score, score
from ptam_robot.io.recordings.recording import open_recording
from ptam_robot.io.timeline import nearest_times
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.map.tables import rows
from scripts.benchmarks.runs import recordings
from scripts.tables import Table

WAYS = {  # the share of frames left out at the start, the step, and the error of pitch in degrees
    "As recorded": (0, 1, 0),
    "From 10 %": (0.1, 1, 0),
    "From 30 %": (0.3, 1, 0),
    "Backwards": (0, -1, 0),
    "Every second frame": (0, 2, 0),
    "Pitch +1°": (0, 1, 1),
    "Pitch -1°": (0, 1, -1),
}


def played(source: Path, skipped: float, step: int, pitch_deg: float) -> Score | None:
    """Scored on the reference's poses at the frames played. None if there is no mount to be wrong."""
    recording, sign = open_recording(source), np.sign(step)
    rig, lazy_frames = replace(recording.rig, stereo=None, depth=None), list(recording.footage.lazy_frames())
    if rig.mount:
        rig = replace(rig, mount=Mount(rig.mount.position, np.add(rig.mount.rpy_deg, [0, pitch_deg, 0])))
    elif pitch_deg:
        return None
    lazy_frames = lazy_frames[int(skipped * len(lazy_frames)) :][::step]
    with Slam(rig) as slam:
        for shot in lazy_frames:
            slam.track(shot.left.read(), sign * shot.timestamp)
    reference, path = read_trajectory(source / "reference.txt"), slam.trajectory()
    near = nearest_times(np.array([shot.timestamp for shot in lazy_frames]), reference.timestamps)[1] <= 0.005
    return score(rows(reference, near), path._replace(timestamps=sign * path.timestamps))


def robustness(data: Path) -> Table:
    sources = recordings(data)
    with ProcessPoolExecutor() as pool:
        jobs = {(source, way): pool.submit(played, source, *WAYS[way]) for source, way in product(sources, WAYS)}
        return Table(
            ["ate_sim3, m", *WAYS],
            [[source.name, *(_cell(jobs[source, way].result()) for way in WAYS)] for source in sources],
        )


def _cell(result: Score | None) -> str:
    if result is None:
        return ""
    return f"{result.ate_sim3:.2g}" + (f", covers {result.coverage:.2f}" if result.coverage < 0.995 else "")
