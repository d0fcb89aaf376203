#!/usr/bin/env python3
"""Measure the tables and draw the pictures of the docs. Run the timed tasks with nothing else running."""

import argparse
import os
import platform
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from scripts.benchmarks.tasks import GROUPS, NEED_PEER, TASKS, TIMED, Options
from scripts.tables import DOCS, publish


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of recordings (see datasets/README.md)")
    parser.add_argument(
        "tasks",
        nargs="+",
        choices=[*TASKS, *GROUPS],
        metavar="TASK",
        help=f"all; replays, which is {', '.join(GROUPS['replays'])}; or performance, which is {', '.join(TIMED)}",
    )
    parser.add_argument("--write", action="store_true", help="also replace the tables and pictures in the docs")
    parser.add_argument(
        "--peer", help="a command that takes RECORDING OUT.txt [--stereo], runs ORB-SLAM3 and prints JSON"
    )
    parser.add_argument("--repeats", type=int, default=3, help="how many runs a time is the median of")
    parser.add_argument("--building", type=Path, default=Path("runs/building"), help="keeps the simulated hour (7 GB)")
    args = parser.parse_args()
    chosen = dict.fromkeys(task for name in args.tasks for task in GROUPS.get(name, [name]))
    if not args.peer and (needing := [task for task in chosen if task in NEED_PEER]):
        parser.error(f"{needing[0]} needs --peer")
    if not args.data.is_dir():
        parser.error(f"{args.data} is not a folder")
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    pictures = DOCS if args.write else Path("runs/pictures")
    pictures.mkdir(parents=True, exist_ok=True)
    options = Options(args.data.resolve(), pictures, args.peer, args.repeats, args.building)
    for task in chosen:
        for table in TASKS[task](options):
            text = f"{table.markdown()}\n\n{_caption(task, args.repeats)}"
            print(text, end="\n\n", flush=True)
            if args.write:
                publish(f"{task}/{table.part}" if table.part else task, text)


def _caption(task: str, repeats: int) -> str:
    """Return the line that names a table's command, and for times also the processor."""
    flags = " --peer COMMAND" * (task in NEED_PEER) + f" --repeats {repeats}" * (repeats != 3)
    machine = f", on {os.cpu_count()} cores of {_processor()}" if task in TIMED else ""
    return f"From `python scripts/benchmark.py DATA {task}{flags if task in TIMED else ''}`{machine}."


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    name = re.search(r"(?m)^model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return name[1].replace("(R)", "") if name else platform.machine()


if __name__ == "__main__":
    main()
