"""`ptam-robot eval`, which scores a trajectory against a reference."""

import json
import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.estimate import Trajectory
from ptam_robot.evaluation.finished_run import FinishedRun
from ptam_robot.evaluation.reference import find_reference
from ptam_robot.io.recordings.recording import timestamps_of
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.support.errors import InputError

# A trajectory cannot be aligned with fewer poses than this.
_MIN_REFERENCE_POSES = 3


def evaluate(
    reference: Annotated[Path, Argument(help="The true poses, or a recording that has them.")],
    trajectory: Annotated[Path, Argument(help="A trajectory in TUM's, EuRoC's or KITTI's form, or a run's folder.")],
    unscaled: Annotated[bool, Option("--unscaled", help="It is not in metres. A run's folder says so itself.")] = False,
    as_json: Annotated[bool, Option("--json", help="Print one line of JSON.")] = False,
) -> None:
    """Score one trajectory against a reference."""
    truth = find_reference(reference) if reference.is_dir() else read_trajectory(reference)
    if truth is None or len(truth.timestamps) < _MIN_REFERENCE_POSES:
        raise InputError(f"{reference}: it has no reference poses; give a file of them, in TUM's form")
    if trajectory.is_dir():
        run = FinishedRun.read(trajectory)
    else:
        times = timestamps_of(reference) if reference.is_dir() else truth.timestamps
        run = FinishedRun(read_trajectory(trajectory, times), True)
    run = run._replace(metric=run.metric and not unscaled)
    figures = run.errors(truth)
    if math.isnan(figures["ate_sim3"]):
        raise InputError(
            f"{trajectory}: under three of its poses ({_time_span(run.trajectory)}) are within 5 ms of the reference's "
            f"({_time_span(truth)}); give both on one clock"
        )
    results = {name: value if math.isfinite(value) else None for name, value in figures.items()} | run.run_statistics()
    if as_json:
        print(json.dumps(results))
        return
    for name, value in results.items():
        if value is not None and (run.metric or name != "ate_se3"):
            print(f"{name:<18}{value:.4g}" if isinstance(value, float) else f"{name:<18}{json.dumps(value)}")


def _time_span(trajectory: Trajectory) -> str:
    """Return the times that a trajectory covers, in words for an error message."""
    times = trajectory.timestamps
    return f"{times[0]:.3f} to {times[-1]:.3f} s" if len(times) else "it has none"
