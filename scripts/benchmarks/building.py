"""An hour's drive through a grid of corridors, by a route that keeps coming back."""

from itertools import product

import numpy as np

from ptam_robot.simulation.drive import Leg, bend, spin, straight
from ptam_robot.simulation.scenes import TEXTURE_COUNT, Scene, box, furnished

BLOCKS, BLOCK_M, HALF_WIDTH_M = (3, 2), (10.0, 8.0), 1.3
_HEADINGS = ((1, 0), (0, 1), (-1, 0), (0, -1))


def building(seconds: float, seed: int = 0) -> Scene:
    rng, size = np.random.default_rng(seed), np.multiply(BLOCKS, BLOCK_M)
    boxes = furnished(rng, (-HALF_WIDTH_M, -HALF_WIDTH_M, *(size + HALF_WIDTH_M)), 0.35)
    for place in product(*map(range, BLOCKS)):
        low, high = np.multiply(place, BLOCK_M) + HALF_WIDTH_M, np.multiply(np.add(place, 1), BLOCK_M) - HALF_WIDTH_M
        boxes.append(box(*low, 0, *high, 2.6, texture=int(rng.integers(1, TEXTURE_COUNT))))
    route: list[Leg] = []
    place, heading, cut_m = np.zeros(2, int), 0, 0.0
    while sum(leg.seconds for leg in route) < seconds:
        place, speed = place + _HEADINGS[heading], rng.uniform(0.28, 0.4)
        ways = [
            turn
            for turn in (-1, 0, 1)
            if all(0 <= v <= most for v, most in zip(place + _HEADINGS[(heading + turn) % 4], BLOCKS, strict=True))
        ]
        turn, radius_m = int(rng.choice(ways)), float(rng.choice([0, rng.uniform(0.5, 1.2)]))
        radius_m *= abs(turn)
        route += _weaving(rng, BLOCK_M[heading % 2] - cut_m - radius_m, speed)
        if turn:
            route += (
                [bend(90 * turn, radius_m, speed)] if radius_m else [Leg(0.8, 0, 0), spin(90 * turn), Leg(0.8, 0, 0)]
            )
        heading, cut_m = (heading + turn) % 4, radius_m
    return Scene(np.array(boxes), route)


def _weaving(rng: np.random.Generator, length_m: float, speed: float) -> list[Leg]:
    """Out to one side and back, so that no two passes are alike."""
    angle, radius_m = rng.uniform(4, 14) * rng.choice([-1, 1]), 4.0
    swerves = [bend(share * angle, radius_m, speed) for share in (1, -2, 1)]
    rest_m, before = length_m - 4 * radius_m * np.sin(np.radians(abs(angle))), rng.uniform(0.2, 0.8)
    return [straight(before * rest_m, speed), *swerves, straight((1 - before) * rest_m, speed)]
