"""Rooms and corridors made of axis-aligned boxes, each with a route through it.

Lengths are in metres and z is up. The floor is at z = 0, and every route begins at the origin, heading along x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.simulation.drive import Leg, bend, spin, straight, tilt
from ptam_robot.simulation.textures import CONTRASTS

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
    contrasts: tuple[float, float, float] = CONTRASTS
    gloss: float = 0.0  # the share of the floor's light that is a reflection
    steady: bool = False  # whether the robot is under way from the first frame to the last, without rocking

    def boxes_at(self, time: float) -> Array:
        """Return the fixed boxes, and the walking person's at this time if there is one."""
        if self.walk is None:
            return self.boxes
        x, y = (np.interp(time, self.walk[:, 0], self.walk[:, axis]) for axis in (1, 2))
        return np.concatenate([self.boxes, [box(x - 0.2, y - 0.25, 0, x + 0.2, y + 0.25, 1.7)]])


def mirrored(boxes: Array) -> Array:
    """Return the boxes with their reflections in the floor. The first box is that floor, and shrinks to nothing."""
    above, below = boxes.copy(), boxes[1:].copy()
    above[0, :2] = boxes[0, 0]
    below[:, :2, 2] = -below[:, 1::-1, 2]
    return np.concatenate([above, below])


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


def office(rng: np.random.Generator) -> Scene:
    """Build a ring of painted corridors with identical doors, a faint floor that mirrors them, and a person ahead."""
    outer, inner = (-1.0, -1.0, 7.0, 5.0), (1.0, 1.0, 5.0, 3.0)
    boxes = [*shell(*outer), box(*inner[:2], 0, *inner[2:], _CEILING_M, texture=_WALL, shade=1.4)]
    boxes += [*_fittings(rng, *outer, facing=1), *_fittings(rng, *inner, facing=-1)]
    lamps = [(x, y) for x in (0, 3, 6) for y in (0, 4)]
    boxes += [
        box(x - 0.3, y - 0.3, _CEILING_M - 0.02, x + 0.3, y + 0.3, _CEILING_M, texture=_BLANK, shade=4)
        for x, y in lamps
    ]
    stop = Leg(0.4, 0, 0)
    route = [leg for side in (6, 4, 6, 4) for leg in (straight(side), stop, spin(90), stop)]
    # The person strides ahead along the first corridor, and is elsewhere before and after.
    times = np.arange(3, 10, 0.05)
    stride = np.column_stack([times, 0.5 * times + 1.3 + 0.1 * np.sin(5 * times), 0 * times])
    walk = np.vstack([[2.95, 3, 2], stride, [10, 3, 2]])
    return Scene(np.array(boxes), route, walk=walk, contrasts=(3.0, 0.5, 50.0), gloss=0.25)


def straight_ahead(rng: np.random.Generator) -> Scene:
    """Build a furnished corridor, with ten seconds along it at a constant speed, which hides the scale from an IMU."""
    return Scene(np.array(furnished(rng, (-2.0, -1.3, 10.0, 1.3), 0.35)), [straight(5)], steady=True)


SCENES: dict[str, Callable[[np.random.Generator], Scene]] = {
    **{scene.__name__: scene for scene in (room, square, corridor, loop, hazards, stairs, office)},
    "straight": straight_ahead,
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
    for wall, inward, start, end, runs_along_x in _walls(x0, y0, x1, y1):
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


def _fittings(rng: np.random.Generator, x0: float, y0: float, x1: float, y1: float, facing: int) -> list[Array]:
    """Return skirting boards, doors and a few pictures on a rectangle's walls, inside it if `facing` is 1."""
    boxes = []
    for wall, inward, start, end, runs_along_x in _walls(x0, y0, x1, y1):
        face = wall + 0.015 * inward * facing
        panels = [box(start, wall, 0, end, face, 0.07, texture=_BLANK, shade=0.4)]
        for place in np.arange(start + 0.3, end - 1.1, 1.5):
            if (choice := rng.random()) < 0.35:
                panels.append(box(place, wall, 0.07, place + 0.9, face, 2.0, texture=_BLANK, shade=0.8))
            elif choice < 0.7:
                panels.append(box(place, wall, 0.7, place + 0.6, face, 1.4, texture=_FURNITURE + 1))
        for panel in panels:
            panel[:2] = panel[:2, [0, 1, 2] if runs_along_x else [1, 0, 2]]
        boxes += panels
    return boxes


def _walls(x0: float, y0: float, x1: float, y1: float) -> list[tuple[float, int, float, float, bool]]:
    """Return each side of a rectangle: its place, the sign of the way in, its two ends, and if it runs along x."""
    return [(y0, 1, x0, x1, True), (y1, -1, x0, x1, True), (x0, 1, y0, y1, False), (x1, -1, y0, y1, False)]


def _table(x0: float, y0: float, x1: float, y1: float) -> list[Array]:
    """Return the four legs and the top of a table over this rectangle."""
    legs = [box(x, y, 0, x + 0.07, y + 0.07, 0.7) for x in (x0, x1 - 0.07) for y in (y0, y1 - 0.07)]
    return [*legs, box(x0, y0, 0.7, x1, y1, 0.76)]
