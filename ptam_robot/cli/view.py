"""`ptam-robot view`, which opens a saved map in a window."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ptam_robot.cli import options
from ptam_robot.cli.console import note
from ptam_robot.live.viewer.desktop import show_map
from ptam_robot.map.storage import read_map
from ptam_robot.support.errors import InputError


def view(
    run: Annotated[Path, Argument(help="A run's folder, or its map.npz.")],
    screenshot: Annotated[Path | None, Option(metavar="FILE.png", help="Save a picture, and close.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Open a saved map in a window."""
    file = run / "map.npz" if run.is_dir() else run
    _, world, rig, _ = read_map(file)
    if not world.keyframes:
        raise InputError(f"{file}: the map is empty; give the map of a run that tracked")
    if screenshot and (screenshot.suffix.lower() != ".png" or (screenshot.exists() and not overwrite)):
        raise InputError(f"{screenshot}: it exists or is no .png; choose another name, or pass --overwrite")
    if len(set(world.segment.tolist())) > 1:
        note("The map is in several pieces, and this is the largest.")
    show_map(str(file), world, rig, screenshot)
