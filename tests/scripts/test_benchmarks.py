"""The benchmarks run too long for a test, but they must keep finding what they time."""

from pathlib import Path
from pkgutil import resolve_name

import pytest

from scripts.benchmarks.stages import STAGES

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(file.relative_to(ROOT) for file in ROOT.glob("scripts/**/[a-z]*.py"))


def test_every_timed_stage_names_a_function():
    assert all(callable(resolve_name(f"ptam_robot.{name}")) for names in STAGES.values() for name in names)


@pytest.mark.parametrize("script", SCRIPTS, ids=str)
def test_every_script_imports(script):
    assert resolve_name(".".join(script.with_suffix("").parts)).__doc__
