#!/usr/bin/env python3
"""Measure the figures of docs/results.md and docs/speed.md, as Markdown tables. Run it with nothing else running."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from scripts.benchmarks import accuracy, long_runs, plans, robustness, speed, stages

PERFORMANCE = ("speed", "stages", "robustness", "hour", "live")


def main() -> None:
    tasks = {
        "accuracy": lambda: accuracy.accuracy(data, accuracy.KEYFRAME_CASES),
        "demo": lambda: accuracy.simulated("room"),
        "loop": lambda: accuracy.simulated("loop"),
        "hazards": lambda: accuracy.simulated("hazards", sensors="camera,odometry"),
        "office": lambda: accuracy.simulated("office"),
        "plans": plans.plans,
        "variants": lambda: accuracy.variants(data, ["kitti_00", "kitti_09", "euroc_mh01"], accuracy.VARIANTS),
        "filter": lambda: accuracy.accuracy(data, accuracy.FILTER_CASES),
        "filter-demo": lambda: accuracy.simulated("room", *accuracy.FILTER),
        "filter-variants": lambda: accuracy.variants(
            data, ["monoslam_desk", "kitti_00"], accuracy.FILTER_VARIANTS, *accuracy.FILTER
        ),
        "speed": lambda: speed.speed(data, args.peer, args.repeats),
        "stages": lambda: stages.stages([data / name for name in ("turtlebot_square", "euroc_mh01", "kitti_00")]),
        "robustness": lambda: robustness.robustness(data),
        "hour": lambda: long_runs.hour(args.building),
        "live": long_runs.live,
        "live-overload": lambda: long_runs.live_overload(args.building),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of recordings (see datasets/README.md)")
    parser.add_argument(
        "tasks", nargs="+", choices=[*tasks, "performance"], help=f"performance is {', '.join(PERFORMANCE)}"
    )
    parser.add_argument(
        "--peer", help="a command that takes RECORDING OUT.txt [--stereo], runs ORB-SLAM3 and prints JSON"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--building", type=Path, default=Path("runs/building"), help="keeps the simulated hour (7 GB)")
    args = parser.parse_args()
    data, chosen = (
        args.data.resolve(),
        [task for name in args.tasks for task in (PERFORMANCE if name == "performance" else [name])],
    )
    if "speed" in chosen and not args.peer:
        parser.error("speed needs --peer")
    for task in chosen:
        tasks[task]()


if __name__ == "__main__":
    main()
