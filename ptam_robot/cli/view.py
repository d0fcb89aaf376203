"""`ptam-robot view`, which opens a saved map in a window."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.cli import options
from ptam_robot.cli.pieces import Piece, chosen_segment
from ptam_robot.live.viewer.desktop import show_map
from ptam_robot.map.storage import read_map
from ptam_robot.support.errors import InputError


def view(
    run: Annotated[Path, Argument(help="A run's folder, or its map.npz.")],
    screenshot: Annotated[Path | None, Option(metavar="FILE.png", help="Save a picture, and close.")] = None,
    piece: Piece = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Open a saved map in a window."""
    file = run / "map.npz" if run.is_dir() else run
    stored = read_map(file)
    if not stored.world.keyframes:
        raise InputError(f"{file}: the map is empty; give the map of a run that tracked")
    if screenshot and (screenshot.suffix.lower() != ".png" or (screenshot.exists() and not overwrite)):
        raise InputError(f"{screenshot}: it exists or is no .png; choose another name, or pass --overwrite")
    show_map(str(file), stored.world, chosen_segment(stored, piece), stored.rig, screenshot)
