"""Repeat the comparison of Munguía and Grau 2010, 5.2: python -m scripts.planar_study --out DIR"""

import argparse
from pathlib import Path

from scripts.planar_study.study import study

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for planar_nees.png")
    parser.add_argument("--runs", type=int, default=20, help="good runs for each method and test")
    parser.add_argument("--processes", type=int)
    args = parser.parse_args()
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    print(study(args.out, args.runs, args.processes).markdown())
