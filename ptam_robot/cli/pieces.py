"""Choosing one piece of a saved map, for `export` and `view`."""

from typing import Annotated

import numpy as np
from typer import Option

from ptam_robot.cli.console import note
from ptam_robot.map.storage import StoredMap
from ptam_robot.support.errors import InputError

Piece = Annotated[int, Option(min=0, metavar="N", help="A piece that is not joined to the map's world, from 1.")]


def chosen_segment(stored: StoredMap, piece: int) -> int:
    """Return the segment of a map's piece, and say what that leaves out. Piece 0 is the map's world."""
    segments = np.unique(stored.world.segment).tolist()
    if piece >= len(segments):
        raise InputError(f"{stored.file}: it has no piece {piece}; give --piece up to {len(segments) - 1}")
    if piece:
        note("This piece is not joined to the map's world. Its coordinates are its own, so do not navigate by it.")
    elif len(segments) > 1:
        note(f"The map is in {len(segments)} pieces. This is its world, and --piece N gives one that is not joined.")
    return int(segments[piece])
