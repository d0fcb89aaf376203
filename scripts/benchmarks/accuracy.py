"""Accuracy on the recordings and in the simulator, with the default settings and with the papers' forms."""

import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from scripts.benchmarks.runs import run, simulate
from scripts.tables import Table

CAMERA = ("--sensors", "camera")
KEYFRAME_CASES = [
    ("kitti_00", *CAMERA),
    ("kitti_09", *CAMERA),
    ("euroc_mh01", *CAMERA),
    ("monoslam_desk", *CAMERA),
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
    *((name, *CAMERA, *FILTER) for name in ("monoslam_desk", "euroc_mh01", "kitti_00")),
    ("turtlebot_square", *FILTER, "--odometry", "odometry_slip.csv"),
    *((name, *FILTER) for name in ("euroc_mh01", "kitti_00", "kitti_raw_0005", "tum_fr1_rpy")),
    ("euroc_mh05", "--sensors", "camera,imu", *FILTER),
    ("kitti_00", *CAMERA, "--mode", "hybrid"),
]
SCENES = [  # Each has the scene, its sensors and the mode.
    ("room", "camera", "keyframe"),
    ("room", "camera", "filter"),
    ("loop", "camera", "keyframe"),
    ("hazards", "camera,odometry", "keyframe"),
    ("office", "camera", "keyframe"),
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


def accuracy(data: Path, cases: Sequence[Sequence[str]]) -> Table:
    def row(case: Sequence[str]) -> list[Any]:
        result = run(data / case[0], *case[1:])
        metric = [result["ate_se3"], f"{result['scale']:.3f}"] if result["scale_source"] else ["", ""]
        return [f"`{' '.join(case)}`", result["coverage"], result["ate_sim3"], *metric, result["rot_deg"]]

    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(row, cases))
    return Table(["Recording", "Coverage", "ate_sim3, m", "ate_se3, m", "Scale", "rot_deg"], rows)


def scenes(seeds: int = 5) -> Table:
    """Give the worst seed of each scene, column by column."""

    def one_run(scene: str, sensors: str, mode: str, seed: int) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            return run(simulate(scene, Path(folder), "--seed", str(seed), "--sensors", sensors), "--mode", mode)

    def worst(results: list[dict[str, Any]]) -> list[Any]:
        return [
            min(r["coverage"] for r in results),
            max(r["ate_se3"] for r in results),
            max(100 * r["ate_se3"] / r["path_m"] for r in results),
            f"{max(abs(100 / r['scale'] - 100) for r in results):.1f}",
            min(r["loops"] for r in results),
        ]

    with ThreadPoolExecutor(2) as pool:
        jobs = {case: [pool.submit(one_run, *case, seed) for seed in range(seeds)] for case in SCENES}
        rows = [[*case, *worst([job.result() for job in own])] for case, own in jobs.items()]
    return Table(["Scene", "Sensors", "Mode", "Coverage", "ate_se3, m", "% of path", "Scale error, %", "Loops"], rows)


def variants(data: Path, names: Sequence[str], settings: Sequence[str], *options: str) -> Table:
    def row(*setting: str) -> list[str]:
        results = [run(data / name, *CAMERA, *options, *setting) for name in names]
        cells = [
            f"{r['ate_se3' if r['scale_source'] else 'ate_sim3']:.3g} m, {r['points']} points"
            + (f", covers {r['coverage']:.2f}" if r["coverage"] < 0.97 else "")
            for r in results
        ]
        return [f"`{setting[1]}`" if setting else "default", *cells]

    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(lambda words: row(*words), [(), *(("--set", s) for s in settings)]))
    return Table(["Setting", *names], rows)
