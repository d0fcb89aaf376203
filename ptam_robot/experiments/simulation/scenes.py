"""Rooms and corridors made of axis-aligned boxes, each with a route through it.

Lengths are in metres and z is up. The floor is at z = 0, and every route begins at the origin, heading along x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptam_robot.experiments.simulation.drive import Leg, bend, spin, straight, tilt
from ptam_robot.kernels.arrays import Array

_CEILING_M = 2.6
# These are indices of textures. A blank box has none, and all from `_FURNITURE` on are for furniture.
_BLANK, _FLOOR, _WALL, _FURNITURE = -1, 0, 1, 2
TEXTURE_COUNT = 6


class Scene(NamedTuple):
    """A world and the robot's route through it."""

    boxes: Array  # (N, 3, 3) fixed boxes, as `box` makes them
    route: list[Leg]
    dark_s: tuple[float, float] = (0.0, 0.0)  # the times at which the light goes out and comes back
    walk: Array | None = None  # rows of time, x and y for a moving box of a person's size

    def boxes_at(self, time: float) -> Array:
        """Return the fixed boxes, and the walking person's at this time if there is one."""
        if self.walk is None:
            return self.boxes
        x, y = (np.interp(time, self.walk[:, 0], self.walk[:, axis]) for axis in (1, 2))
        return np.concatenate([self.boxes, [box(x - 0.2, y - 0.25, 0, x + 0.2, y + 0.25, 1.7)]])


def box(*corners: float, texture: int = _FURNITURE, shade: float = 0.9) -> Array:
    """Return a box between two opposite corners, given as x0, y0, z0, x1, y1, z1.

    Its three rows are the lowest corner, the highest corner, and (texture, shade, 0). `shade` scales the brightness.
    """
    return np.vstack([np.sort(np.reshape(corners, (2, 3)), axis=0), [texture, shade, 0]]).astype(float)


def room(rng: np.random.Generator) -> Scene:
    """Build a furnished room, with a lap that has rounded corners."""
    walls = (-2.7, -1.7, 4.7, 4.7)
    boxes = [*furnished(rng, walls, 0.6), *_table(3.4, -0.9, 4.0, 0.2)]
    return Scene(np.array(boxes), [straight(2), bend(90, 1), straight(1), bend(90, 1)] * 2)


def square(rng: np.random.Generator) -> Scene:
    """Build a furnished room, with a square route that has four turns on the spot."""
    walls = (-2.0, -2.0, 4.0, 4.0)
    boxes = [*furnished(rng, walls, 0.6), *_table(2.6, 0.5, 3.3, 1.6)]
    stop = Leg(0.8, 0, 0)
    return Scene(np.array(boxes), [straight(2), stop, spin(90), stop] * 4)


def corridor(rng: np.random.Generator) -> Scene:
    """Build a ring of corridors two metres wide, with one lap of it."""
    walls = (-2.0, -1.0, 10.0, 7.0)
    boxes = [*shell(*walls), box(0, 1, 0, 8, 5, _CEILING_M), *_furniture(rng, *walls, depth_m=0.35)]
    return Scene(np.array(boxes), [straight(8, 0.7), bend(90, 1), straight(4, 0.7), bend(90, 1)] * 2)


def loop(rng: np.random.Generator) -> Scene:
    """Build a ring of sixty metres of corridors, with a turn on the spot at each corner."""
    walls = (-1.3, -1.3, 21.3, 11.3)
    stop = Leg(0.6, 0, 0)
    boxes = [*shell(*walls), box(1.3, 1.3, 0, 18.7, 8.7, _CEILING_M), *_furniture(rng, *walls, depth_m=0.35)]
    return Scene(
        np.array(boxes), [leg for side in (20, 10, 20, 10) for leg in (straight(side, 1.0), stop, spin(90), stop)]
    )


def hazards(rng: np.random.Generator) -> Scene:
    """Build `loop` with three seconds of darkness, a blank wall at the second corner, and a person in the way."""
    boxes, route, *_ = loop(rng)
    blank = [
        box(*corners, texture=_BLANK, shade=1.4)
        for corners in ((17, 10.6, 0, 21.3, 11.3, 2.6), (20.7, 8, 0, 21.3, 11, 2.6))
    ]
    # The robot halts halfway along the third corridor.
    route[8:9] = [straight(10, 1.0), Leg(5, 0, 0), straight(10, 1.0)]
    halt_s = sum(leg.seconds for leg in route[:9]) + 1
    # The person walks ahead along the first corridor, and later crosses close in front of the standing robot.
    walk = [(0, 3, 0.6), (9, 10.5, 0.6), (11, 10.5, 2), (halt_s, 8.9, 8.2), (halt_s + 4, 8.9, 11.8)]
    return Scene(np.concatenate([boxes, blank]), route, (13.0, 16.0), np.array(walk))


def stairs(rng: np.random.Generator) -> Scene:
    """Build four steps to a landing 0.62 m high. The route climbs them and backs down, as a tracked robot would."""
    walls = (-2.0, -2.0, 7.0, 2.0)
    steps = [box(1.6 + 0.35 * step, -0.8, 0, 7, 0.8, 0.155 * (step + 1), texture=_FLOOR) for step in range(4)]
    up = [straight(1, 0.3), tilt(24, 0.3), straight(1.165, 0.3), tilt(-24, 0.3), straight(0.6, 0.3)]
    down = [Leg(leg.seconds, -leg.speed, 0, -leg.climb_rate) for leg in reversed(up)]
    return Scene(np.array([*furnished(rng, walls, 0.6), *steps]), [*up, Leg(1, 0, 0), *down])


SCENES: dict[str, Callable[[np.random.Generator], Scene]] = {
    scene.__name__: scene for scene in (room, square, corridor, loop, hazards, stairs)
}


def distance_to_boxes(points: Array, boxes: Array) -> Array:
    """Return the distance from each of (N, 3) points to the nearest surface of these boxes."""
    beyond = np.maximum(boxes[:, 0] - points[:, None], points[:, None] - boxes[:, 1])
    signed = np.linalg.norm(np.maximum(beyond, 0), axis=2) + np.minimum(beyond.max(axis=2), 0)
    return np.abs(signed).min(axis=1)


def furnished(rng: np.random.Generator, walls: tuple[float, float, float, float], depth_m: float) -> list[Array]:
    """Return the boxes of a room with `walls` at x0, y0, x1, y1, and furniture up to `depth_m` deep along them."""
    return [*shell(*walls), *_furniture(rng, *walls, depth_m)]


def shell(x0: float, y0: float, x1: float, y1: float) -> list[Array]:
    """Return the boxes of a floor, a ceiling and four walls around this rectangle."""
    x0_out, y0_out, x1_out, y1_out, top = x0 - 1, y0 - 1, x1 + 1, y1 + 1, _CEILING_M
    others = [
        (x0_out, y0_out, top, x1_out, y1_out, top + 1),
        (x0_out, y0_out, 0, x0, y1_out, top),
        (x1, y0_out, 0, x1_out, y1_out, top),
        (x0_out, y0_out, 0, x1_out, y0, top),
        (x0_out, y1, 0, x1_out, y1_out, top),
    ]
    floor = box(x0_out, y0_out, -1, x1_out, y1_out, 0, texture=_FLOOR)
    return [floor, *(box(*corners, texture=_WALL, shade=1.4) for corners in others)]


def _furniture(rng: np.random.Generator, x0: float, y0: float, x1: float, y1: float, depth_m: float) -> list[Array]:
    """Return cupboards and crates of random sizes against the four walls."""
    boxes = []
    for wall, inward, start, end, runs_along_x in (
        (y0, 1, x0, x1, True),
        (y1, -1, x0, x1, True),
        (x0, 1, y0, y1, False),
        (x1, -1, y0, y1, False),
    ):
        place = start + depth_m + rng.uniform(0, 0.8)
        while place + (width := rng.uniform(0.4, 1.1)) < end - depth_m:
            crate = box(
                *(place, wall, 0, place + width, wall + inward * depth_m * rng.uniform(0.5, 1), rng.uniform(0.3, 1.9)),
                texture=int(rng.integers(_FURNITURE, TEXTURE_COUNT)),
                shade=rng.uniform(0.5, 1.1),
            )
            if not runs_along_x:
                crate[:2] = crate[:2, [1, 0, 2]]
            boxes.append(crate)
            place += width + rng.uniform(0.4, 1.4)
    return boxes


def _table(x0: float, y0: float, x1: float, y1: float) -> list[Array]:
    """Return the four legs and the top of a table over this rectangle."""
    legs = [box(x, y, 0, x + 0.07, y + 0.07, 0.7) for x in (x0, x1 - 0.07) for y in (y0, y1 - 0.07)]
    return [*legs, box(x0, y0, 0.7, x1, y1, 0.76)]
