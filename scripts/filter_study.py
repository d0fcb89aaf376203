#!/usr/bin/env python3
"""Filter mode in the simulator: its time a frame over a long run, and its pose NEES."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from ptam_robot import Slam
from ptam_robot.kernels.arrays import Array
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


def pose_nees(seed: int) -> Array:
    """For each frame: of the pose, the position and the rotation. NaN where it has no pose."""
    simulator = Simulator("room", seed)
    nees = np.full((len(simulator.timestamps), 3), np.nan)
    with Slam(simulator.rig, "filter") as slam:
        for frame, timestamp in enumerate(simulator.timestamps):
            estimate, truth = slam.track(simulator.image(frame), timestamp), simulator.T_world_camera(frame)
            if (pose := estimate.T_world_camera) is not None and (P := estimate.covariance) is not None:
                turn = Rotation.from_matrix(truth[:3, :3] @ pose[:3, :3].T).as_rotvec()
                e = np.concatenate([truth[:3, 3] - pose[:3, 3], turn])
                nees[frame] = [e[s] @ np.linalg.solve(P[s, s], e[s]) for s in (slice(6), slice(3), slice(3, 6))]
    return nees


def consistency(runs: int = 20) -> Table:
    with ProcessPoolExecutor() as pool:
        quarters = np.array_split(np.array(list(pool.map(pose_nees, range(runs)))), 4, axis=1)
    rows = [
        [name, freedom, *(f"{np.nanmean(quarter[..., index]):.1f}" for quarter in quarters)]
        for index, (name, freedom) in enumerate((("Pose", 6), ("Position", 3), ("Rotation", 3)))
    ]
    return Table(["Mean NEES", "If consistent", "First quarter of the lap", "Second", "Third", "Last"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["timing", "nees"])
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=20)
    args = parser.parse_args()
    print((timing(args.frames) if args.task == "timing" else consistency(args.runs)).markdown())
