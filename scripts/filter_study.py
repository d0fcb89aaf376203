#!/usr/bin/env python3
"""Filter mode in the simulator: its time a frame over a long run."""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from ptam_robot import Slam
from ptam_robot.simulation.simulator import Simulator
from scripts.tables import Table


def timing(frames: int = 10_000) -> Table:
    """The lap closes, so it is driven again and again. Rendering is done beforehand.

    A machine's speed wanders, so a fresh filter takes the first tenth again, turn about with the last tenth.
    """
    simulator, tenth = Simulator("room"), frames // 10
    lap = [simulator.image(frame) for frame in range(len(simulator.timestamps))]
    times, landmarks, again = [], [], []
    with Slam(simulator.rig, "filter") as slam, Slam(simulator.rig, "filter") as fresh:
        for frame in range(frames):
            estimate = slam.track(lap[frame % len(lap)], frame / 20)
            times.append(estimate.track_ms)
            landmarks.append(len(estimate.reading.landmarks) if estimate.reading else 0)
            if (early := frame - (frames - tenth)) >= 0:
                again.append(fresh.track(lap[early % len(lap)], early / 20).track_ms)
    first, last = np.median(again), np.median(times[-tenth:])
    header = ["Frames", "Landmarks", "Segments", "Median ms in the first tenth", "In the last tenth"]
    return Table(header, [[frames, round(np.median(landmarks)), len(slam.segments()), first, last]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    print(timing(parser.parse_args().frames).markdown())
