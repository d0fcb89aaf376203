#!/usr/bin/env python3
"""Set up .venv in this checkout, then run something in it. Needs only Python 3.11 or later.

bootstrap.py demo [OPTIONS]    ptam-robot demo
bootstrap.py test [OPTIONS]    pytest
bootstrap.py quick [OPTIONS]   pytest on a subset that takes under two minutes
bootstrap.py lint              ruff, mypy and import-linter
bootstrap.py install           nothing more

With PTAM_ROBOT_OPEN3D=1 it installs Open3D too, and the tests that need it must run. With PTAM_ROBOT_ALL=1 it
also installs ROS 2's wheels, and no test may skip for want of a library or a program (see .ci/run).
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
PYTEST = [PYTHON, "-m", "pytest", "-n", "2", "--dist", "loadfile"]
# These cover the estimator in every mode and the released interface, and need no recording, browser or ROS.
QUICK_TESTS = [
    "tests/geometry",
    "tests/vision",
    "tests/map",
    "tests/estimation",
    "tests/keyframe/mapping/test_mapper.py",
    "tests/filter_frontend/state",
    "tests/filter_frontend/test_filter_mode.py",
    "tests/test_slam.py",
    "tests/test_released.py",
    "tests/test_docs.py",
]


def install(extras: str) -> None:
    """Does nothing if these extras are installed from the same requirements."""
    stamp = VENV / f"installed{extras}"
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    digest = hashlib.sha256(wanted + bytes(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing into {VENV}", file=sys.stderr)
    if subprocess.call([sys.executable, "-m", "venv", str(VENV)]):
        sys.exit("Could not make a virtual environment. On Debian or Ubuntu: apt install python3-venv")
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "-e", f".{extras}"]
    if subprocess.call([*pip, "-c", "constraints.txt"], cwd=ROOT):
        print("The tested versions did not install on this Python. Trying the newest.", file=sys.stderr)
        if subprocess.call(pip, cwd=ROOT):
            sys.exit("pip failed; its message is above.")
    stamp.write_text(digest)


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("ptam-robot needs Python 3.11 or later.")
    task, *options = sys.argv[1:] or [""]
    commands = {
        "demo": [[PYTHON, "-m", "ptam_robot", "demo", *options]],
        "test": [[*PYTEST, *options]],
        "quick": [[*PYTEST, *QUICK_TESTS, *options]],
        "lint": [
            [PYTHON, "-m", "ruff", "check", "."],
            [PYTHON, "-m", "ruff", "format", "--check", "."],
            [PYTHON, "-m", "mypy"],
            [str(Path(PYTHON).with_name("lint-imports")), "--no-logo"],
        ],
        "install": [],
    }
    if task not in commands:
        sys.exit(__doc__)
    wanted = {"PTAM_ROBOT_ALL": "[dev,open3d,test-ros]", "PTAM_ROBOT_OPEN3D": "[dev,open3d]"}
    extras = next((extras for name, extras in wanted.items() if os.environ.get(name)), "[dev]")
    install(extras if task != "demo" else "[viewer]" if "--view" in options else "")
    folder = None if task == "demo" else ROOT
    return max((abs(subprocess.call(command, cwd=folder)) for command in commands[task]), default=0)


if __name__ == "__main__":
    sys.exit(main())
