#!/usr/bin/env python3
"""Set up .venv in this checkout, then run something in it. Needs only Python 3.10 or later.

bootstrap.py demo [OPTIONS]    ptam-robot demo
bootstrap.py test [OPTIONS]    pytest
bootstrap.py quick [OPTIONS]   pytest on a subset that takes under two minutes
bootstrap.py lint              ruff, mypy and import-linter
bootstrap.py wheels            check that all dependencies have wheels for Python 3.10 on x86-64 and ARM64
bootstrap.py lowest            run the demo on the lowest versions that pyproject.toml allows
bootstrap.py install           nothing more

With PTAM_ROBOT_OPEN3D=1 it installs Open3D too, and the tests that need it must run. With PTAM_ROBOT_ALL=1 it
also installs ROS 2's wheels and builds tf2_msgs, and no test may skip for want of a library or a program.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
# Three workers keep two cores busy while the live tests wait. tests/conftest.py orders the files.
PYTEST = [PYTHON, "-m", "pytest", "-n", "3", "--dist", "loadfile", "--no-loadscope-reorder"]
# uv, unlike pip, can resolve for another machine. The platforms are those of Ubuntu 22.04, where g2o has one wheel.
RESOLVE = [PYTHON, "-m", "uv", "pip", "compile", "--no-annotate", "pyproject.toml", "--only-binary", ":all:"]
RESOLVE += ["--no-python-downloads", "--python-version", "3.10"]
RESOLVE += ["--extra", "viewer", "--extra", "open3d", "--extra", "dask"]
PLATFORMS = [("x86_64", ["--extra", "g2o"]), ("aarch64", [])]
# These cover the estimator in every mode and the released interface, and need no recording, browser or ROS.
QUICK_TESTS = [
    "tests/geometry",
    "tests/vision",
    "tests/map",
    "tests/graph",
    "tests/measure",
    "tests/mapping",
    "tests/system",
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
    if sys.version_info < (3, 11) or subprocess.call([*pip, "-c", "constraints.txt"], cwd=ROOT):
        print("The pinned versions do not install on this Python. Trying the newest.", file=sys.stderr)
        if subprocess.call(pip, cwd=ROOT):
            sys.exit("pip failed; its message is above.")
    if "test-ros" in extras:
        build_tf2_msgs()
    stamp.write_text(digest)


def build_tf2_msgs() -> None:
    """Build ROS 2's message type for /tf into .venv, since no wheel has it."""
    cmake, env = VENV / "bin/cmake", os.environ | {"AMENT_PREFIX_PATH": str(VENV)}
    settings = [f"-DCMAKE_PREFIX_PATH={VENV}", f"-DCMAKE_INSTALL_PREFIX={VENV}", f"-DPython3_EXECUTABLE={PYTHON}"]
    with tempfile.TemporaryDirectory() as build:
        for step in (
            ["-S", ROOT / "tests/live/ros/tf2_msgs", "-B", build, "-DBUILD_TESTING=OFF", *settings],
            ["--build", build, "--parallel", "2", "--target", "install"],
        ):
            done = subprocess.run([cmake, *step], env=env, capture_output=True, text=True)
            if done.returncode:
                sys.exit(f"{done.stdout}{done.stderr}tf2_msgs did not build. It needs a C++ compiler and make.")


def try_lowest_versions() -> int:
    """Install the lowest allowed version of each dependency in a temporary environment, and use the command there."""
    with tempfile.TemporaryDirectory() as folder:
        venv, uv = Path(folder, "venv"), [PYTHON, "-m", "uv", "--quiet"]
        python = venv / Path(PYTHON).relative_to(VENV)
        subprocess.run([*uv, "venv", "--python", sys.executable, venv], check=True)
        lowest = ["--python", python, "--resolution", "lowest-direct"]
        subprocess.run([*uv, "pip", "install", *lowest, "--editable", f"{ROOT}[viewer]"], check=True)
        command = [python, "-m", "ptam_robot"]
        unfinished = subprocess.run([*command, "run"], capture_output=True, text=True)
        if unfinished.returncode != 2 or "Missing argument" not in unfinished.stderr:
            sys.exit(f"{unfinished.stderr}A missing argument did not get its message.")
        steps = ("demo --out run", "export run --out floor.yaml", "run run/recording --out seen --view --max-frames 40")
        codes = [subprocess.call([*command, *step.split()], cwd=folder, stdin=subprocess.DEVNULL) for step in steps]
        return max(map(abs, codes))


def main() -> int:
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("ptam-robot needs Python 3.10 or later.")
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
        "wheels": [[*RESOLVE, "--python-platform", f"{cpu}-manylinux_2_35", *extras] for cpu, extras in PLATFORMS],
        "lowest": [],
        "install": [],
    }
    if task not in commands:
        sys.exit(__doc__)
    wanted = {"PTAM_ROBOT_ALL": "[dev,open3d,test-ros]", "PTAM_ROBOT_OPEN3D": "[dev,open3d]"}
    extras = next((extras for name, extras in wanted.items() if os.environ.get(name)), "[dev]")
    install(extras if task != "demo" else "[viewer]" if "--view" in options else "")
    if task == "lowest":
        return try_lowest_versions()
    folder = None if task == "demo" else ROOT
    return max((abs(subprocess.call(command, cwd=folder)) for command in commands[task]), default=0)


if __name__ == "__main__":
    sys.exit(main())
