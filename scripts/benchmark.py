#!/usr/bin/env python3
"""Measure the figures of docs/results.md, as Markdown tables. Run it with nothing else running."""

import argparse
import json
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ptam_robot.evaluation.metrics import score
from ptam_robot.sources.trajectory_file import read_trajectory
from scripts.tables import table

COMMAND = [sys.executable, "-m", "ptam_robot"]
CAMERA = ("--sensors", "camera")
KEYFRAME_CASES = [
    ("kitti_00", *CAMERA),
    ("kitti_09", *CAMERA),
    ("euroc_mh01", *CAMERA),
    ("monoslam_desk", *CAMERA),
    ("turtlebot_square", *CAMERA, "--max-frames", "110"),
    ("turtlebot_square", *CAMERA),
    ("turtlebot_square", "--odometry", "odometry_slip.csv"),
    ("tum_fr1_rpy", *CAMERA),
    ("kitti_00", "--sensors", "camera,stereo"),
    ("euroc_mh01", "--sensors", "camera,stereo"),
]
FILTER = ("--mode", "filter")
FILTER_CASES = [
    (name, *CAMERA, *FILTER, "--set", f"filter.initialization={method}")
    for name in ("monoslam_desk", "euroc_mh01", "kitti_00")
    for method in ("delayed", "undelayed", "concurrent")
]
FILTER_CASES += [
    ("turtlebot_square", *FILTER, "--odometry", "odometry_slip.csv"),
    *((name, *FILTER) for name in ("euroc_mh01", "kitti_00", "kitti_raw_0005")),
    ("kitti_00", *CAMERA, "--mode", "hybrid"),
]
FILTER_VARIANTS = [
    "filter.matching=orb",
    "filter.matching=planes",
    "filter.early_removal=false",
    "filter.first_view=independent",
    "filter.alpha_min_deg=5",
    "filter.beta_min_deg=20",
    "filter.floor_scale=false",
]
VARIANTS = ["mapping.rejection=single", "mapping.rejection=off", "tracking.search=corners", "mapping.floor_scale=false"]


def run(source: Path, *options: str) -> dict[str, Any]:
    """The run's summary and its score."""
    with tempfile.TemporaryDirectory() as out:
        subprocess.run([*COMMAND, "run", ".", "--out", out, *options], cwd=source, check=True, capture_output=True)
        result = score(read_trajectory(source / "reference.txt"), read_trajectory(Path(out, "trajectory.txt")))
        return json.loads(Path(out, "summary.json").read_text()) | result._asdict()


def accuracy_row(name: str, result: dict[str, Any]) -> list[Any]:
    metric = [result["ate_se3"], f"{result['scale']:.3f}"] if result["scale_source"] else ["", ""]
    return [name, result["coverage"], result["ate_sim3"], *metric, result["rot_deg"]]


ACCURACY_HEADER = ["Recording", "Coverage", "ate_sim3, m", "ate_se3, m", "Scale", "rot_deg"]


def accuracy(data: Path, cases: Sequence[Sequence[str]]) -> None:
    rows = (accuracy_row(f"`{' '.join(case)}`", run(data / case[0], *case[1:])) for case in cases)
    table(ACCURACY_HEADER, rows)


def simulated(scene: str, *options: str, sensors: str = "camera") -> None:
    def row(seed: int) -> list[Any]:
        with tempfile.TemporaryDirectory() as folder:
            simulate = ["simulate", scene, "--out", folder, "--seed", str(seed), "--sensors", sensors]
            subprocess.run([*COMMAND, *simulate], check=True, capture_output=True)
            result = run(Path(folder), *options)
        return [
            *accuracy_row(f"{scene}, seed {seed}", result),
            100 * result["ate_se3"] / result["path_m"],
            result["loops"],
            result["coasted"],
        ]

    with ThreadPoolExecutor(2) as pool:  # replays repeat, whatever the load
        table([*ACCURACY_HEADER, "ate_se3, % of path", "Loops", "Coasted"], pool.map(row, range(5)))


def variants(data: Path, names: Sequence[str], settings: Sequence[str], *options: str) -> None:
    def row(*setting: str) -> list[str]:
        results = [run(data / name, *CAMERA, *options, *setting) for name in names]
        cells = [
            f"{r['ate_se3' if r['scale_source'] else 'ate_sim3']:.3g} m, {r['points']} points"
            + (f", covers {r['coverage']:.2f}" if r["coverage"] < 0.97 else "")
            for r in results
        ]
        return [f"`{setting[1]}`" if setting else "default", *cells]

    table(["Setting", *names], [row(), *(row("--set", setting) for setting in settings)])


def speed(data: Path, peer: str, repeats: int) -> None:
    """Both systems get frames at the camera's rate, and take turns, so that both meet the same load."""
    keys, rows = ("track_ms_median", "track_ms_p99", "cpu_ms_per_frame"), []
    for name in ("kitti_00", "euroc_mh01"):
        ours, theirs = [], []
        for _ in range(repeats):
            ours.append(run(data / name, *CAMERA, "--realtime"))
            with tempfile.TemporaryDirectory() as out:
                theirs.append(
                    json.loads(subprocess.check_output([*shlex.split(peer), data / name, Path(out, "poses")]))
                )
        medians = [[statistics.median(r[key] for r in runs) for runs in (ours, theirs)] for key in keys]
        cells = [f"{a:.1f} / {b:.1f} = {a / b:.2f}" for a, b in medians]
        rows.append([name, *cells, max(r["dropped"] for r in ours), max(r["peak_rss_mb"] for r in ours)])
    table(
        ["Ours / ORB-SLAM3", "Median tracking, ms", "99th percentile, ms", "CPU a frame, ms", "Dropped", "Peak MB"],
        rows,
    )
    stereo = [run(data / "euroc_mh01", *FILTER)["track_ms_median"] for _ in range(repeats)]
    print(f"Filter mode in stereo at 752x480: a median of {statistics.median(stereo):.1f} ms a frame")
    print(f"From launch to the first frame: {statistics.median(start_up(data / 'euroc_mh01') for _ in range(3)):.1f} s")


def start_up(source: Path) -> float:
    with tempfile.TemporaryDirectory() as out:
        frames, began = Path(out, "frames.csv"), time.monotonic()
        arguments = [*COMMAND, "run", source, "--out", out, "--max-frames", "2"]
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not (frames.exists() and frames.read_text().count("\n") > 1):
                time.sleep(0.02)
            return time.monotonic() - began


def main() -> None:
    tasks = {
        "accuracy": lambda: accuracy(args.data, KEYFRAME_CASES),
        "demo": lambda: simulated("room"),
        "loop": lambda: simulated("loop"),
        "hazards": lambda: simulated("hazards", sensors="camera,odometry"),
        "variants": lambda: variants(args.data, ["kitti_00", "kitti_09", "euroc_mh01"], VARIANTS),
        "filter": lambda: accuracy(args.data, FILTER_CASES),
        "filter-demo": lambda: simulated("room", *FILTER),
        "filter-variants": lambda: variants(args.data, ["monoslam_desk", "kitti_00"], FILTER_VARIANTS, *FILTER),
        "speed": lambda: speed(args.data, args.peer, args.repeats),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of recordings (see datasets/README.md)")
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument(
        "--peer", help="a command that takes RECORDING OUT.txt, runs ORB-SLAM3 and prints its times as JSON"
    )
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if "speed" in args.tasks and not args.peer:
        parser.error("speed needs --peer")
    for task in args.tasks:
        tasks[task]()


if __name__ == "__main__":
    main()
