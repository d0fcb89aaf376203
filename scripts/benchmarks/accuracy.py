"""Accuracy on the recordings and in the simulator, with the default settings and with the papers' forms."""

import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from scripts.benchmarks.runs import COMMAND, run
from scripts.tables import table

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
    ("tum_fr1_rpy", "--sensors", "camera,depth"),
    ("euroc_mh05", *CAMERA),
    ("euroc_mh05", "--sensors", "camera,imu"),
]
FILTER = ("--mode", "filter")
FILTER_CASES = [
    (name, *CAMERA, *FILTER, "--set", f"filter.initialization={method}")
    for name in ("monoslam_desk", "euroc_mh01", "kitti_00")
    for method in ("delayed", "undelayed", "concurrent")
]
FILTER_CASES += [
    ("turtlebot_square", *FILTER, "--odometry", "odometry_slip.csv"),
    *((name, *FILTER) for name in ("euroc_mh01", "kitti_00", "kitti_raw_0005", "tum_fr1_rpy")),
    ("euroc_mh05", "--sensors", "camera,imu", *FILTER),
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
VARIANTS = [
    "mapping.rejection=single",
    "mapping.rejection=off",
    "tracking.search=corners",
    "mapping.floor_scale=false",
    "mapping.refine_lens=false",
]


def accuracy_row(name: str, result: dict[str, Any]) -> list[Any]:
    metric = [result["ate_se3"], f"{result['scale']:.3f}"] if result["scale_source"] else ["", ""]
    return [name, result["coverage"], result["ate_sim3"], *metric, result["rot_deg"]]


ACCURACY_HEADER = ["Recording", "Coverage", "ate_sim3, m", "ate_se3, m", "Scale", "rot_deg"]


def accuracy(data: Path, cases: Sequence[Sequence[str]]) -> None:
    with ThreadPoolExecutor(2) as pool:  # replays repeat, whatever the load
        results = pool.map(lambda case: run(data / case[0], *case[1:]), cases)
        table(ACCURACY_HEADER, (accuracy_row(f"`{' '.join(case)}`", r) for case, r in zip(cases, results, strict=True)))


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

    with ThreadPoolExecutor(2) as pool:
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

    with ThreadPoolExecutor(2) as pool:
        table(["Setting", *names], pool.map(lambda words: row(*words), [(), *(("--set", s) for s in settings)]))
