"""Bergasa et al. 2010, Tables 2 and 3: where inverse depth begins, and patch warping."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from filter_frontend.landmarks.xyz import position_jacobian
from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.vector import landmark_block
from ptam_robot import Camera, Estimate, Stereo
from ptam_robot.evaluation.metrics import pair_up
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.simulation.drive import bend, straight
from ptam_robot.simulation.scenes import Scene, furnished
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.system.system import System
from scripts.papers.conditions import bergasas_rule, pixel_noise
from scripts.papers.drives import LOOKS, RenderedDrive
from scripts.tables import Table, figure, show

CAMERA = Camera("pinhole", (320, 240), (202, 202, 159.5, 119.5))
STEREO = Stereo(CAMERA, (0.15, 0.0, 0.0))
ROUTES = {
    "corridor": ((-1.0, -1.4, 22.0, 1.4), [straight(10, 0.7)]),
    "L": ((-2.0, -2.0, 12.0, 10.0), [straight(5, 0.7), bend(90, 1, 0.6), straight(2, 0.7)]),
    "loop": ((-6.0, -4.0, 10.0, 10.0), [straight(3, 0.7), bend(90, 1, 0.6), straight(2.8, 0.7), bend(90, 1, 0.6)] * 2),
}
CASES = {
    "no inverse depth": {"filter.inverse_depth": False},
    "beyond 10 m": {"filter.xyz_within_m": 10},
    "beyond 5.7 m": {"filter.xyz_within_m": 5.7},
    "no warping": {"filter.xyz_within_m": 5.7, "filter.warping": False},
}
# The paper's filter measures at most 15 features, all in both cameras, and has nothing but them.
PAPERS_FILTER = {
    "filter.max_landmarks": 15,
    "filter.stereo_only": True,
    "filter.match_sigmas": 1,
    "filter.inverse_depth": False,
    "calibration.refine": False,
}
CONDITIONS = (("textured", "ours"), ("textured", "the paper's"), ("plain", "the paper's"))
TABLE_2 = {  # per cent inverse, the errors in X and Z, and the mean trace, for the first three cases
    "corridor": [(0, 0.94, 0.42, 0.135), (5.2, 0.93, 0.46, 0.028), (24.3, 0.76, 0.38, 0.007)],
    "L": [(0, 0.50, 0.40, 0.185), (7.9, 0.55, 0.10, 0.025), (19.2, 0.55, 0.21, 0.008)],
    "loop": [(0, 0.41, 0.98, 0.259), (5.3, 0.38, 0.63, 0.047), (12.4, 0.22, 0.38, 0.031)],
}
TABLE_3 = {  # features, attempts and per cent successful, with warping and without
    "corridor": [(68, 6398, 90.4), (85, 6283, 89.3)],
    "L": [(105, 10297, 88.7), (116, 11627, 76.7)],
}


class Figures(NamedTuple):
    """The first four are those of Table 2, and the last three those of Table 3."""

    inverse_pct: float
    error_x_m: float
    error_z_m: float
    block_trace: float  # the mean over the features, of the block in whichever form each has
    position_trace_m2: float  # the median over the features, of the position's covariance
    coverage: float
    features: float
    attempts: float
    successful_pct: float


def one_case(drive: RenderedDrive, settings: dict[str, Any]) -> Figures:
    first_depth: dict[int, float] = {}
    last: dict[int, tuple[float, float, int, int]] = {}

    def watch(system: System, _: Estimate) -> None:
        if (ekf := system.frontend.ekf) is None:
            return
        state, own = ekf.state, ekf.state.landmarks
        y = np.column_stack([own.y[:, :5], np.maximum(own.y[:, 5], 1e-3)])
        J, P = position_jacobian(y, own.axes), state.joint_covariances(landmark_block(np.arange(len(y))))[:, 6:, 6:]
        depths = from_camera(y, own.axes, state.T_world_camera)[0][:, 2] / y[:, 5]
        for index, landmark in enumerate(own.id.tolist()):
            first_depth.setdefault(landmark, depths[index])
            traces = np.trace(P[index]), np.trace(J[index] @ P[index] @ J[index].T)
            last[landmark] = *traces, own.attempts[index], own.found[index]

    pairs = pair_up(drive.truth, drive.track("filter", settings, ["stereo"], watch).trajectory())
    error = np.abs(invert(pairs.truth[0]) @ pairs.truth - invert(pairs.ours[0]) @ pairs.ours)[:, :3, 3].mean(axis=0)
    blocks, positions, attempts, found = np.array(list(last.values())).T
    far = np.mean(np.array(list(first_depth.values())) > settings.get("filter.xyz_within_m", np.inf))
    success = 100 * found.sum() / attempts.sum()
    coverage = len(pairs.timestamps) / len(drive.truth.timestamps)
    traces = blocks.mean(), np.median(positions)
    return Figures(100 * far, error[0], error[2], *traces, coverage, len(last), attempts.sum(), success)


def as_in_the_paper(drive: RenderedDrive, settings: dict[str, Any], seed: int) -> Figures:
    # Without inverse depth, only a landmark that shows no disparity at all cannot be XYZ.
    with pixel_noise(seed), bergasas_rule(settings.get("filter.xyz_within_m", 1e3)):
        return one_case(drive, settings | PAPERS_FILTER)


def one_drive(name: str, look: str, seed: int) -> dict[str, list[Figures]]:
    """Return the figures of each case, for each filter that `CONDITIONS` pairs with this look."""
    walls, route = ROUTES[name]
    scene = LOOKS[look](Scene(np.array(furnished(np.random.default_rng(seed), walls, 0.4)), route))
    drive = RenderedDrive(Simulator(scene, seed, STEREO, CAMERA))
    return {
        kind: [
            one_case(drive, case) if kind == "ours" else as_in_the_paper(drive, case, seed) for case in CASES.values()
        ]
        for own_look, kind in CONDITIONS
        if own_look == look
    }


def tables(seeds: int = 3) -> list[Table]:
    with ProcessPoolExecutor() as pool:
        jobs = {key: [pool.submit(one_drive, *key, seed) for seed in range(seeds)] for key in product(ROUTES, LOOKS)}
    thresholds, warping = [], []
    for name in ROUTES:
        for look, kind in CONDITIONS:
            medians = np.median([job.result()[kind] for job in jobs[name, look]], axis=0)
            by_threshold, by_warping = Figures(*medians[:3].T), Figures(*medians[2:].T)
            thresholds.append([name, look, kind, *map(_series, by_threshold[:5]), by_threshold.coverage.min()])
            warping.append([name, look, kind, *map(_series, by_warping[-3:])])
        thresholds.append([name, "published", "", *map(_series, np.transpose(TABLE_2[name])), "", ""])
        if name in TABLE_3:
            warping.append([name, "published", "", *map(_series, np.transpose(TABLE_3[name]))])
    label = ["Drive", "Scene", "Filter"]
    errors = ["Inverse features, %", "Error in X, m", "Error in Z, m", "Trace of a block", "Trace of a position, m²"]
    return [
        Table([*label, *errors, "Coverage"], thresholds, "threshold"),
        Table([*label, "Features", "Attempts", "Successful, %"], warping, "warping"),
    ]


def _series(values: Array) -> str:
    return " / ".join(figure(float(f"{value:.2g}") if value < 10 else value) for value in values)


if __name__ == "__main__":
    show(tables())
