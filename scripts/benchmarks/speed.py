"""Time and CPU beside ORB-SLAM3."""

import json
import shlex
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from scripts.benchmarks.runs import COMMAND, recordings, run, scored
from scripts.tables import table

_TIMES = ("track_ms_median", "track_ms_p99", "cpu_ms_per_frame")


def speed(data: Path, peer: str, repeats: int) -> None:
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
    table([*header, "Dropped", "Peak MB"], (row for case in cases for row in _rows(*case, peer, repeats)))
    print(
        f"From launch to the first frame: {statistics.median(_start_up(data / 'euroc_mh01') for _ in range(3)):.1f} s\n"
    )


def _rows(source: Path, sensors: str, modes: list[str], peer: str, repeats: int) -> list[list[Any]]:
    stereo, runs = "stereo" in sensors, {name: [] for name in (*modes, peer)}
    for _ in range(repeats):
        for mode in modes:
            runs[mode].append(run(source, "--sensors", sensors, "--mode", mode, "--realtime"))
        with tempfile.TemporaryDirectory() as out:
            said = subprocess.check_output([*shlex.split(peer), source, Path(out, "poses"), *["--stereo"] * stereo])
            runs[peer].append(json.loads(said) | scored(source, Path(out, "poses")))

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


def _start_up(source: Path) -> float:
    with tempfile.TemporaryDirectory() as out:
        frames, began = Path(out, "frames.csv"), time.monotonic()
        arguments = [*COMMAND, "run", source, "--out", out, "--max-frames", "2"]
        with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not (frames.exists() and frames.read_text().count("\n") > 1):
                time.sleep(0.02)
            return time.monotonic() - began
