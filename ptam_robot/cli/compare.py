"""`ptam-robot compare`."""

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
from ptam_robot.cli.signals import stopping_on_signals
from ptam_robot.cli.simulate import record
from ptam_robot.experiments.comparison.executors import run_locally, run_on_dask
from ptam_robot.experiments.comparison.jobs import Job, is_done, jobs_of, recording_of, store
from ptam_robot.experiments.comparison.plan import Plan, make_plan
from ptam_robot.experiments.comparison.results import csv_text, score_all
from ptam_robot.experiments.comparison.verdict import (
    PARALLEL_NOTE,
    Standings,
    columns_in,
    shown,
    standings_of,
    troubles,
    verdict,
)
from ptam_robot.io.pipeline.config import parse_sensors, parse_topics
from ptam_robot.io.pipeline.run_folder import check_folder
from ptam_robot.support.files import replacing

_MARK = ".comparison"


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
    from ptam_robot.experiments.comparison.report import write_report  # matplotlib is slow to import

    flags: dict[str, object] = {"sensors": sensors, "rig": rig, "fps": fps, "max_frames": max_frames}
    flags |= {"height": height, "pitch": pitch, "topics": parse_topics(topics)}
    checked = make_plan(sources or [], plan, modes, flags)
    check_folder(out, ("results.csv", "report.html", "figures"), overwrite or (out / _MARK).exists())
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARK).touch()
    _render_scenes(checked, out)
    every = jobs_of(checked, out)
    pending = [job for job in every if overwrite or not is_done(job, out)]
    if len(pending) < len(every):
        note(f"Resuming: {len(every) - len(pending)} of {len(every)} runs are done already.")
    if pending:
        _run(pending, out, jobs or max((os.cpu_count() or 1) // 2, 1), scheduler)
    trials = score_all(checked, every, out)
    with replacing(out / "results.csv") as stream:
        stream.write(csv_text(trials).encode(errors="replace"))
    standings = standings_of(trials)
    write_report(out, trials, standings)
    _show(standings)
    print(f"Saved {out / 'results.csv'} and {out / 'report.html'}")
    if not any(entry.run for trial in trials for entry in trial.entries):
        fail("every run failed; the reasons are above")
        raise typer.Exit(1)


def _render_scenes(plan: Plan, out: Path) -> None:
    options = [config.options for config in plan.variants.values()]
    sensors = parse_sensors([name for own in options for name in own.sensors or ()])
    frames = max((own.max_frames or 0 for own in options), default=0) if all(own.max_frames for own in options) else 0
    wanted = f"{','.join(sensors)} {frames}"
    for source in (source for source in plan.sources if source.path is None):
        for seed in plan.seeds:
            mark = (folder := recording_of(source, seed, out)) / ".rendered"
            if not mark.exists() or mark.read_text() != wanted:
                mark.unlink(missing_ok=True)
                record(source.name, folder, seed, sensors, frames or None, overwrite=True)
                mark.write_text(wanted)


def _run(pending: list[Job], out: Path, at_once: int, scheduler: str | None) -> None:
    stop, parallel = threading.Event(), scheduler is not None or min(at_once, len(pending)) > 1
    if scheduler is None:
        prepare_kernels()  # once, and not in every process
    outcomes = run_on_dask(pending, scheduler, stop) if scheduler else run_locally(pending, at_once, stop)
    with stopping_on_signals(stop) as signals, progress_bar() as bar, closing(outcomes):
        task = bar.add_task("running", total=len(pending))
        for job, outcome in outcomes:
            store(job, outcome, parallel, out)
            bar.advance(task)
            note(f"{job.sequence}, {job.variant}, seed {job.seed}: {'failed' if outcome.error else 'done'}")
    if signals:
        note("Interrupted. The same command, without --overwrite, goes on from here.")
        raise typer.Exit(128 + signals[0])


def _show(standings: Standings) -> None:
    columns, table = [column for column in columns_in(standings) if column.brief], Table(box=box.SIMPLE_HEAD)
    for heading in ("Recording", "Variant"):
        table.add_column(heading, overflow="fold")
    for column in columns:
        table.add_column(column.heading, justify="right", max_width=9, overflow="fold")
    for sequence, rows in standings.items():
        for row in rows:
            table.add_row(Text(sequence), Text(row["variant"]), *(shown(row, column.key) for column in columns))
    console = Console()
    Console(width=max(console.width, 100) if console.is_terminal else 200).print(table)
    whole, each = verdict(standings)
    parallel = [PARALLEL_NOTE] * any(row["parallel"] for rows in standings.values() for row in rows)
    print(
        *parallel, *troubles(standings), *(f"{name}: {sentence}" for name, sentence in each.items()), *whole, sep="\n"
    )
