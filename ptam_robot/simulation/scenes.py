"""Rooms and corridors made of boxes, each with a route through it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.simulation.drive import Leg, bend, spin, straight

_CEILING_M = 2.6


class Scene(NamedTuple):
    boxes: Array  # (N, 2, 3), the floor, ceiling and walls first
    route: list[Leg]


def room(rng: np.random.Generator) -> Scene:
    """A lap of a furnished room."""
    walls = (-2.7, -1.7, 4.7, 4.7)
    boxes = [*_shell(*walls), *_along(rng, *walls, depth_m=0.6), *_table(3.4, -0.9, 4.0, 0.2)]
    return Scene(np.array(boxes), [straight(2), bend(90, 1), straight(1), bend(90, 1)] * 2)


def square(rng: np.random.Generator) -> Scene:
    """The same kind of room, driven with four turns on the spot."""
    walls = (-2.0, -2.0, 4.0, 4.0)
    boxes = [*_shell(*walls), *_along(rng, *walls, depth_m=0.6), *_table(2.6, 0.5, 3.3, 1.6)]
    stop = Leg(0.8, 0, 0)
    return Scene(np.array(boxes), [straight(2), stop, spin(90), stop] * 4)


def corridor(rng: np.random.Generator) -> Scene:
    """A ring of corridors two metres wide."""
    walls = (-2.0, -1.0, 10.0, 7.0)
    boxes = [*_shell(*walls), _box(0, 1, 0, 8, 5, _CEILING_M), *_along(rng, *walls, depth_m=0.35)]
    return Scene(np.array(boxes), [straight(8, 0.7), bend(90, 1), straight(4, 0.7), bend(90, 1)] * 2)


SCENES: dict[str, Callable[[np.random.Generator], Scene]] = {"room": room, "square": square, "corridor": corridor}


def _box(*corners: float) -> Array:
    return np.sort(np.reshape(corners, (2, 3)).astype(float), axis=0)


def _shell(x0: float, y0: float, x1: float, y1: float) -> list[Array]:
    x0_out, y0_out, x1_out, y1_out, top = x0 - 1, y0 - 1, x1 + 1, y1 + 1, _CEILING_M
    return [
        _box(x0_out, y0_out, -1, x1_out, y1_out, 0),
        _box(x0_out, y0_out, top, x1_out, y1_out, top + 1),
        _box(x0_out, y0_out, 0, x0, y1_out, top),
        _box(x1, y0_out, 0, x1_out, y1_out, top),
        _box(x0_out, y0_out, 0, x1_out, y0, top),
        _box(x0_out, y1, 0, x1_out, y1_out, top),
    ]


def _along(rng: np.random.Generator, x0: float, y0: float, x1: float, y1: float, depth_m: float) -> list[Array]:
    """Cupboards and crates against the four walls."""
    boxes = []
    for wall, inward, start, end, runs_along_x in (
        (y0, 1, x0, x1, True),
        (y1, -1, x0, x1, True),
        (x0, 1, y0, y1, False),
        (x1, -1, y0, y1, False),
    ):
        place = start + depth_m + rng.uniform(0, 0.8)
        while place + (width := rng.uniform(0.4, 1.1)) < end - depth_m:
            box = _box(
                place, wall, 0, place + width, wall + inward * depth_m * rng.uniform(0.5, 1), rng.uniform(0.3, 1.9)
            )
            boxes.append(box if runs_along_x else box[:, [1, 0, 2]])
            place += width + rng.uniform(0.4, 1.4)
    return boxes


def _table(x0: float, y0: float, x1: float, y1: float) -> list[Array]:
    legs = [_box(x, y, 0, x + 0.07, y + 0.07, 0.7) for x in (x0, x1 - 0.07) for y in (y0, y1 - 0.07)]
    return [*legs, _box(x0, y0, 0.7, x1, y1, 0.76)]
