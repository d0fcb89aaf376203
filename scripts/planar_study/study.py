"""The Monte Carlo runs, Table 3 and Fig. 9."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from ptam_robot.kernels.arrays import Array
from scripts.planar_study.planar_ekf import METHODS, PlanarEkf
from scripts.planar_study.world import KNOWN, TESTS, landmarks, sightings, true_poses, wrapped
from scripts.tables import Table

PAPER = {"undelayed": (2, 1, 0, 2), "delayed": (9, 2, 11, 4), "concurrent": (0, 0, 0, 0)}
_DIVERGED_M, _DIVERGED_RAD = 12.0, np.radians(45)  # the paper does not say; this is a fifth of the path
_TRIES_A_RUN = 5


class Outcome(NamedTuple):
    nees: list[Array]  # of each good run
    divergences: int


def one_run(method: str, test: str, seed: int, steps: int | None = None) -> Array | None:
    """The pose's NEES at each step (eq. 35), or None if the filter diverged."""
    points, rng = landmarks(), np.random.default_rng(seed)
    ekf, nees = PlanarEkf(method, TESTS[test], points[:KNOWN], len(points)), []
    for pose in true_poses(TESTS[test].step_s)[1:steps]:
        try:
            ekf.step(*sightings(pose, points, rng))
            error = np.append(ekf.x[:2] - pose[:2], wrapped(ekf.x[2] - pose[2]))
            nees.append(error @ np.linalg.solve(ekf.P[:3, :3], error))
        except np.linalg.LinAlgError:
            return None
        if not (np.hypot(*error[:2]) < _DIVERGED_M and abs(error[2]) < _DIVERGED_RAD):
            return None
    return np.array(nees)


def until_good(method: str, test: str, runs: int) -> Outcome:
    good: list[Array] = []
    with threadpool_limits(1):
        for seed in range(_TRIES_A_RUN * runs):
            if (nees := one_run(method, test, seed)) is not None:
                good.append(nees)
            if len(good) == runs:
                break
    return Outcome(good, seed + 1 - len(good))


def study(pictures: Path, runs: int = 20, processes: int | None = None) -> Table:
    cases = list(product(METHODS, TESTS))
    with ProcessPoolExecutor(processes) as pool:
        outcomes = dict(zip(cases, pool.map(until_good, *zip(*cases, strict=True), [runs] * len(cases)), strict=True))
    rows = []
    for method in METHODS:
        own = [outcomes[method, test] for test in TESTS]
        counts = ", ".join(f"{o.divergences}{'' if len(o.nees) == runs else f' ({len(o.nees)} good)'}" for o in own)
        means = ", ".join(f"{np.mean(o.nees):.0f}" if o.nees else "none" for o in own)
        rows.append([method, counts, ", ".join(map(str, PAPER.get(method, ()))), means])
    figure = Figure(figsize=(10, 6), layout="constrained")
    for axes, test in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, TESTS, strict=True):
        for index, method in enumerate(METHODS):
            if nees := outcomes[method, test].nees:
                axes.semilogy(np.arange(len(nees[0])) * TESTS[test].step_s, np.mean(nees, 0), f"C{index}", label=method)
        axes.axhline(3, color="black", linestyle=":", label="consistent")
        axes.set(title=f"Test {test}", xlabel="seconds", ylabel="average NEES")
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    pictures.mkdir(parents=True, exist_ok=True)
    figure.savefig(pictures / "planar_nees.png", dpi=80)
    return Table(["Method", "Divergences in a, b, c, d", "Published", "Mean NEES in a, b, c, d"], rows)
