"""`ptam-robot compare`, which runs several variants on the same recordings and reports on them."""

import os
import threading
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text
from typer import Argument, Option

from ptam_robot.cli.console import fail, note, prepare_kernels, progress_bar
from ptam_robot.cli.options import Fps, Height, MaxFrames, Pitch, RigFile, Sensors, Topics
from ptam_robot.cli.scenes import record_scene
from ptam_robot.cli.signals import exit_code, stopping_on_signals
from ptam_robot.comparison.executors import run_locally, run_on_dask
from ptam_robot.comparison.jobs import Job, is_done, list_jobs, recording_path, store
from ptam_robot.comparison.plan import Plan, make_plan
from ptam_robot.comparison.results import csv_text, score_all, warning_notes
from ptam_robot.comparison.verdict import (
    PARALLEL_NOTE,
    MedianRows,
    columns_in,
    failure_notes,
    format_cell,
    median_rows,
    verdict,
)
from ptam_robot.io.pipeline.config import parse_sensors, parse_topics
from ptam_robot.io.pipeline.run_folder import claiming_folder
from ptam_robot.support.files import write_whole

# This file marks a folder as a comparison's, which may be resumed without --overwrite.
_MARKER_FILE = ".comparison"
# A run has a tracking thread and a mapping thread.
_CORES_PER_JOB = 2


def compare(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the runs and the report.")],
    sources: Annotated[list[Path] | None, Argument(metavar="SOURCE...", help="Recordings, as for run.")] = None,
    modes: Annotated[str | None, Option(metavar="LIST", help="Separated by commas. [default: keyframe,filter]")] = None,
    plan: Annotated[Path | None, Option(metavar="FILE", help="Named variants, seeds and other systems.")] = None,
    sensors: Sensors = None,
    rig: RigFile = None,
    height: Height = None,
    pitch: Pitch = None,
    topics: Topics = None,
    fps: Fps = None,
    max_frames: MaxFrames = None,
    jobs: Annotated[int | None, Option(min=1, metavar="N", help="Runs at once. [default: one for two cores]")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Run everything again, instead of resuming.")] = False,
) -> None:
    """Run several modes on the same recordings, and report how they compare."""
    flags: dict[str, object] = {"sensors": sensors, "rig": rig, "fps": fps, "max_frames": max_frames}
    flags |= {"height": height, "pitch": pitch, "topics": parse_topics(topics)}
    checked_plan = make_plan(sources or [], plan, modes, flags)
    with claiming_folder(out, ("results.csv", "report.html", "figures"), overwrite or (out / _MARKER_FILE).exists()):
        _compare(checked_plan, out, jobs, scheduler, overwrite)


def _compare(checked_plan: Plan, out: Path, jobs: int | None, scheduler: str | None, overwrite: bool) -> None:
    from ptam_robot.comparison.report import write_report  # matplotlib is slow to import.

    (out / _MARKER_FILE).touch()
    _render_scenes(checked_plan, out)
    all_jobs = list_jobs(checked_plan, out)
    pending = [job for job in all_jobs if overwrite or not is_done(job, out)]
    if len(pending) < len(all_jobs):
        note(f"Resuming: {len(all_jobs) - len(pending)} of {len(all_jobs)} runs are done already.")
    if pending:
        _run_jobs(pending, out, jobs or max((os.cpu_count() or 1) // _CORES_PER_JOB, 1), scheduler)
    trials = score_all(checked_plan, all_jobs, out)
    write_whole(out / "results.csv", csv_text(trials).encode(errors="replace"))
    medians = median_rows(trials)
    write_report(out, trials, medians)
    _print_table(medians)
    _print_conclusions(medians, warning_notes(trials))
    print(f"Saved {out / 'results.csv'} and {out / 'report.html'}")
    if not any(entry.run for trial in trials for entry in trial.entries):
        fail("every run failed; the reasons are above")
        raise typer.Exit(1)


def _render_scenes(plan: Plan, out: Path) -> None:
    """Render each simulated scene for each seed, with the sensors and frames that any variant needs, unless done."""
    variants = [config.options for config in plan.variants.values()]
    sensors = parse_sensors([name for options in variants for name in options.sensors or ()])
    limits = [options.max_frames or 0 for options in variants]
    frames = max(limits, default=0) if all(limits) else 0  # Zero stands for the whole scene.
    wanted = f"{','.join(sensors)} {frames}"
    for source in (source for source in plan.sources if source.path is None):
        for seed in plan.seeds:
            folder = recording_path(source, seed, out)
            marker = folder / ".rendered"
            if not marker.exists() or marker.read_text() != wanted:
                marker.unlink(missing_ok=True)
                record_scene(source.name, folder, seed, sensors, frames or None, overwrite=True)
                marker.write_text(wanted)


def _run_jobs(pending: list[Job], out: Path, at_once: int, scheduler: str | None) -> None:
    """Run the jobs here or on a Dask cluster, and store each as it ends. Raises `typer.Exit` if interrupted."""
    stop = threading.Event()
    parallel = scheduler is not None or min(at_once, len(pending)) > 1
    if scheduler is None:
        prepare_kernels()  # This fills the cache, so that the jobs' processes do not each compile.
    outcomes = run_on_dask(pending, scheduler, stop) if scheduler else run_locally(pending, at_once, stop)
    with stopping_on_signals(stop) as signals, progress_bar() as bar, closing(outcomes):
        task = bar.add_task("running", total=len(pending))
        for job, outcome in outcomes:
            store(job, outcome, parallel, out)
            bar.advance(task)
            note(f"{job.sequence}, {job.variant}, seed {job.seed}: {'failed' if outcome.error else 'done'}")
    if signals:
        note("Interrupted. The same command, without --overwrite, goes on from here.")
        raise typer.Exit(exit_code(signals))


def _print_table(medians: MedianRows) -> None:
    """Print the main columns of the report's table, with a row for each recording and variant."""
    columns = [column for column in columns_in(medians) if column.in_terminal]
    table = Table(box=box.SIMPLE_HEAD)
    for heading in ("Recording", "Variant"):
        table.add_column(heading, overflow="fold")
    for column in columns:
        table.add_column(column.heading, justify="right", max_width=9, overflow="fold")
    for sequence, rows in medians.items():
        for row in rows:
            table.add_row(Text(sequence), Text(row["variant"]), *(format_cell(row, column.key) for column in columns))
    console = Console()
    Console(width=max(console.width, 100) if console.is_terminal else 200).print(table)


def _print_conclusions(medians: MedianRows, warnings: list[str]) -> None:
    """Print the table's footnote, failures and warnings, then a sentence on each recording, and those on the whole."""
    overall, by_recording = verdict(medians)
    timed_in_parallel = any(row["parallel"] for rows in medians.values() for row in rows)
    footnotes = [PARALLEL_NOTE] if timed_in_parallel else []
    sentences = [f"{name}: {sentence}" for name, sentence in by_recording.items()]
    print(*footnotes, *failure_notes(medians), *warnings, *sentences, *overall, sep="\n")
