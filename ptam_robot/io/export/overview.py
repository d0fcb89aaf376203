"""A picture of a run: its path and map from above and from the side."""

from pathlib import Path

import numpy as np

from ptam_robot.kernels.arrays import Array

_MOST_POINTS = 40_000


def draw_overview(
    file: Path, title: str, path: Array, cloud: Array, *, z_up: bool, metric: bool, truth: Array | None = None
) -> None:
    """`path`, `cloud` and `truth` are (N, 3). Without `z_up` the world has the first camera's axes."""
    from matplotlib.figure import Figure  # slow to import, and not needed until the end

    unit, names = "m" if metric else "arbitrary units", ("x", "y", "z")
    if not z_up:
        path, cloud = (points[:, [0, 2, 1]] * [1, 1, -1] for points in (path, cloud))
        names = ("x (right of the first view)", "z (ahead)", "-y (up)")
    cloud = without_strays(cloud, _MOST_POINTS)
    figure = Figure(figsize=(10, 10), dpi=110, layout="constrained")
    figure.suptitle(title, parse_math=False)
    above, side = figure.subplots(2, 1, height_ratios=[3, 1])
    for axes, up, heading in ((above, 1, "From above"), (side, 2, "From the side")):
        axes.scatter(cloud[:, 0], cloud[:, up], c=cloud[:, 2], s=2, linewidths=0, label="map, by height")
        if truth is not None:
            axes.plot(truth[:, 0], truth[:, up], color="0.65", linewidth=5, label="true path")
        axes.plot(path[:, 0], path[:, up], color="crimson", linewidth=1.5, label="estimated path")
        axes.plot(path[:1, 0], path[:1, up], "o", color="black", label="start")
        axes.set(title=heading, xlabel=f"{names[0]}, {unit}", ylabel=f"{names[up]}, {unit}")
        axes.set_aspect("equal", adjustable="datalim")
    figure.legend(*above.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(file)


def without_strays(cloud: Array, most: int) -> Array:
    """At most so many points, without the few far ones that would shrink everything else."""
    if len(cloud) == 0:
        return cloud
    cloud = cloud[:: len(cloud) // most + 1]
    low, high = np.percentile(cloud, [1, 99], axis=0)
    margin = 0.1 * (high - low)
    return cloud[((cloud >= low - margin) & (cloud <= high + margin)).all(axis=1)]
