"""The report's figures."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial.transform import Rotation

from ptam_robot.experiments.comparison.results import Trial
from ptam_robot.experiments.comparison.verdict import Standings
from ptam_robot.experiments.evaluation.metrics import (
    Alignment,
    Pairs,
    align,
    pair_up,
    position_errors,
    turn_between_worlds,
)
from ptam_robot.geometry.poses import make_pose
from ptam_robot.io.export.overview import without_outliers
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.storage import read_ply

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # names are text
    "svg.hashsalt": "ptam-robot",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}
_REFERENCE = "0.78"
_MOST_POINTS = 8000


class _Line(NamedTuple):
    name: str
    colour: Any
    pairs: Pairs
    alignment: Alignment
    cloud: Array | None


def _colour(index: int) -> Any:
    return colormaps["tab10"](index % 10)


class TrialFigures:
    """Every path is laid on the reference, with its scale fitted only if it is not in metres."""

    def __init__(self, trial: Trial) -> None:
        assert trial.reference is not None
        self._reference, self._lines = trial.reference, []
        self._stand_in, self._T_plan_world = trial.baseline, _plan_view(trial.reference.T_world_camera)
        self._unit = "m" if not trial.baseline or any(run and run.metric for _, run in trial.entries) else "units"
        for index, (row, run) in enumerate(trial.entries):
            if run and len((pairs := pair_up(trial.reference, run.trajectory)).timestamps) >= 3:
                cloud = read_ply(run.folder / "map.ply") if run.folder else None
                self._lines.append(_Line(row["variant"], _colour(index), pairs, align(pairs, not run.metric), cloud))

    def __iter__(self) -> Iterator[tuple[str, Figure]]:
        if self._lines:
            yield from (("paths", self._paths()), ("error", self._error()), ("components", self._components()))
        if any(line.cloud is not None for line in self._lines):
            yield "maps", self._maps()

    def _paths(self) -> Figure:
        figure = self._figure(5)
        self._draw_paths(axes := figure.subplots(), self._lines)
        axes.set_adjustable("datalim")
        return figure

    def _draw_paths(self, axes: Axes, lines: Sequence[_Line]) -> None:
        truth = self._T_plan_world.move(self._reference.T_world_camera[:, :3, 3])
        axes.plot(*truth.T[:2], color=_REFERENCE, linewidth=5)
        for line in lines:
            path = self._T_plan_world.move(line.alignment.move(line.pairs.ours[:, :3, 3]))
            axes.plot(*self._broken(line, path).T[:2], color=line.colour, linewidth=1.2)
        axes.plot(*truth[0, :2], "ko", markersize=5)
        axes.set(xlabel=f"x, {self._unit}", ylabel=f"y, {self._unit}")
        axes.set_aspect("equal")

    def _error(self) -> Figure:
        figure = self._figure(3, with_reference=False)
        axes = figure.subplots()
        for line in self._lines:
            self._over_time(axes, line, np.linalg.norm(position_errors(line.pairs, line.alignment), axis=1))
        what = f"distance from {self._stand_in}" if self._stand_in else "position error"
        axes.set(xlabel="time, s", ylabel=f"{what}, {self._unit}", ylim=(0, None))
        return figure

    def _components(self) -> Figure:
        figure, times = self._figure(5.5), self._reference.timestamps
        grid, truth = figure.subplots(3, 2, sharex=True).T.ravel(), self._six(self._reference.T_world_camera)
        labels = [f"{name}, {self._unit}" for name in "xyz"] + [f"{name}, °" for name in ("roll", "pitch", "yaw")]
        for axes, values, label in zip(grid, truth.T, labels, strict=True):
            axes.plot(times - times[0], values, color=_REFERENCE, linewidth=4)
            axes.set_ylabel(label)
        for line in self._lines:
            poses = line.alignment.apply(line.pairs.ours)
            poses[:, :3, :3] = turn_between_worlds(line.pairs).as_matrix() @ line.pairs.ours[:, :3, :3]
            six, theirs = self._six(poses), truth[np.isin(times, line.pairs.timestamps)]
            six[:, 3:] -= 360 * np.round((six[:, 3:] - theirs[:, 3:]) / 360)
            for axes, values in zip(grid, six.T, strict=True):
                self._over_time(axes, line, values)
        for axes in grid[2::3]:
            axes.set_xlabel("time, s")
        return figure

    def _maps(self) -> Figure:
        lines = [line for line in self._lines if line.cloud is not None]
        columns = min(len(lines), 3)
        figure = Figure(figsize=(9, 4 * math.ceil(len(lines) / columns)), layout="constrained")
        for index, line in enumerate(lines):
            assert line.cloud is not None
            first = figure.axes[0] if index else None
            axes, cloud = (
                figure.add_subplot(math.ceil(len(lines) / columns), columns, index + 1, sharex=first, sharey=first),
                without_outliers(line.cloud, _MOST_POINTS),
            )
            x, y, z = self._T_plan_world.move(line.alignment.move(cloud)).T
            axes.scatter(x, y, c=z, s=2, linewidths=0, rasterized=True)
            self._draw_paths(axes, [line])
            axes.set_title(f"{line.name}: {len(line.cloud)} points")
        return figure

    def _six(self, poses: Array) -> Array:
        """Position, then roll, pitch and yaw of a camera that looks along x when all are zero."""
        poses = self._T_plan_world.apply(poses)
        level = np.stack([poses[:, :3, 2], -poses[:, :3, 0], -poses[:, :3, 1]], axis=2)
        angles = Rotation.from_matrix(level).as_euler("xyz", degrees=True)
        return np.hstack([poses[:, :3, 3], np.unwrap(angles, period=360, axis=0)])

    def _over_time(self, axes: Axes, line: _Line, values: Array) -> None:
        table = np.column_stack([line.pairs.timestamps - self._reference.timestamps[0], values])
        axes.plot(*self._broken(line, table).T, color=line.colour, linewidth=1.1)

    def _broken(self, line: _Line, table: Array) -> Array:
        """So that no stroke is drawn across frames without a pose."""
        steps = np.diff(line.pairs.timestamps)
        return np.insert(table, np.flatnonzero(steps > max(5 * np.median(steps), 0.5)) + 1, np.nan, axis=0)

    def _figure(self, height: float, with_reference: bool = True) -> Figure:
        figure = Figure(figsize=(9, height), layout="constrained")
        keys = [(line.name, Line2D([], [], color=line.colour)) for line in self._lines]
        if with_reference and not self._stand_in:
            keys.insert(0, ("reference", Line2D([], [], color=_REFERENCE, linewidth=5)))
        _legend(figure, keys)
        return figure


def accuracy_against_cpu(standings: Standings) -> Figure | None:
    figure, keys = Figure(figsize=(9, 4.5), layout="constrained"), {}
    axes, parallel = figure.subplots(), False
    for (sequence, rows), marker in zip(standings.items(), "osD^vPX*<>hp" * len(standings), strict=False):
        for index, row in enumerate(rows):
            cpu, error = row["cpu_ms_per_frame"], 100 * row["ate_se3" if row["rigid"] else "ate_sim3"]
            if cpu > 0 and error > 0 and row["path_m"] > 0:
                fill = _colour(index) if row["coverage"] >= 0.9 else "none"
                axes.plot(cpu, error / row["path_m"], marker, color=_colour(index), markerfacecolor=fill, markersize=8)
                keys[0, row["variant"]] = Line2D([], [], color=_colour(index), linewidth=5)
                keys[1, sequence] = Line2D([], [], color="0.3", marker=marker, linestyle="")
                parallel |= bool(row["parallel"])
    axes.set(xlabel="CPU a frame, ms" + " (timed in parallel)" * parallel, ylabel="ATE, % of the path", yscale="log")
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else "")
    _legend(figure, [(key[1], keys[key]) for key in sorted(keys, key=lambda key: key[0])])
    return figure if keys else None


def _legend(figure: Figure, keys: Sequence[tuple[str, Line2D]]) -> None:
    if keys:
        handles, names = (
            [handle for _, handle in keys],
            [f" {name[:60]}" for name, _ in keys],
        )  # a leading _ would hide one
        figure.legend(handles, names, loc="outside lower center", ncols=min(len(keys), 5), frameon=False)


def _plan_view(poses: Array) -> Alignment:
    """Into a frame whose z is up: the world's axis that is nearest to the cameras' own up."""
    up = -poses[:, :3, 1].mean(axis=0)
    axis = int(np.abs(up).argmax())
    z, x = np.eye(3)[axis] * (1 if up[axis] >= 0 else -1), np.eye(3)[1 if axis == 0 else 0]
    return Alignment(make_pose(np.array([x, np.cross(z, x), z]), np.zeros(3)), 1.0)
