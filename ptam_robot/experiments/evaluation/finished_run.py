"""A run's folder, or another system's trajectory, read back for scoring."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.experiments.evaluation.metrics import align, figures, nees, pair_up
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.io.text import read_columns, read_rows, read_text
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError
from ptam_robot.support.timeline import nearest_times

_FROM_SUMMARY = ("track_ms_median", "track_ms_p99", "cpu_ms_per_frame", "peak_rss_mb", "frames", "points", "loops")


class FinishedRun(NamedTuple):
    trajectory: Trajectory
    metric: bool
    folder: Path | None = None

    @staticmethod
    def read(folder: Path) -> "FinishedRun":
        metric = _summary(folder)["scale_source"] is not None
        return FinishedRun(read_trajectory(folder / "trajectory.txt"), metric, folder)

    def own_figures(self) -> dict[str, Any]:
        """Those that need no reference."""
        if self.folder is None:
            return {"metric": self.metric}
        summary, states = _summary(self.folder), [row.fields[1] for row in read_rows(self.folder / "frames.csv")]
        losses = sum(after == "lost" != before for before, after in pairwise(states))
        return {"metric": self.metric, "losses": losses} | {name: summary[name] for name in _FROM_SUMMARY}

    def errors(self, reference: Trajectory) -> dict[str, float]:
        return figures(reference, self.trajectory, self.metric) | {"nees": self._mean_nees(reference)}

    def _mean_nees(self, reference: Trajectory) -> float:
        """Of the live poses, with the worlds made to agree at the first pose, where an estimator's doubt starts."""
        if self.folder is None or not (self.folder / "covariance_live.txt").exists():
            return np.nan
        final = pair_up(reference, self.trajectory)
        live = pair_up(reference, read_trajectory(self.folder / "trajectory_live.txt"))
        times, covariances = _covariances(self.folder / "covariance_live.txt")
        if min(len(final.timestamps), len(live.timestamps), len(times)) < 3 or not self._starts_the_run():
            return np.nan
        scale = 1.0 if self.metric else align(final, True).scale
        truth = final.ours[0] @ scaled(invert(final.truth[0]) @ live.truth, 1 / max(scale, 1e-12))
        values = nees(live._replace(truth=truth), covariances[nearest_times(times, live.timestamps)[0]])
        return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan

    def _starts_the_run(self) -> bool:
        """Whether the final trajectory is in the world frame of the first live poses."""
        assert self.folder is not None
        first = read_trajectory(self.folder / "trajectory_live.txt").timestamps[0]
        return bool(np.abs(self.trajectory.timestamps - first).min() < 1e-5)


def _summary(folder: Path) -> dict[str, Any]:
    text = read_text(folder / "summary.json")
    try:
        summary = json.loads(text)
        return {name: summary[name] for name in ("scale_source", *_FROM_SUMMARY)}
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder / 'summary.json'}: it is damaged; run again, or give trajectory.txt itself"
        ) from None


def _covariances(file: Path) -> tuple[Array, Array]:
    table, (i, j) = read_columns(file, range(22)), np.triu_indices(6)
    covariances = np.zeros((len(table), 6, 6))
    covariances[:, i, j] = covariances[:, j, i] = table[:, 1:]
    return table[:, 0], covariances
