"""A picture of a run: its path, map and floor plan from above, and from the side."""

from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.estimate import FloorPlan
from ptam_robot.io.export.grid import UNKNOWN, grid_image
from ptam_robot.io.export.plot import BLACK, Colour, Plot, put_text
from ptam_robot.kernels.arrays import Array
from ptam_robot.support.files import write_whole

# More points than this would slow the drawing and add little to the picture.
_MAX_DRAWN_POINTS = 40_000
# The bulk of a cloud lies between these percentiles on each axis. Points are kept within that box, widened on each side
# by this share of its size so that the cloud's own edges stay.
_LOW_PERCENTILE = 1
_HIGH_PERCENTILE = 99
_MARGIN_SHARE = 0.1
# The picture is a square. Its two plots have boxes of left, top, width and height, and the legend's keys this length.
_SIDE_PX = 1100
_ABOVE_BOX = (70, 60, 1010, 660)
_SIDE_BOX = (70, 790, 1010, 230)
_TITLE_ROW = 16
_LEGEND_ROW = 1080
_KEY_PX = 26
_CRIMSON = (60, 20, 220)
_GREY = (166, 166, 166)


class _Line(NamedTuple):
    name: str
    points: Array
    colour: Colour
    width_px: int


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
    """Draw the estimated path, the map's points and, if given, the true path and the floor plan into a PNG file.

    `path`, `cloud` and `truth` are (N, 3) world positions, in metres if `metric` is set. Without `z_up` the world has
    the first camera's axes.
    """
    unit = "m" if metric else "arbitrary units"
    names = ("x", "y", "z")
    if not z_up:
        path, cloud = (points[:, [0, 2, 1]] * [1, 1, -1] for points in (path, cloud))
        names = ("x (right of the first view)", "z (ahead)", "-y (up)")
    cloud = without_outliers(cloud[np.isfinite(cloud).all(axis=1)], _MAX_DRAWN_POINTS)
    lines = [_Line("estimated path", path, _CRIMSON, 2), _Line("start", path[:1], BLACK, 10)]
    if truth is not None:
        lines.insert(0, _Line("true path", truth, _GREY, 7))
    points, colours = np.vstack([cloud, *(line.points for line in lines)]), _height_colours(cloud[:, 2])

    image = np.full((_SIDE_PX, _SIDE_PX, 3), 255, np.uint8)
    above, side = _plot_from_above(image, points[:, :2], plan), Plot(image, _SIDE_BOX, points[:, ::2])
    for plot, up, heading in ((above, 1, "From above"), (side, 2, "From the side")):
        plot.scatter(cloud[:, [0, up]], colours, side_px=1 if plan and plot is above else 2)
        for line in lines:
            plot.line(line.points[:, [0, up]], line.colour, line.width_px)
        plot.label(heading, f"{names[0]}, {unit}", f"{names[up]}, {unit}")
    put_text(image, title.encode(errors="replace").decode(), _SIDE_PX / 2, _TITLE_ROW)  # A file's name may be no text.
    _draw_legend(image, lines)
    write_whole(file, cv2.imencode(".png", image)[1].tobytes())


def _plot_from_above(image: Array, points: Array, plan: FloorPlan | None) -> Plot:
    if plan is None:
        return Plot(image, _ABOVE_BOX, points)
    corners = np.array(plan.origin) + plan.resolution_m * np.array([(0, 0), plan.cells.shape[::-1]])
    plot = Plot(image, _ABOVE_BOX, np.vstack([points, corners]))
    plot.fill_with(grid_image(plan), corners[0], plan.resolution_m, UNKNOWN)
    return plot


def _height_colours(heights: Array) -> Array:
    """Return a colour for each height, from violet for the lowest to yellow for the highest."""
    palette = cv2.applyColorMap(np.arange(256, dtype=np.uint8)[:, None], cv2.COLORMAP_VIRIDIS)[:, 0]
    above_lowest = heights - heights.min(initial=np.inf)
    return palette[(255 * above_lowest / above_lowest.max(initial=1e-12)).astype(int)]


def _draw_legend(image: Array, lines: list[_Line]) -> None:
    x = _SIDE_BOX[0] + put_text(image, "The map's points are coloured by height.", _SIDE_BOX[0], _LEGEND_ROW, align=0)
    for line in lines:
        x += 2 * _KEY_PX
        start = x - _KEY_PX * (len(line.points) != 1)
        cv2.line(image, (start, _LEGEND_ROW), (x, _LEGEND_ROW), line.colour, line.width_px, cv2.LINE_AA)
        x += _KEY_PX // 2 + put_text(image, line.name, x + _KEY_PX // 2, _LEGEND_ROW, align=0)


def without_outliers(cloud: Array, max_points: int) -> Array:
    """Return at most `max_points` of the cloud, without the far outliers that would shrink the rest in a view."""
    if len(cloud) == 0:
        return cloud
    cloud = cloud[:: len(cloud) // max_points + 1]
    low, high = np.percentile(cloud, [_LOW_PERCENTILE, _HIGH_PERCENTILE], axis=0)
    margin = _MARGIN_SHARE * (high - low)
    return cloud[((cloud >= low - margin) & (cloud <= high + margin)).all(axis=1)]
