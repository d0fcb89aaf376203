"""Which of a stored map's segments is its world, in which its poses, grids and clouds are given."""

from dataclasses import replace

import numpy as np

from ptam_robot.map.tables import Snapshot

# Keyframes that are further apart in time than this, or out of order, are taken to be from different drives.
_MAX_PAUSE_S = 30.0


def first_drives_segment(world: Snapshot) -> int:
    """Return the world of a map whose file does not name it: the segment with most of the first drive's keyframes.

    Later drives may have added larger pieces, but the user's grids and goals are in the first one's coordinates.
    """
    steps_s = np.diff([keyframe.timestamp for keyframe in world.keyframes])
    first_drive = 1 + np.append((steps_s <= 0) | (steps_s > _MAX_PAUSE_S), True).argmax()
    return int(np.bincount(world.segment[:first_drive], minlength=1).argmax())


def with_world_first(world: Snapshot, segment: int) -> Snapshot:
    """Return the map with this segment and segment 0 renumbered as each other."""
    if segment == 0:
        return world
    swapped = np.arange(len(world.scale_sources))
    swapped[[0, segment]] = segment, 0
    sources = tuple(world.scale_sources[old] for old in swapped)
    return replace(world, segment=swapped[world.segment], scale_sources=sources)
