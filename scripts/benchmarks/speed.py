"""Time and CPU beside ORB-SLAM3, also while the robot is in trouble, and the time that a short run takes."""

import csv
import json
import os
import random
import shlex
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from ptam_robot.io.text import read_rows
from scripts.benchmarks.runs import COMMAND, recordings, run, scored, simulate
from scripts.tables import Table

_TIMES = ("track_ms_median", "track_ms_p99", "cpu_ms_per_frame")


def speed(data: Path, peer: str, repeats: int) -> Table:
    """Both systems get frames at the camera's rate, and take turns, so that both meet the same load."""
    cases = [
        (source, "camera", ["keyframe"] + ["filter"] * (source.name == "turtlebot_square"))
        for source in recordings(data)
    ]
    cases += [(data / name, "camera,stereo", ["keyframe"]) for name in ("kitti_00", "euroc_mh01")]
    header = [
        "Ours / ORB-SLAM3",
        "Median tracking, ms",
        "99th percentile, ms",
        "CPU a frame, ms",
        "Coverage",
        "Error, m",
    ]
    return Table([*header, "Dropped", "Peak MB"], [row for case in cases for row in _rows(*case, peer, repeats)])


def _rows(source: Path, sensors: str, modes: list[str], peer: str, repeats: int) -> list[list[Any]]:
    stereo, runs = "stereo" in sensors, {name: [] for name in (*modes, peer)}
    for _ in range(repeats):
        for mode in modes:
            runs[mode].append(run(source, "--sensors", sensors, "--mode", mode, "--realtime"))
        runs[peer].append(_peer_run(peer, source, *["--stereo"] * stereo))

    def both(mode: str, key: str) -> list[float]:
        return [statistics.median(result[key] for result in runs[name]) for name in (mode, peer)]

    return [
        [
            source.name + ", stereo" * stereo + ", filter mode" * (mode == "filter"),
            *(f"{a:.1f} / {b:.1f} = {a / b:.2f}" for a, b in (both(mode, key) for key in _TIMES)),
            "{:.2f} / {:.2f}".format(*both(mode, "coverage")),
            "{:.3g} / {:.3g}".format(*both(mode, "ate_se3" if stereo else "ate_sim3")),
            max(result["dropped"] for result in runs[mode]),
            round(max(result["peak_rss_mb"] for result in runs[mode])),
        ]
        for mode in modes
    ]


def _peer_run(peer: str, source: Path, *options: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        said = subprocess.check_output([*shlex.split(peer), source, Path(out, "poses"), *options])
        return json.loads(said) | scored(source, Path(out, "poses"))


def trouble(data: Path, peer: str, repeats: int) -> Table:
    """Time the frames that have no fix, against the peer's median frame on the same recording."""
    robot, rows = data / "turtlebot_square", []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        other_map = [*COMMAND, "run", simulate("room", folder / "room"), "--out", folder / "map"]
        subprocess.run(other_map, check=True, capture_output=True)
        cases = {source: {"starting": [source, "--max-frames", "100"]} for source in (robot, data / "kitti_00")}
        cases[robot] |= {
            "lost": [_carried_off(robot, data / "tum_fr1_rpy", folder / "lost")],
            "in the wrong map": [robot, "--max-frames", "300", "--map", folder / "map/map.npz", "--localize-only"],
        }
        for source, own in cases.items():
            turns = [
                [
                    _peer_run(peer, source)["track_ms_median"],
                    *(_p99_ms(*arguments, lost=case == "lost") for case, arguments in own.items()),
                ]
                for _ in range(repeats)
            ]
            theirs, *ours = np.median(turns, axis=0)
            rows += [[source.name, case, ms, theirs, f"{ms / theirs:.2f}"] for case, ms in zip(own, ours, strict=True)]
    return Table(["Recording", "While", "Our 99th percentile, ms", "ORB-SLAM3's median, ms", "Ratio"], rows)


def _carried_off(source: Path, elsewhere: Path, out: Path) -> Path:
    """Write a recording that turns after 300 frames into shuffled views of another place, which no map can hold."""
    own, others = (list(read_rows(folder / "rgb.txt")) for folder in (source, elsewhere))
    random.Random(0).shuffle(others)
    files = [*(source / row.fields[1] for row in own[:300]), *(elsewhere / row.fields[1] for row in others)]
    out.mkdir()
    for file in (source / "rig.yaml", *source.glob("mask.*")):
        shutil.copy(file, out)
    (out / "rgb.txt").write_text("".join(f"{row.fields[0]} {file}\n" for row, file in zip(own, files, strict=False)))
    return out


def _p99_ms(*arguments: str | Path, lost: bool) -> float:
    """Return the 99th percentile of the tracking time of the frames that are `lost`, or else initializing."""
    with tempfile.TemporaryDirectory() as out:
        command = [*COMMAND, "run", *arguments, "--out", out, "--sensors", "camera", "--realtime"]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode > 1:  # A run in the wrong map tracks no frame, and exits with 1.
            raise SystemExit(done.stderr)
        frames = csv.DictReader(Path(out, "frames.csv").read_text().splitlines())
        states = ("lost", "coasting") if lost else ("initializing",)
        return float(np.percentile([float(frame["track_ms"]) for frame in frames if frame["state"] in states], 99))


def start_up(source: Path, repeats: int) -> Table:
    """Time whole commands that track 60 frames, with an empty cache of kernels and then with a full one."""
    seconds = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append([_short_run_s(source, Path(folder, name), Path(folder)) for name in ("first", "later")])
    medians = (f"{statistics.median(column):.1f}" for column in zip(*seconds, strict=True))
    return Table(["60 frames", "First run, s", "Later run, s"], [[source.name, *medians]])


def _short_run_s(source: Path, out: Path, cache: Path) -> float:
    arguments, began = [*COMMAND, "run", source, "--out", out, "--max-frames", "60"], time.monotonic()
    subprocess.run(arguments, env=os.environ | {"NUMBA_CACHE_DIR": str(cache)}, capture_output=True, check=True)
    return time.monotonic() - began
