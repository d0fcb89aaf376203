"""Jia et al. 2016, Table 1 and Fig. 5: what the homography test does to the poses and to the map."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot import Trajectory
from ptam_robot.evaluation.metrics import Pairs, align, pair_up, score
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import positions
from ptam_robot.simulation.scenes import distance_to_boxes, room
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.system.system import System
from scripts.papers.conditions import ptams_search
from scripts.papers.drives import RenderedDrive, plain
from scripts.tables import Table, show

REJECTIONS = ("off", "single", "local")
# PTAM has its points and nothing else.
POINTS_ALONE = {"mapping.floor_scale": False, "mapping.building_axes": False, "calibration.refine": False}
CONDITIONS = (("room", "ours"), ("room", "PTAM's"), ("plain room", "PTAM's"), ("office", "ours"))
GROUND_ONLY = {"mapping.rejection": "off", "mapping.ground_only": True}
TABLE_1 = {"off": ("-23, 184, 10", "-0.20, 0.33, 0.25"), "single": ("-5.5, 5.2, 1.5", "-0.02, -0.01, -0.02")}
WRONG_SHARE = 0.05  # A point is wrong if it is this share of its range from every surface.


class Outcome(NamedTuple):
    path: Trajectory
    coverage: float
    ate_sim3: float
    true_points: int
    wrong_points: int


def points_by_truth(system: System, drive: RenderedDrive) -> tuple[int, int]:
    """How many of the map's points are true, and how many wrong."""
    world = system.snapshot()
    ids, alignment = world.cloud_ids(0), align(pair_up(drive.truth, system.trajectory()), with_scale=True)
    cloud = alignment.move(positions(world.points, world.T_keyframe_world, ids))
    rho = world.points.xy_rho[ids, 2] / alignment.scale
    wrong = distance_to_boxes(cloud, drive.simulator.boxes) * rho > WRONG_SHARE
    return int((~wrong).sum()), int(wrong.sum())


def deviations(pairs: Pairs) -> Array:
    """Of x, y, z in millimetres and of pitch, yaw and roll in degrees, without any alignment."""
    turns = Rotation.from_matrix(pairs.truth[:, :3, :3].transpose(0, 2, 1) @ pairs.ours[:, :3, :3])
    return np.hstack([1e3 * (pairs.ours - pairs.truth)[:, :3, 3], turns.as_rotvec(degrees=True)])


def one_run(drive: RenderedDrive, settings: dict[str, Any], mapper: str) -> Outcome:
    with nullcontext() if mapper == "ours" else ptams_search():
        system = drive.track("keyframe", settings | ({} if mapper == "ours" else POINTS_ALONE), ["mount"])
    result = score(drive.truth, system.trajectory())
    return Outcome(system.trajectory(), result.coverage, result.ate_sim3, *points_by_truth(system, drive))


def one_drive(name: str, seed: int) -> dict[tuple[str, str], Outcome]:
    """Return the outcome for each mapper that `CONDITIONS` pairs with this scene, and each rejection."""
    drive = RenderedDrive(Simulator(plain(room(np.random.default_rng(seed))) if name == "plain room" else name, seed))
    outcomes = {
        (mapper, rejection): one_run(drive, {"mapping.rejection": rejection}, mapper)
        for (scene, mapper), rejection in product(CONDITIONS, REJECTIONS)
        if scene == name
    }
    if name == "room":
        outcomes["PTAM's", "ground only"] = one_run(drive, GROUND_ONLY, "PTAM's")
    return outcomes


def tables(seeds: int = 3) -> list[Table]:
    with ProcessPoolExecutor() as pool:
        jobs = {name: [pool.submit(one_drive, name, seed) for seed in range(seeds)] for name in dict(CONDITIONS)}
        drives = {name: [job.result() for job in own] for name, own in jobs.items()}
    maps = []
    for (name, mapper), rejection in product(CONDITIONS, REJECTIONS):
        coverage, ate, true, wrong = np.transpose([drive[mapper, rejection][1:] for drive in drives[name]])
        unfiltered = sum(drive[mapper, "off"].true_points for drive in drives[name])
        shares = [100 * wrong.sum() / (true + wrong).sum(), round(100 * true.sum() / unfiltered)]
        maps.append([name, mapper, rejection, round((true + wrong).mean()), *shares, coverage.min(), 1e3 * ate.mean()])
    poses = []
    for rejection, (position, rotation) in TABLE_1.items():
        pairs = (pair_up(own["PTAM's", "ground only"].path, own["PTAM's", rejection].path) for own in drives["room"])
        mean = np.vstack([deviations(pair) for pair in pairs]).mean(axis=0)
        ours = (", ".join(f"{value:.{digits}f}" for value in part) for part, digits in ((mean[:3], 1), (mean[3:], 2)))
        poses.append([rejection, next(ours), position, next(ours), rotation])
    header = ["Scene", "Mapper", "Rejection", "Points", "Wrong, %", "True kept, %", "Coverage", "ate_sim3, mm"]
    return [
        Table(header, maps, "maps"),
        Table(["Rejection", "Mean x, y, z, mm", "Published", "Mean pitch, yaw, roll, °", "Published"], poses, "poses"),
    ]


if __name__ == "__main__":
    show(tables())
