"""Draws the horizon and a grid on the floor into a frame, as the rig implies them."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from PIL import Image

from ptam_robot.inspection.lens_view import LensView
from ptam_robot.io.rigs.sections import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Mount, Rig
from ptam_robot.support.files import replacing

# The picture names its maker, so that it is the only kind of file that is replaced without being asked.
_MAKER = "ptam-robot inspect"
# The grid reaches this many of the camera's heights from it, beyond which its lines would merge, and at least 3 m.
_GRID_HEIGHTS = 12
_MIN_GRID_M = 3
_MAX_GRID_M = 30
# A camera lower than this sees so few metre lines that it gets fainter ones at each quarter too.
_MAX_FINE_GRID_HEIGHT_M = 0.6
_POINTS_A_LINE = 240
_WIDTH_INCHES = 11
_OUTLINE = [withStroke(linewidth=2.5, foreground="black")]


def save_picture(image: Array, rig: Rig, file: Path) -> None:
    """Write the frame as a PNG, with the mask in red and, if the rig has a mount, with the horizon and the grid."""
    height, width = image.shape
    figure = Figure(figsize=(_WIDTH_INCHES, _WIDTH_INCHES * min(height / width, 1) + 0.7), layout="constrained")
    axes = figure.subplots()
    axes.imshow(image, cmap="gray", vmin=0, vmax=255)
    if rig.camera.mask is not None:
        axes.imshow((rig.camera.mask == 0)[..., None] * [1, 0, 0, 0.3])
    title = "The rig has no mount, so there is no floor to draw. Give --height and --pitch."
    if rig.mount:
        _draw_floor(axes, LensView(rig.camera), rig.mount)
        title = (
            f"At a height of {rig.mount.position[2]:.3g} m and a pitch of {rig.mount.rpy_deg[1]:.1f}°, the floor's "
            "straight edges should meet on the yellow horizon,\nand the cyan squares should measure 1 m. Distances are "
            "from the floor under the camera."
        )
    axes.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), xticks=[], yticks=[])
    axes.set_title(title, fontsize=11)
    with replacing(file) as stream:
        figure.savefig(stream, format="png", dpi=100, metadata={"Software": _MAKER})


def is_our_picture(file: Path) -> bool:
    """Return whether `save_picture` wrote this file."""
    try:
        with Image.open(file) as picture:
            return picture.info.get("Software") == _MAKER
    except (OSError, ValueError, Image.DecompressionBombError):
        return False


def _draw_floor(axes: Axes, view: LensView, mount: Mount) -> None:
    """Draw the grid, whose origin is on the floor under the camera and whose lines run along the robot's axes."""
    height_m, R_camera_robot = mount.position[2], invert(mount.T_robot_camera)[:3, :3]

    def pixels(x: Array, y: Array, z: float) -> Array:
        return view.project(np.column_stack(np.broadcast_arrays(x, y, z)) @ R_camera_robot.T)

    reach_m = int(np.clip(_GRID_HEIGHTS * height_m, _MIN_GRID_M, _MAX_GRID_M))
    # The points crowd under the camera, where a line bends most in the image.
    along = height_m * np.sinh(np.linspace(-1, 1, _POINTS_A_LINE) * np.arcsinh(reach_m / height_m))
    is_low = height_m < _MAX_FINE_GRID_HEIGHT_M
    for across in np.arange(-reach_m, reach_m + 0.1, 0.25 if is_low else 1):
        width, alpha = (1.2 if is_low else 0.6, 1.0) if across % 1 == 0 else (0.5, 0.45)
        for line in (pixels(along, across, -height_m), pixels(across, along, -height_m)):
            axes.plot(*line.T, color="cyan", linewidth=width, alpha=alpha)
    # The distances are marked along whichever of the robot's axes the camera looks.
    heading = np.pi / 2 * round(np.arctan2(R_camera_robot[2, 1], R_camera_robot[2, 0]) / (np.pi / 2))
    marks_m = np.array([mark for mark in (1, 2, 3, 5, 7, 10, 15, 20, 30) if mark <= reach_m])
    for mark, pixel in zip(
        marks_m, pixels(marks_m * np.cos(heading), marks_m * np.sin(heading), -height_m), strict=True
    ):
        if np.isfinite(pixel).all():
            axes.text(pixel[0], pixel[1], f" {mark} m", color="white", va="bottom", clip_on=True, path_effects=_OUTLINE)
    around = np.linspace(-np.pi, np.pi, 3 * _POINTS_A_LINE)
    axes.plot(*pixels(np.cos(around), np.sin(around), 0).T, color="yellow", linewidth=1.5)
