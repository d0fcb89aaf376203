"""Bergasa et al. 2010, Tables 2 and 3: where inverse depth begins, and patch warping."""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from filter_frontend.landmarks.xyz import position_jacobian
from filter_frontend.state.inverse_depth import from_camera
from filter_frontend.state.vector import landmark_block
from ptam_robot import Camera, Estimate, Stereo
from ptam_robot.estimation.system import System
from ptam_robot.experiments.evaluation.metrics import pair_up
from ptam_robot.experiments.simulation.drive import bend, straight
from ptam_robot.experiments.simulation.scenes import Scene, furnished
from ptam_robot.experiments.simulation.simulator import Simulator
from ptam_robot.geometry.poses import invert
from scripts.papers.drives import RenderedDrive
from scripts.tables import table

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
TABLE_2 = {  # per cent inverse, the errors in X and Z, and the mean trace, for the first three cases
    "corridor": [(0, 0.94, 0.42, 0.135), (5.2, 0.93, 0.46, 0.028), (24.3, 0.76, 0.38, 0.007)],
    "L": [(0, 0.50, 0.40, 0.185), (7.9, 0.55, 0.10, 0.025), (19.2, 0.55, 0.21, 0.008)],
    "loop": [(0, 0.41, 0.98, 0.259), (5.3, 0.38, 0.63, 0.047), (12.4, 0.22, 0.38, 0.031)],
}
TABLE_3 = {  # features, attempts and per cent successful, with warping and without
    "corridor": [(68, 6398, 90.4), (85, 6283, 89.3)],
    "L": [(105, 10297, 88.7), (116, 11627, 76.7)],
}


def one_case(drive: RenderedDrive, settings: dict[str, Any]) -> list[float]:
    """Table 2's four figures, then Table 3's three."""
    first_depth: dict[int, float] = {}
    last: dict[int, tuple[float, int, int]] = {}

    def watch(system: System, _: Estimate) -> None:
        if (ekf := system.frontend.ekf) is None:
            return
        state, own = ekf.state, ekf.state.landmarks
        y = np.column_stack([own.y[:, :5], np.maximum(own.y[:, 5], 1e-3)])
        J, P = position_jacobian(y, own.axes), state.joint_covariances(landmark_block(np.arange(len(y))))[:, 6:, 6:]
        depths = from_camera(y, own.axes, state.T_world_camera)[0][:, 2] / y[:, 5]
        for index, landmark in enumerate(own.id.tolist()):
            first_depth.setdefault(landmark, depths[index])
            last[landmark] = np.trace(J[index] @ P[index] @ J[index].T), own.attempts[index], own.found[index]

    pairs = pair_up(drive.truth, drive.track("filter", settings, ["stereo"], watch).trajectory())
    error = np.abs(invert(pairs.truth[0]) @ pairs.truth - invert(pairs.ours[0]) @ pairs.ours)[:, :3, 3].mean(axis=0)
    traces, attempts, found = np.array(list(last.values())).T
    far = np.mean(np.array(list(first_depth.values())) > settings.get("filter.xyz_within_m", np.inf))
    success = 100 * found.sum() / attempts.sum()
    return [100 * far, error[0], error[2], np.median(traces), len(last), attempts.sum(), success]


def one_drive(name: str, seed: int) -> list[list[float]]:
    walls, route = ROUTES[name]
    scene = Scene(np.array(furnished(np.random.default_rng(seed), walls, 0.4)), route)
    drive = RenderedDrive(Simulator(scene, seed, STEREO, CAMERA))
    return [one_case(drive, settings) for settings in CASES.values()]


def beside(ours: list[float], paper: tuple[float, ...] | None) -> list[str]:
    cells = [f"{value:.0f}" if value >= 100 else f"{value:.3g}" for value in ours]
    return [f"{cell} ({theirs})" for cell, theirs in zip(cells, paper, strict=True)] if paper else cells


def main(seeds: int = 3) -> None:
    with ProcessPoolExecutor() as pool:
        jobs = {name: [pool.submit(one_drive, name, seed) for seed in range(seeds)] for name in ROUTES}
        means = {name: np.mean([job.result() for job in own], axis=0) for name, own in jobs.items()}
    table(
        ["Drive", "Case", "Inverse features, %", "Error in X, m", "Error in Z, m", "Trace of a feature, m²"],
        (
            [name, case, *beside(ours[:4], paper)]
            for name in ROUTES
            for case, ours, paper in zip(CASES, means[name], TABLE_2[name], strict=False)
        ),
    )
    table(
        ["Drive", "Warping", "Features", "Attempts", "Successful, %"],
        (
            [name, warping, *beside(ours[4:], paper)]
            for name in ROUTES
            for warping, ours, paper in zip(("on", "off"), means[name][2:], TABLE_3.get(name, [None] * 2), strict=True)
        ),
    )


if __name__ == "__main__":
    main()
