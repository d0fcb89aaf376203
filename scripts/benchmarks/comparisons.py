"""The tables that come from `ptam-robot compare`, with the plans in scripts/papers."""

import csv
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from scripts.benchmarks.runs import COMMAND, recordings
from scripts.tables import ROOT, Table

Runs = list[dict[str, str]]
"""The rows of results.csv for one variant on one recording, one for each seed."""


def modes(data: Path, pictures: Path) -> Table:
    with tempfile.TemporaryDirectory() as out:
        table = _compared(recordings(data), "modes.yaml", Path(out), "`ate_sim3`, one camera", _fitted_error)
        shutil.copy(next(Path(out, "figures").glob("*room*-maps.svg")), pictures / "room_maps.svg")
    return table


def initializations(data: Path) -> Table:
    sources = [data / name for name in ("monoslam_desk", "euroc_mh01", "kitti_00")]
    with tempfile.TemporaryDirectory() as out:
        return _compared(sources, "munguia.yaml", Path(out), "Error, m", _spread)


def _compared(sources: Sequence[Path], plan: str, out: Path, title: str, cell: Callable[[Runs], str]) -> Table:
    options = ["--plan", ROOT / "scripts/papers" / plan, "--sensors", "camera", "--jobs", "2", "--out", out]
    subprocess.run([*COMMAND, "compare", *sources, *options], check=True, capture_output=True)
    runs: dict[str, dict[str, Runs]] = defaultdict(lambda: defaultdict(list))
    for row in csv.DictReader((out / "results.csv").read_text().splitlines()):
        runs[row["sequence"]][row["variant"]].append(row)
    header = [title, *map(str.capitalize, next(iter(runs.values())))]
    return Table(header, [[sequence, *map(cell, variants.values())] for sequence, variants in runs.items()])


def _fitted_error(runs: Runs) -> str:
    return f"{float(runs[0]['ate_sim3'] or 'nan'):.2g} m" + _shortfall(runs)


def _spread(runs: Runs) -> str:
    """Return the median over the seeds and their range, of `ate_se3` in metres and otherwise of `ate_sim3`."""
    errors = [float(run["ate_se3" if run["metric"] == "true" else "ate_sim3"] or "nan") for run in runs]
    return f"{np.median(errors):.2g} ({np.min(errors):.2g} to {np.max(errors):.2g})" + _shortfall(runs)


def _shortfall(runs: Runs) -> str:
    coverage = min(float(run["coverage"]) for run in runs)
    return f", covers {coverage:.2f}" if coverage < 0.97 else ""
