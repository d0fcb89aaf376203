"""A run's folder, or another system's trajectory, read back for scoring."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.evaluation.metrics import MIN_SCORED_POSES, align, figures, nees, pair_up
from ptam_robot.geometry.poses import invert, scaled
from ptam_robot.io.text import read_columns, read_rows, read_text
from ptam_robot.io.timeline import nearest_times
from ptam_robot.io.trajectory_file import read_trajectory
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError

# These figures are copied from a run's summary.json.
_FROM_SUMMARY = ("track_ms_median", "track_ms_p99", "cpu_ms_per_frame", "peak_rss_mb", "frames", "points", "loops")
# The files hold timestamps to the microsecond, so two that are this close belong to the same frame.
_MAX_SAME_FRAME_GAP_S = 1e-5


class FinishedRun(NamedTuple):
    """A trajectory to score, with the folder of the run that made it."""

    trajectory: Trajectory
    metric: bool  # whether it is in metres
    folder: Path | None = None  # None for a trajectory file alone

    @staticmethod
    def read(folder: Path) -> "FinishedRun":
        """Read the final trajectory in a run's folder."""
        metric = _read_summary(folder)["scale_source"] is not None
        return FinishedRun(read_trajectory(folder / "trajectory.txt"), metric, folder)

    def run_statistics(self) -> dict[str, Any]:
        """Return the figures that need no reference, such as timings and how often tracking was lost."""
        if self.folder is None:
            return {"metric": self.metric}
        summary = _read_summary(self.folder)
        states = [row.fields[1] for row in read_rows(self.folder / "frames.csv")]
        losses = sum(before != "lost" and after == "lost" for before, after in pairwise(states))
        return {"metric": self.metric, "losses": losses} | {name: summary[name] for name in _FROM_SUMMARY}

    def warnings(self) -> list[tuple[str, str]]:
        """Return the kind and the message of each warning that the run gave."""
        return _read_summary(self.folder)["warnings"] if self.folder else []

    def errors(self, reference: Trajectory) -> dict[str, float]:
        """Return every error against the reference by its column's name. One that cannot be measured is NaN."""
        return figures(reference, self.trajectory, self.metric) | {"nees": self._mean_nees(reference)}

    def _mean_nees(self, reference: Trajectory) -> float:
        """Return the mean NEES of the live poses.

        The two worlds are made to agree at the first pose, since an estimator's uncertainty grows from there.
        """
        if self.folder is None or not (self.folder / "covariance_live.txt").exists():
            return np.nan
        final = pair_up(reference, self.trajectory)
        live = pair_up(reference, read_trajectory(self.folder / "trajectory_live.txt"))
        times, covariances = _read_covariances(self.folder / "covariance_live.txt")
        pose_count = min(len(final.timestamps), len(live.timestamps), len(times))
        if pose_count < MIN_SCORED_POSES or not self._is_first_segment():
            return np.nan
        scale = 1.0 if self.metric else align(final, with_scale=True).scale
        truth = final.ours[0] @ scaled(invert(final.truth[0]) @ live.truth, 1 / max(scale, 1e-12))
        values = nees(live._replace(truth=truth), covariances[nearest_times(times, live.timestamps)[0]])
        return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan

    def _is_first_segment(self) -> bool:
        """Return whether the final trajectory includes the first live pose, and so shares its world frame."""
        assert self.folder is not None
        first = read_trajectory(self.folder / "trajectory_live.txt").timestamps[0]
        return bool(np.abs(self.trajectory.timestamps - first).min() < _MAX_SAME_FRAME_GAP_S)


def _read_summary(folder: Path) -> dict[str, Any]:
    """Read the entries of summary.json that scoring needs."""
    text = read_text(folder / "summary.json")
    try:
        summary = json.loads(text)
        # The run folders of older releases have no warnings.
        warnings = [(str(warning["kind"]), str(warning["message"])) for warning in summary.get("warnings", [])]
        return {name: summary[name] for name in ("scale_source", *_FROM_SUMMARY)} | {"warnings": warnings}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{folder / 'summary.json'}: it is damaged; run again, or give trajectory.txt itself"
        ) from None


def _read_covariances(file: Path) -> tuple[Array, Array]:
    """Read covariance_live.txt, and return its timestamps and its (N, 6, 6) covariances."""
    table = read_columns(file, range(22))
    i, j = np.triu_indices(6)
    covariances = np.zeros((len(table), 6, 6))
    covariances[:, i, j] = covariances[:, j, i] = table[:, 1:]
    return table[:, 0], covariances
