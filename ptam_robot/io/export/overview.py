"""A picture of a run: its path, map and floor plan from above, and from the side."""

from pathlib import Path

import numpy as np

from ptam_robot.estimate import FloorPlan
from ptam_robot.io.export.grid import UNKNOWN, grid_image
from ptam_robot.kernels.arrays import Array

# More points than this would slow the drawing and add little to the picture.
_MAX_DRAWN_POINTS = 40_000
# The bulk of a cloud lies between these percentiles on each axis. Points are kept within that box, widened on each side
# by this share of its size so that the cloud's own edges stay.
_LOW_PERCENTILE = 1
_HIGH_PERCENTILE = 99
_MARGIN_SHARE = 0.1


def draw_overview(
    file: Path,
    title: str,
    path: Array,
    cloud: Array,
    *,
    z_up: bool,
    metric: bool,
    truth: Array | None = None,
    plan: FloorPlan | None = None,
) -> None:
    """Draw the estimated path, the map's points and, if given, the true path and the floor plan into an image file.

    `path`, `cloud` and `truth` are (N, 3) world positions, in metres if `metric` is set. Without `z_up` the world has
    the first camera's axes.
    """
    from matplotlib.figure import Figure  # It is slow to import, and not needed until a run ends.

    unit = "m" if metric else "arbitrary units"
    names = ("x", "y", "z")
    if not z_up:
        path, cloud = (points[:, [0, 2, 1]] * [1, 1, -1] for points in (path, cloud))
        names = ("x (right of the first view)", "z (ahead)", "-y (up)")
    cloud = without_outliers(cloud, _MAX_DRAWN_POINTS)
    figure = Figure(figsize=(10, 10), dpi=110, layout="constrained")
    figure.suptitle(title, parse_math=False)
    above, side = figure.subplots(2, 1, height_ratios=[3, 1])
    if plan:
        (left, bottom), (height, width) = plan.origin, plan.resolution_m * np.array(plan.cells.shape)
        above.imshow(grid_image(plan), "gray", vmin=0, vmax=255, extent=(left, left + width, bottom, bottom + height))
        above.set_facecolor(str(UNKNOWN / 255))
        above.use_sticky_edges = False
    for axes, up, heading in ((above, 1, "From above"), (side, 2, "From the side")):
        axes.scatter(cloud[:, 0], cloud[:, up], c=cloud[:, 2], s=1 if plan else 2, linewidths=0, label="map, by height")
        if truth is not None:
            axes.plot(truth[:, 0], truth[:, up], color="0.65", linewidth=5, label="true path")
        axes.plot(path[:, 0], path[:, up], color="crimson", linewidth=1.5, label="estimated path")
        axes.plot(path[:1, 0], path[:1, up], "o", color="black", label="start")
        axes.set(title=heading, xlabel=f"{names[0]}, {unit}", ylabel=f"{names[up]}, {unit}")
        axes.set_aspect("equal", adjustable="datalim")
    figure.legend(*above.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(file)


def without_outliers(cloud: Array, max_points: int) -> Array:
    """Return at most `max_points` of the cloud, without the far outliers that would shrink the rest in a view."""
    if len(cloud) == 0:
        return cloud
    cloud = cloud[:: len(cloud) // max_points + 1]
    low, high = np.percentile(cloud, [_LOW_PERCENTILE, _HIGH_PERCENTILE], axis=0)
    margin = _MARGIN_SHARE * (high - low)
    return cloud[((cloud >= low - margin) & (cloud <= high + margin)).all(axis=1)]
