"""One run of a comparison. It has a process of its own, so that its CPU, its memory and its crash are its own."""

import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

from ptam_robot.experiments.comparison.plan import Plan, Source, slug
from ptam_robot.io.pipeline.config import RunConfig
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import replacing

_RECORD = "job.json"


class Job(NamedTuple):
    sequence: str
    variant: str
    seed: int
    source: Path
    config: RunConfig

    @property
    def folder(self) -> Path:
        """Relative to the comparison's."""
        return Path("runs", slug(self.sequence), slug(self.variant), f"seed-{self.seed}")

    def fingerprint(self) -> str:
        """Of what decides its result: the settings, the files that they name, and the recording's own top files."""
        named = [value for _, value in self.config.options if isinstance(value, Path)]
        own = sorted(self.source.iterdir()) if self.source.is_dir() else [self.source]
        digest = hashlib.sha256(self.config.text().encode())
        for file in (*named, *own):
            if file.is_file() and (
                file in named or file.suffix in (".yaml", ".csv") or file.name == "rgb.txt" or file == self.source
            ):
                with file.open("rb") as stream:
                    digest.update(stream.read(2**22))
        return digest.hexdigest()


class Outcome(NamedTuple):
    files: dict[str, bytes]  # they travel, so that a cluster need not share the comparison's folder
    error: str


class Record(NamedTuple):
    """What is kept beside a run that has ended."""

    fingerprint: str
    error: str
    parallel: bool


def recording_of(source: Source, seed: int, out: Path) -> Path:
    return source.path or (out / "recordings" / f"{slug(source.name)}-{seed}").absolute()


def jobs_of(plan: Plan, out: Path) -> list[Job]:
    """A seed chooses a scene's furniture and noise. On a recording it adds a trace of noise to the images."""
    jobs = []
    for source in plan.sources:
        for name, config in plan.variants.items():
            for seed in plan.seeds:
                options = config.options.model_copy(update={"seed": seed} if source.path and seed else {})
                jobs.append(
                    Job(source.name, name, seed, recording_of(source, seed, out), config._replace(options=options))
                )
    return jobs


def perform(source: str, config_text: str, stop: threading.Event | None = None) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="ptam-robot-") as name:
        config, out, log = Path(name, "config.yaml"), Path(name, "run"), Path(name, "log.txt")
        config.write_text(config_text, encoding="utf-8")
        command = [sys.executable, "-m", "ptam_robot", "run", source, "--out", str(out), "--config", str(config)]
        with log.open("wb") as said, subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=said) as process:
            while process.returncode is None:
                try:
                    process.wait(0.1)
                except subprocess.TimeoutExpired:
                    if stop and stop.is_set():
                        process.kill()
        files = {file.name: file.read_bytes() for file in (*out.glob("*"), log)}
    return Outcome(files, _why(process.returncode, files["log.txt"].decode(errors="replace")))


def _why(code: int, log: str) -> str:
    if code == 0:
        return ""
    if code < 0 or code > 128:
        return f"its process was ended by signal {abs(code) % 128}"
    lines = log.strip().splitlines() or [f"its process exited with {code}"]
    return next((line.removeprefix("error: ") for line in lines if line.startswith("error: ")), lines[-1])


def store(job: Job, outcome: Outcome, parallel: bool, out: Path) -> None:
    """The record comes last, so that a run that has one is whole."""
    folder = out / job.folder
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in outcome.files.items():
        (folder / Path(name).name).write_bytes(data)
    with replacing(folder / _RECORD) as stream:
        stream.write(json.dumps(Record(job.fingerprint(), outcome.error, parallel)._asdict()).encode())


def record_of(job: Job, out: Path) -> Record | None:
    try:
        return Record(**json.loads((out / job.folder / _RECORD).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def is_done(job: Job, out: Path) -> bool:
    """A run that failed is tried again."""
    record = record_of(job, out)
    if (
        record is None
        or record.error
        or not all((out / job.folder / name).exists() for name in ("trajectory.txt", "summary.json"))
    ):
        return False
    if record.fingerprint != job.fingerprint():
        raise InputError(
            f"{out / job.folder}: this run had other settings or another recording; "
            "rename the variant, choose another --out, or pass --overwrite"
        )
    return True
