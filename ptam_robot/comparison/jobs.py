"""The single runs of a comparison: listing them, running them, and storing them so that a comparison can resume.

Each has a process of its own, so that its CPU time and memory are measured alone, and a crash ends no other run.
"""

import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from ptam_robot.comparison.plan import Plan, Source, slug
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import write_whole

_RECORD_FILE = "job.json"
# A wait for a job checks this often whether to stop, so that Ctrl-C takes effect promptly.
STOP_POLL_S = 0.1
# Only this much of each file enters a fingerprint, so that a large bag or video is not read through for every job.
_MAX_HASHED_BYTES = 2**22


class Job(NamedTuple):
    """One variant on one recording with one seed."""

    sequence: str  # the recording's name in the report
    variant: str
    seed: int
    source: Path
    config: RunConfig

    @property
    def folder(self) -> Path:
        """Return the run's folder, relative to that of the comparison."""
        return Path("runs", slug(self.sequence), slug(self.variant), f"seed-{self.seed}")

    def fingerprint(self) -> str:
        """Return a hash of the configuration, the files that it names, and the files that describe the recording."""
        named = [value for _, value in self.config.options if isinstance(value, Path)]
        in_source = sorted(self.source.iterdir()) if self.source.is_dir() else [self.source]
        digest = hashlib.sha256(self.config.text().encode())
        for file in (*named, *in_source):
            describes_recording = file.suffix in (".yaml", ".csv") or file.name == "rgb.txt" or file == self.source
            if file.is_file() and (file in named or describes_recording):
                with file.open("rb") as stream:
                    digest.update(stream.read(_MAX_HASHED_BYTES))
        return digest.hexdigest()


class Outcome(NamedTuple):
    """What a job produced. It carries the files' contents, so that a cluster need not share the comparison's folder."""

    files: dict[str, bytes]  # the run's files and its log, by name
    error: str  # the reason for a failure, or empty


class Record(NamedTuple):
    """The contents of job.json, which is kept in the folder of a run that has ended."""

    fingerprint: str
    error: str  # the reason for a failure, or empty
    parallel: bool  # whether other runs shared the machine, which affects the timings


def recording_path(source: Source, seed: int, out: Path) -> Path:
    """Return the path of a source's recording. A scene is rendered for each seed into the comparison's folder `out`."""
    return source.path or (out / "recordings" / f"{slug(source.name)}-{seed}").absolute()


def list_jobs(plan: Plan, out: Path) -> list[Job]:
    """List a job for every source, variant and seed.

    A seed chooses a scene's furniture and noise. On a recording, a seed above 0 adds a little noise to the images.
    """
    jobs = []
    for source in plan.sources:
        for name, config in plan.variants.items():
            for seed in plan.seeds:
                options = config.options.model_copy(update={"seed": seed} if source.path and seed else {})
                recording = recording_path(source, seed, out)
                jobs.append(Job(source.name, name, seed, recording, config._replace(options=options)))
    return jobs


def run_job(source: str, config_text: str, stop: threading.Event | None = None) -> Outcome:
    """Run `ptam-robot run` in a new process with a temporary folder, and kill it if `stop` is set."""
    with tempfile.TemporaryDirectory(prefix="ptam-robot-") as name:
        config, out, log = Path(name, "config.yaml"), Path(name, "run"), Path(name, "log.txt")
        config.write_text(config_text, encoding="utf-8")
        command = [sys.executable, "-m", "ptam_robot", "run", source, "--out", str(out), "--config", str(config)]
        with log.open("wb") as stderr, subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr) as process:
            while process.returncode is None:
                try:
                    process.wait(STOP_POLL_S)
                except subprocess.TimeoutExpired:
                    if stop and stop.is_set():
                        process.kill()
        files = {file.name: file.read_bytes() for file in (*out.glob("*"), log)}
    return Outcome(files, _failure_reason(process.returncode, files["log.txt"].decode(errors="replace")))


def _failure_reason(code: int, log: str) -> str:
    """Return one line on why a process with this exit code and log failed, or "" if it succeeded."""
    if code == 0:
        return ""
    if code < 0 or code > 128:  # A signal shows as its negative, or as 128 more if the process handled it.
        return f"its process was ended by signal {abs(code) % 128}"
    lines = log.strip().splitlines() or [f"its process exited with {code}"]
    return next((line.removeprefix("error: ") for line in lines if line.startswith("error: ")), lines[-1])


def store(job: Job, outcome: Outcome, parallel: bool, out: Path) -> None:
    """Replace the job's folder with its outcome. The record is written last, so a folder that has one is complete."""
    folder = out / job.folder
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in outcome.files.items():
        (folder / Path(name).name).write_bytes(data)
    write_whole(
        folder / _RECORD_FILE, json.dumps(Record(job.fingerprint(), outcome.error, parallel)._asdict()).encode()
    )


def read_record(job: Job, out: Path) -> Record | None:
    """Read the job's record, or return None if it is missing or damaged."""
    try:
        return Record(**json.loads((out / job.folder / _RECORD_FILE).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def is_done(job: Job, out: Path) -> bool:
    """Return whether the job's results can be reused. A failed run is not done, so it is tried again.

    Raise `InputError` if the stored run had other settings or another recording.
    """
    record = read_record(job, out)
    if record is None or record.error:
        return False
    if not all((out / job.folder / name).exists() for name in ("trajectory.txt", "summary.json")):
        return False
    if record.fingerprint != job.fingerprint():
        raise InputError(
            f"{out / job.folder}: this run had other settings or another recording; "
            "rename the variant, choose another --out, or pass --overwrite"
        )
    return True
