"""The three initializations of Munguía and Grau 2010 on images, with the camera and the noise of their 2012 paper."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from itertools import product

import numpy as np

from ptam_robot import Camera
from ptam_robot.evaluation.metrics import Score, score
from ptam_robot.simulation.scenes import room
from ptam_robot.simulation.simulator import Simulator
from scripts.papers.conditions import pixel_noise
from scripts.papers.drives import LOOKS, RenderedDrive
from scripts.tables import Table

CAMERA = Camera("pinhole", (320, 240), (202, 202, 159.5, 119.5))
METHODS = {
    "Undelayed": {"filter.initialization": "undelayed"},
    "Delayed": {"filter.initialization": "delayed"},
    "Concurrent": {"filter.initialization": "concurrent"},
    "Concurrent, as printed": {"filter.initialization": "concurrent", "filter.direction_noise": 1e11},
}
# The papers' filters have the landmarks and nothing else.
LANDMARKS_ALONE = {"filter.floor_scale": False, "filter.building_axes": False, "calibration.refine": False}
PAPERS_NOISE = {
    "filter.match_sigmas": 1,
    "filter.acceleration": 4,
    "filter.angular_acceleration": 4,
    "filter.alpha_min_deg": 5,
}
NOISES = ("ours", "the paper's")
# A run that covers less, or that is further off than this share of its path with the scale fitted, has diverged.
_MIN_COVERAGE, _MAX_ERROR_SHARE = 0.9, 0.02


def one_run(drive: RenderedDrive, method: str, noise: str, seed: int) -> Score:
    settings = LANDMARKS_ALONE | METHODS[method] | (PAPERS_NOISE if noise != "ours" else {})
    with pixel_noise(seed) if noise != "ours" else nullcontext():
        return score(drive.truth, drive.track("filter", settings, ["mount"]).trajectory())


def one_drive(look: str, seed: int) -> dict[tuple[str, str], Score]:
    drive = RenderedDrive(Simulator(LOOKS[look](room(np.random.default_rng(seed))), seed, camera=CAMERA))
    return {(noise, method): one_run(drive, method, noise, seed) for noise, method in product(NOISES, METHODS)}


def _cell(scores: list[Score]) -> str:
    good = [s.ate_sim3 for s in scores if s.coverage >= _MIN_COVERAGE and s.ate_sim3 < _MAX_ERROR_SHARE * s.path_m]
    return (f"{np.median(good):.2g} m, " if good else "") + f"{len(scores) - len(good)} of {len(scores)} diverge"


def table(seeds: int = 3) -> Table:
    with ProcessPoolExecutor() as pool:
        jobs = {look: [pool.submit(one_drive, look, seed) for seed in range(seeds)] for look in LOOKS}
        rows = [
            [look, noise, *(_cell([job.result()[noise, method] for job in jobs[look]]) for method in METHODS)]
            for look, noise in product(LOOKS, NOISES)
        ]
    return Table(["Room", "Noise", *METHODS], rows)
