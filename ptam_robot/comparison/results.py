"""The rows of results.csv. Every run is scored on its own frames, and on those that all the variants share."""

import csv
import io
import math
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptam_robot.comparison.jobs import Job, read_record, recording_path
from ptam_robot.comparison.plan import External, Plan
from ptam_robot.estimate import Trajectory
from ptam_robot.evaluation.finished_run import FinishedRun
from ptam_robot.evaluation.metrics import MAX_PAIR_GAP_S, MIN_SCORED_POSES, pair_up, score
from ptam_robot.evaluation.reference import find_reference
from ptam_robot.io.recordings.recording import timestamps_of
from ptam_robot.io.text import read_rows
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.map.tables import rows
from ptam_robot.support.errors import InputError

# docs/compare.md defines these columns.
COLUMNS = (
    *("sequence", "mode", "variant", "seed", "run", "status", "error", "metric", "coverage", "losses"),
    *("ate_se3", "ate_sim3", "scale", "scale_error_pct", "rot_deg", "rpe_m", "rpe_deg", "drift_pct", "nees", "path_m"),
    *("shared_coverage", "shared_ate_se3", "shared_ate_sim3", "baseline", "apart_se3", "apart_sim3"),
    *("track_ms_median", "track_ms_p99", "cpu_ms_per_frame", "peak_rss_mb", "parallel", "frames", "points", "loops"),
    "warnings",
)

Row = dict[str, Any]
"""The figures of one run by their columns' names. Those that do not apply are absent."""


class Entry(NamedTuple):
    """One variant's or external system's part in a trial."""

    row: Row
    run: FinishedRun | None  # None if it failed


class Trial(NamedTuple):
    """All variants on one recording with one seed."""

    sequence: str
    entries: list[Entry]
    reference: Trajectory | None  # what the runs were scored against
    baseline: str | None  # the variant whose trajectory stands in as the reference, if the recording has none


def score_all(plan: Plan, jobs: list[Job], out: Path) -> list[Trial]:
    """Score the stored runs of the `jobs`, and the external systems. Return a trial for each source and seed."""
    trials = []
    for source in plan.sources:
        for seed in plan.seeds:
            trial_jobs = [job for job in jobs if (job.sequence, job.seed) == (source.name, seed)]
            path = recording_path(source, seed, out)
            entries = [_job_entry(job, out) for job in trial_jobs]
            entries += [
                _external_entry(name, system, source.name, seed, path) for name, system in plan.external.items()
            ]
            cut = bool(trial_jobs) and all(job.config.options.max_frames for job in trial_jobs)
            trials.append(_score_trial(source.name, entries, path, cut))
    return trials


def warning_notes(trials: list[Trial]) -> list[str]:
    """Return a line for each warning that a variant gave on a recording, from the first seed that gave it."""
    notes: dict[tuple[str, str, str], str] = {}
    for trial in trials:
        for row, run in trial.entries:
            for kind, message in run.warnings() if run else ():
                note = f"{row['variant']} warned on {trial.sequence} [{kind}]: {message}"
                notes.setdefault((trial.sequence, row["variant"], message.partition(":")[0]), note)
    return list(notes.values())


def csv_text(trials: list[Trial]) -> str:
    """Return the contents of results.csv."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    writer.writerows([_cell(entry.row.get(name)) for name in COLUMNS] for trial in trials for entry in trial.entries)
    return text.getvalue()


def _cell(value: object) -> object:
    """Format one value for the CSV file."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else ""
    # A spreadsheet would take text that begins with one of these for a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _job_entry(job: Job, out: Path) -> Entry:
    """Read a job's stored run, and fill in the columns that need no reference."""
    record = read_record(job, out)
    assert record is not None
    row = {"sequence": job.sequence, "mode": job.config.options.mode, "variant": job.variant, "seed": job.seed}
    row |= {"run": job.folder.as_posix(), "parallel": record.parallel}
    return (
        _failed_entry(row, record.error) if record.error else _finished_entry(row, FinishedRun.read(out / job.folder))
    )


def _external_entry(name: str, system: External, sequence: str, seed: int, source: Path) -> Entry:
    """Read another system's trajectory for this recording. A missing or empty file counts as a failed run."""
    row = {"sequence": sequence, "mode": "external", "variant": name, "seed": seed}
    file = Path(system.trajectory.replace("{sequence}", sequence).replace("{seed}", str(seed)))
    try:
        trajectory = read_trajectory(file, timestamps_of(source))
    except InputError as error:
        return _failed_entry(row, str(error))
    if len(trajectory.timestamps) == 0:
        return _failed_entry(row, f"{file}: it holds no poses")
    return _finished_entry(row, FinishedRun(trajectory, system.metric))


def _failed_entry(row: Row, error: str) -> Entry:
    return Entry(row | {"status": "failed", "error": error, "coverage": 0.0}, None)


def _finished_entry(row: Row, run: FinishedRun) -> Entry:
    kinds = " ".join(dict.fromkeys(kind for kind, _ in run.warnings()))
    return Entry(row | {"status": "ok", "warnings": kinds} | run.run_statistics(), run)


def _score_trial(sequence: str, entries: list[Entry], source: Path, cut: bool) -> Trial:
    """Add the errors to the entries' rows, and return them as a trial.

    With `cut`, the runs were asked to end early, so the reference is cut off where the longest of them ends.
    """
    runs = [(entry.row, entry.run) for entry in entries if entry.run]
    if not runs:
        return Trial(sequence, entries, None, None)
    try:
        reference = find_reference(source)
    except InputError as error:
        reference = None
        for row, _ in runs:
            row["error"] = f"no reference: {error}"
    if reference is None or len(reference.timestamps) < MIN_SCORED_POSES:
        return Trial(sequence, entries, *_score_against_baseline(runs))
    ends = [list(read_rows(run.folder / "frames.csv"))[-1].number(0) for _, run in runs if run.folder]
    if cut and ends and (kept := reference.timestamps <= max(ends) + MAX_PAIR_GAP_S).any():
        reference = rows(reference, kept)
    _score_against_reference(runs, reference)
    return Trial(sequence, entries, reference, None)


def _score_against_reference(runs: list[tuple[Row, FinishedRun]], reference: Trajectory) -> None:
    """Add each run's errors to its row, and also its errors on the frames for which every scored run has a pose."""
    covered = [pair_up(reference, run.trajectory).timestamps for _, run in runs]
    usable = [times for times in covered if len(times) >= MIN_SCORED_POSES]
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


def _score_against_baseline(runs: list[tuple[Row, FinishedRun]]) -> tuple[Trajectory | None, str | None]:
    """Add each run's distance from a baseline to its row, and return the baseline's trajectory and name.

    The baseline is the run with the most poses, among those in metres if there are any.
    """
    name, baseline = max(
        ((row["variant"], run) for row, run in runs),
        key=lambda pair: (pair[1].metric, len(pair[1].trajectory.timestamps)),
    )
    if len(baseline.trajectory.timestamps) < MIN_SCORED_POSES:
        return None, None
    frames = max(len(baseline.trajectory.timestamps), *(row.get("frames", 0) for row, _ in runs))
    for row, run in runs:
        row |= {"baseline": name, "coverage": min(len(run.trajectory.timestamps) / row.get("frames", frames), 1.0)}
        if run is not baseline:
            result = score(baseline.trajectory, run.trajectory)
            row |= {"apart_se3": result.ate_se3 if run.metric else math.nan, "apart_sim3": result.ate_sim3}
    return baseline.trajectory, name
