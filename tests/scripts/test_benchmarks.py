"""The benchmarks run too long for a test, but they must keep finding what they time."""

import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

import pytest

from scripts.benchmarks.stages import STAGES, stages

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(file.relative_to(ROOT) for file in ROOT.glob("scripts/**/[a-z]*.py"))


def test_every_timed_stage_names_a_function():
    assert all(callable(resolve_name(f"ptam_robot.{name}")) for names in STAGES.values() for name in names)


def test_the_stages_of_a_whole_run_are_timed(recording):
    rows = dict(stages([recording]).rows)
    assert rows.keys() == STAGES.keys() and all(float(ms) >= 0 for ms in rows.values())


@pytest.mark.parametrize("script", SCRIPTS, ids=str)
def test_every_script_imports(script):
    assert resolve_name(".".join(script.with_suffix("").parts)).__doc__


def test_the_filters_study_runs_as_a_file_from_any_folder(tmp_path):
    command = [sys.executable, ROOT / "scripts/filter_study.py", "--frames", "40"]
    assert "\n| 40 | " in subprocess.check_output(command, cwd=tmp_path, text=True)
