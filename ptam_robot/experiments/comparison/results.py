"""The comparison's rows: every run scored, alone and on the frames that all of them share."""

import csv
import io
import math
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.experiments.comparison.jobs import Job, record_of, recording_of
from ptam_robot.experiments.comparison.plan import External, Plan
from ptam_robot.experiments.evaluation.finished_run import FinishedRun
from ptam_robot.experiments.evaluation.metrics import pair_up, score
from ptam_robot.experiments.evaluation.reference import find_reference
from ptam_robot.io.recordings.recording import timestamps_of
from ptam_robot.io.text import read_rows
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.map.tables import rows
from ptam_robot.support.errors import InputError

COLUMNS = (
    *("sequence", "mode", "variant", "seed", "run", "status", "error", "metric", "coverage", "losses"),
    *("ate_se3", "ate_sim3", "scale", "scale_error_pct", "rot_deg", "rpe_m", "rpe_deg", "drift_pct", "nees", "path_m"),
    *("shared_coverage", "shared_ate_se3", "shared_ate_sim3", "baseline", "apart_se3", "apart_sim3"),
    *("track_ms_median", "track_ms_p99", "cpu_ms_per_frame", "peak_rss_mb", "parallel", "frames", "points", "loops"),
)

Row = dict[str, Any]


class Entry(NamedTuple):
    row: Row
    run: FinishedRun | None  # None if it failed


class Trial(NamedTuple):
    """All variants on one recording with one seed."""

    sequence: str
    entries: list[Entry]
    reference: Trajectory | None
    baseline: str | None  # the variant whose trajectory stands in as the reference


def score_all(plan: Plan, jobs: list[Job], out: Path) -> list[Trial]:
    trials = []
    for source in plan.sources:
        for seed in plan.seeds:
            own, path = (
                [job for job in jobs if (job.sequence, job.seed) == (source.name, seed)],
                recording_of(source, seed, out),
            )
            entries = [_own_entry(job, out) for job in own]
            entries += [
                _external_entry(name, system, source.name, seed, path) for name, system in plan.external.items()
            ]
            trials.append(
                _scored(source.name, entries, path, cut=bool(own) and all(job.config.options.max_frames for job in own))
            )
    return trials


def csv_text(trials: list[Trial]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    writer.writerows([_cell(entry.row.get(name)) for name in COLUMNS] for trial in trials for entry in trial.entries)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    # A spreadsheet would take these for formulas.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _own_entry(job: Job, out: Path) -> Entry:
    record = record_of(job, out)
    assert record is not None
    row = {"sequence": job.sequence, "mode": job.config.options.mode, "variant": job.variant, "seed": job.seed}
    row |= {"run": job.folder.as_posix(), "parallel": record.parallel}
    return _failed(row, record.error) if record.error else _finished(row, FinishedRun.read(out / job.folder))


def _external_entry(name: str, system: External, sequence: str, seed: int, source: Path) -> Entry:
    row = {"sequence": sequence, "mode": "external", "variant": name, "seed": seed}
    file = Path(system.trajectory.replace("{sequence}", sequence).replace("{seed}", str(seed)))
    try:
        trajectory = read_trajectory(file, timestamps_of(source))
    except InputError as error:
        return _failed(row, str(error))
    if len(trajectory.timestamps) == 0:
        return _failed(row, f"{file}: it holds no poses")
    return _finished(row, FinishedRun(trajectory, system.metric))


def _failed(row: Row, error: str) -> Entry:
    return Entry(row | {"status": "failed", "error": error, "coverage": 0.0}, None)


def _finished(row: Row, run: FinishedRun) -> Entry:
    return Entry(row | {"status": "ok"} | run.own_figures(), run)


def _scored(sequence: str, entries: list[Entry], source: Path, cut: bool) -> Trial:
    """With `cut`, the runs ended early by request, and the reference ends with the last of them."""
    runs = [(entry.row, entry.run) for entry in entries if entry.run]
    if not runs:
        return Trial(sequence, entries, None, None)
    try:
        reference = find_reference(source)
    except InputError as error:
        reference = None
        for row, _ in runs:
            row["error"] = f"no reference: {error}"
    if reference is None or len(reference.timestamps) < 3:
        return Trial(sequence, entries, *_disagreements(runs))
    ends = [list(read_rows(run.folder / "frames.csv"))[-1].number(0) for _, run in runs if run.folder]
    if cut and ends and (kept := reference.timestamps <= max(ends) + 0.005).any():
        reference = rows(reference, kept)
    covered = [pair_up(reference, run.trajectory).timestamps for _, run in runs]
    usable = [times for times in covered if len(times) >= 3]
    shared = np.isin(reference.timestamps, reduce(np.intersect1d, usable, reference.timestamps))
    for row, run in runs:
        row |= run.errors(reference)
        if usable and shared.any():
            result = score(rows(reference, shared), run.trajectory)
            row |= {
                "shared_coverage": float(shared.mean()),
                "shared_ate_se3": result.ate_se3,
                "shared_ate_sim3": result.ate_sim3,
            }
    return Trial(sequence, entries, reference, None)


def _disagreements(runs: list[tuple[Row, FinishedRun]]) -> tuple[Trajectory | None, str | None]:
    """Each run against the fullest, one in metres if there is any."""
    name, baseline = max(
        ((row["variant"], run) for row, run in runs),
        key=lambda pair: (pair[1].metric, len(pair[1].trajectory.timestamps)),
    )
    if len(baseline.trajectory.timestamps) < 3:
        return None, None
    frames = max(len(baseline.trajectory.timestamps), *(row.get("frames", 0) for row, _ in runs))
    for row, run in runs:
        row |= {"baseline": name, "coverage": min(len(run.trajectory.timestamps) / row.get("frames", frames), 1.0)}
        if run is not baseline:
            result = score(baseline.trajectory, run.trajectory)
            row |= {"apart_se3": result.ate_se3 if run.metric else math.nan, "apart_sim3": result.ate_sim3}
    return baseline.trajectory, name
