"""Jia et al. 2016, Table 1 and Fig. 5: what the homography test does to the poses and to the map."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.estimation.system import System
from ptam_robot.experiments.evaluation.metrics import Pairs, align, pair_up, score
from ptam_robot.experiments.simulation.scenes import distance_to_boxes
from ptam_robot.experiments.simulation.simulator import Simulator
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import positions
from scripts.papers.drives import RenderedDrive
from scripts.tables import table

VARIANTS = {
    "off (original PTAM)": {"mapping.rejection": "off"},
    "single (as printed)": {"mapping.rejection": "single"},
    "local (default)": {},
    "ground only": {"mapping.rejection": "off", "mapping.ground_only": True},
}
PAPER = {
    "off (original PTAM)": ("-23, 184, 10", "-0.20, 0.33, 0.25", 7680),
    "single (as printed)": ("-5.5, 5.2, 1.5", "-0.02, -0.01, -0.02", "over 1500"),
}
WRONG_SHARE = 0.05  # of its range: a point this far from every surface is wrong


def points_by_truth(system: System, drive: RenderedDrive) -> tuple[int, int]:
    """How many of the map's points are true, and how many wrong."""
    world = system.snapshot()
    ids, alignment = world.cloud_ids(0), align(pair_up(drive.truth, system.trajectory()), with_scale=True)
    cloud = alignment.move(positions(world.points, world.T_keyframe_world, ids))
    wrong = distance_to_boxes(cloud, drive.simulator.boxes) * world.points.xy_rho[ids, 2] > WRONG_SHARE
    return int((~wrong).sum()), int(wrong.sum())


def deviations(pairs: Pairs) -> Array:
    """Of x, y, z in millimetres and of pitch, yaw and roll in degrees, without any alignment."""
    turns = Rotation.from_matrix(pairs.truth[:, :3, :3].transpose(0, 2, 1) @ pairs.ours[:, :3, :3])
    return np.hstack([1e3 * (pairs.ours - pairs.truth)[:, :3, 3], turns.as_rotvec(degrees=True)])


def one_seed(seed: int) -> list[tuple[Array, float, float, int, int]]:
    drive = RenderedDrive(Simulator("room", seed))
    runs = [drive.track("keyframe", settings, ["mount"]) for settings in VARIANTS.values()]
    paths = [system.trajectory() for system in runs]
    scores = [score(drive.truth, path) for path in paths]
    return [
        (deviations(pair_up(paths[-1], path)), result.coverage, result.ate_se3, *points_by_truth(system, drive))
        for system, path, result in zip(runs, paths, scores, strict=True)
    ]


def main(seeds: int = 3) -> None:
    with ProcessPoolExecutor() as pool:
        by_variant = list(zip(*pool.map(one_seed, range(seeds)), strict=True))
    rows, unfiltered = [], sum(run[3] for run in by_variant[0])
    for name, runs in zip(VARIANTS, by_variant, strict=True):
        apart, (coverage, ate, true, wrong) = np.vstack([run[0] for run in runs]), np.array([run[1:] for run in runs]).T
        mean, paper = apart.mean(axis=0), PAPER.get(name)
        cells = [
            ", ".join(f"{v:.1f}" for v in mean[:3]),
            ", ".join(f"{v:.2f}" for v in mean[3:]),
            round((true + wrong).mean()),
        ]
        cells = [f"{ours} ({theirs})" for ours, theirs in zip(cells, paper, strict=True)] if paper else cells
        spread = ", ".join(f"{value:.1f}" for value in apart[:, :3].std(axis=0))
        shares = [f"{100 * wrong.sum() / (true + wrong).sum():.2f}", f"{100 * true.sum() / unfiltered:.0f}"]
        rows.append([name, cells[0], spread, *cells[1:], *shares, coverage.min(), 1e3 * ate.mean()])
    header = ["Rejection", "Mean x, y, z, mm", "Their deviation, mm", "Mean pitch, yaw, roll, °", "Points"]
    table([*header, "Wrong, %", "True kept, %", "Coverage", "ate_se3, mm"], rows)


if __name__ == "__main__":
    main()
