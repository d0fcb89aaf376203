"""The figures of a comparison's report: paths, errors, pose components, maps, and accuracy against CPU."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial.transform import Rotation

from ptam_robot.comparison.results import Trial
from ptam_robot.comparison.verdict import MedianRows
from ptam_robot.evaluation.metrics import (
    MIN_SCORED_POSES,
    Alignment,
    Pairs,
    align,
    pair_up,
    position_errors,
    rotation_between_worlds,
)
from ptam_robot.geometry.poses import make_pose
from ptam_robot.io.export.overview import without_outliers
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.ply import read_ply

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A name with dollar signs is not a formula.
    "svg.hashsalt": "ptam-robot",  # A fixed salt makes the ids in an SVG repeat.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}
_REFERENCE_COLOUR = "0.78"
# A map is thinned to this many points, which is enough to show its shape.
_MAX_CLOUD_POINTS = 8000
# A line is broken where the time between two poses exceeds both this many typical steps and this duration.
_MIN_GAP_STEPS = 5
_MIN_GAP_S = 0.5
# A run that covers less gets a hollow mark, because its error describes only part of the recording.
_MIN_FILLED_MARK_COVERAGE = 0.9
# Longer names are cut, so that the legend fits under the figure.
_MAX_LEGEND_CHARS = 60


class _Line(NamedTuple):
    """One run as it is drawn."""

    name: str
    colour: Any
    pairs: Pairs
    alignment: Alignment
    cloud: Array | None  # the map's points in the run's own world; None for an external system


def _colour(index: int) -> Any:
    return colormaps["tab10"](index % 10)


class TrialFigures:
    """Iterates over the figures of one trial, each with the name of its section in the report.

    Every path is aligned to the reference, with its scale fitted only if it is not in metres.
    """

    def __init__(self, trial: Trial) -> None:
        assert trial.reference is not None
        self._reference = trial.reference
        self._baseline = trial.baseline
        self._to_plan_view = _plan_view(trial.reference.T_world_camera)
        self._unit = "m" if not trial.baseline or any(run and run.metric for _, run in trial.entries) else "units"
        self._lines: list[_Line] = []
        for index, (row, run) in enumerate(trial.entries):
            if run and len((pairs := pair_up(trial.reference, run.trajectory)).timestamps) >= MIN_SCORED_POSES:
                cloud = read_ply(run.folder / "map.ply") if run.folder else None
                alignment = align(pairs, with_scale=not run.metric)
                self._lines.append(_Line(row["variant"], _colour(index), pairs, alignment, cloud))

    def __iter__(self) -> Iterator[tuple[str, Figure]]:
        if self._lines:
            yield from (("paths", self._paths()), ("error", self._error()), ("components", self._components()))
        if any(line.cloud is not None for line in self._lines):
            yield "maps", self._maps()

    def _paths(self) -> Figure:
        """Draw all the paths from above."""
        figure = self._new_figure(5)
        axes = figure.subplots()
        self._draw_paths(axes, self._lines)
        axes.set_adjustable("datalim")
        return figure

    def _draw_paths(self, axes: Axes, lines: Sequence[_Line]) -> None:
        """Draw the reference and these runs from above, with a dot at the first position."""
        truth = self._to_plan_view.move(self._reference.T_world_camera[:, :3, 3])
        axes.plot(*truth.T[:2], color=_REFERENCE_COLOUR, linewidth=5)
        for line in lines:
            path = self._to_plan_view.move(line.alignment.move(line.pairs.ours[:, :3, 3]))
            axes.plot(*self._with_gaps(line, path).T[:2], color=line.colour, linewidth=1.2)
        axes.plot(*truth[0, :2], "ko", markersize=5)
        axes.set(xlabel=f"x, {self._unit}", ylabel=f"y, {self._unit}")
        axes.set_aspect("equal")

    def _error(self) -> Figure:
        """Draw each run's position error over time."""
        figure = self._new_figure(3, with_reference=False)
        axes = figure.subplots()
        for line in self._lines:
            self._draw_over_time(axes, line, np.linalg.norm(position_errors(line.pairs, line.alignment), axis=1))
        quantity = f"distance from {self._baseline}" if self._baseline else "position error"
        axes.set(xlabel="time, s", ylabel=f"{quantity}, {self._unit}", ylim=(0, None))
        return figure

    def _components(self) -> Figure:
        """Draw x, y, z, roll, pitch and yaw over time, each in a panel of its own."""
        figure = self._new_figure(5.5)
        grid = figure.subplots(3, 2, sharex=True).T.ravel()
        times = self._reference.timestamps
        truth = self._pose_components(self._reference.T_world_camera)
        labels = [f"{name}, {self._unit}" for name in "xyz"] + [f"{name}, °" for name in ("roll", "pitch", "yaw")]
        for axes, values, label in zip(grid, truth.T, labels, strict=True):
            axes.plot(times - times[0], values, color=_REFERENCE_COLOUR, linewidth=4)
            axes.set_ylabel(label)
        for line in self._lines:
            poses = line.alignment.apply(line.pairs.ours)
            poses[:, :3, :3] = rotation_between_worlds(line.pairs).as_matrix() @ line.pairs.ours[:, :3, :3]
            components = self._pose_components(poses)
            paired_truth = truth[np.isin(times, line.pairs.timestamps)]
            # Unwrapped angles may differ from the reference's by whole turns.
            components[:, 3:] -= 360 * np.round((components[:, 3:] - paired_truth[:, 3:]) / 360)
            for axes, values in zip(grid, components.T, strict=True):
                self._draw_over_time(axes, line, values)
        for axes in grid[2::3]:
            axes.set_xlabel("time, s")
        return figure

    def _maps(self) -> Figure:
        """Draw each run's map from above, coloured by height, in panels that share their axes."""
        lines = [line for line in self._lines if line.cloud is not None]
        columns = min(len(lines), 3)
        rows = math.ceil(len(lines) / columns)
        figure = Figure(figsize=(9, 4 * rows), layout="constrained")
        for index, line in enumerate(lines):
            assert line.cloud is not None
            first = figure.axes[0] if index else None
            axes = figure.add_subplot(rows, columns, index + 1, sharex=first, sharey=first)
            cloud = without_outliers(line.cloud, _MAX_CLOUD_POINTS)
            x, y, z = self._to_plan_view.move(line.alignment.move(cloud)).T
            axes.scatter(x, y, c=z, s=2, linewidths=0, rasterized=True)
            self._draw_paths(axes, [line])
            axes.set_title(f"{line.name}: {len(line.cloud)} points")
        return figure

    def _pose_components(self, poses: Array) -> Array:
        """Return rows of x, y, z, roll, pitch and yaw in the plan view. At zero angles a camera looks along x."""
        poses = self._to_plan_view.apply(poses)
        forward_left_up = np.stack([poses[:, :3, 2], -poses[:, :3, 0], -poses[:, :3, 1]], axis=2)
        angles = Rotation.from_matrix(forward_left_up).as_euler("xyz", degrees=True)
        return np.hstack([poses[:, :3, 3], np.unwrap(angles, period=360, axis=0)])

    def _draw_over_time(self, axes: Axes, line: _Line, values: Array) -> None:
        table = np.column_stack([line.pairs.timestamps - self._reference.timestamps[0], values])
        axes.plot(*self._with_gaps(line, table).T, color=line.colour, linewidth=1.1)

    def _with_gaps(self, line: _Line, table: Array) -> Array:
        """Insert a row of NaN into the table at each gap in the run's poses, so that no stroke is drawn across it."""
        steps = np.diff(line.pairs.timestamps)
        is_gap = steps > max(_MIN_GAP_STEPS * np.median(steps), _MIN_GAP_S)
        return np.insert(table, np.flatnonzero(is_gap) + 1, np.nan, axis=0)

    def _new_figure(self, height: float, with_reference: bool = True) -> Figure:
        """Return an empty figure of this height in inches, with a legend of the runs."""
        figure = Figure(figsize=(9, height), layout="constrained")
        keys = [(line.name, Line2D([], [], color=line.colour)) for line in self._lines]
        if with_reference and not self._baseline:
            keys.insert(0, ("reference", Line2D([], [], color=_REFERENCE_COLOUR, linewidth=5)))
        _add_legend(figure, keys)
        return figure


def accuracy_against_cpu(medians: MedianRows) -> Figure | None:
    """Plot ATE, as a share of the path, against CPU time, with a colour for each variant and a mark for each recording.

    Return None if no run has both figures.
    """
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    variant_keys, sequence_keys = {}, {}
    parallel = False
    for (sequence, rows), marker in zip(medians.items(), "osD^vPX*<>hp" * len(medians), strict=False):
        for index, row in enumerate(rows):
            cpu_ms = row["cpu_ms_per_frame"]
            error_cm = 100 * row["ate_se3" if row["rigid"] else "ate_sim3"]
            if cpu_ms > 0 and error_cm > 0 and row["path_m"] > 0:
                colour = _colour(index)
                fill = colour if row["coverage"] >= _MIN_FILLED_MARK_COVERAGE else "none"
                axes.plot(cpu_ms, error_cm / row["path_m"], marker, color=colour, markerfacecolor=fill, markersize=8)
                variant_keys[row["variant"]] = Line2D([], [], color=colour, linewidth=5)
                sequence_keys[sequence] = Line2D([], [], color="0.3", marker=marker, linestyle="")
                parallel |= bool(row["parallel"])
    caveat = " (timed in parallel)" if parallel else ""
    axes.set(xlabel=f"CPU a frame, ms{caveat}", ylabel="ATE, % of the path", yscale="log")
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    axes.yaxis.set_major_formatter("{x:g}")
    # Of the minor ticks in each decade, only those at 2, 3 and 5 get a label.
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "235" else "")
    keys = [*variant_keys.items(), *sequence_keys.items()]
    _add_legend(figure, keys)
    return figure if keys else None


def _add_legend(figure: Figure, keys: Sequence[tuple[str, Line2D]]) -> None:
    """Put a legend of these names and their symbols under the figure."""
    if keys:
        handles = [handle for _, handle in keys]
        # The leading space keeps matplotlib from hiding a name that begins with an underscore.
        names = [f" {name[:_MAX_LEGEND_CHARS]}" for name, _ in keys]
        figure.legend(handles, names, loc="outside lower center", ncols=min(len(keys), 5), frameon=False)


def _plan_view(poses: Array) -> Alignment:
    """Return the rotation into a frame whose z is up, taken as the world axis nearest to the cameras' mean up."""
    up = -poses[:, :3, 1].mean(axis=0)
    axis = int(np.abs(up).argmax())
    z = np.eye(3)[axis] * (1 if up[axis] >= 0 else -1)
    x = np.eye(3)[1 if axis == 0 else 0]
    return Alignment(make_pose(np.array([x, np.cross(z, x), z]), np.zeros(3)), 1.0)
