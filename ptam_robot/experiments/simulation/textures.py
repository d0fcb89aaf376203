"""Procedural textures with detail at every scale, and filtered look-ups into them."""

import math

import cv2
import numpy as np

from ptam_robot.kernels.arrays import Array, Images
from ptam_robot.kernels.compiled import inner
from ptam_robot.kernels.simd import Lanes, clamped, gather_pairs, load, total, whole

TEXEL_M = 0.004
_SIDE = 1024
_MIP_LEVELS = 9
_MOST_TAPS = 4
_SIDES = _SIDE >> np.arange(_MIP_LEVELS)
_TOPS = np.append(0, np.cumsum(_SIDES + 1))
# The eight lanes are four taps at one mip level, then the same at the next.
_LEVELS = np.arange(_MIP_LEVELS - 1)[:, None] + np.repeat([0, 1], 4)
_LANE_SIDES, _LANE_TOPS, _LANE_SHRINKS = (table[_LEVELS].astype("f4") for table in (_SIDES, _TOPS, _SIDES / _SIDE))
_LANE_LAPS, _UPPER = 1 / _LANE_SIDES, _LEVELS[0].astype("f4")
_TAPS, _TAP = np.arange(1, _MOST_TAPS + 1)[:, None], np.arange(8) % 4
_SHIFTS, _SHARES = (((_TAP < _TAPS) * part / _TAPS).astype("f4") for part in (_TAP + 0.5 - _TAPS / 2, 1))


def make_textures(rng: np.random.Generator, count: int) -> Images:
    """Each with its mip levels beneath it, and their first row and column again to wrap around.

    They are for the floor, the walls, and then furniture.
    """
    textures = np.zeros((count, _TOPS[-1], _SIDE + 1), np.uint8)
    for index, texture in enumerate(textures):
        level = _dead_leaves(rng, contrast=(28, 20, 50)[min(index, 2)])
        for top, side in zip(_TOPS, _SIDES, strict=False):
            texture[top : top + side + 1, : side + 1] = np.pad(level, (0, 1), "wrap")
            level = cv2.resize(level, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return textures


def _dead_leaves(rng: np.random.Generator, contrast: float) -> Array:
    """Overlapping shapes, large ones first, which gives the statistics of a natural image."""
    image = np.full((_SIDE, _SIDE), 128, np.uint8)
    for size in np.sort(5 / np.sqrt(rng.uniform(0.001, 1, 2500)))[::-1]:
        shape = (tuple(rng.uniform(0, _SIDE, 2)), tuple(size * rng.uniform(1, 3, 2)), rng.uniform(0, 180))
        grey = (float(np.clip(rng.normal(128, contrast), 15, 240)),)
        if rng.random() < 0.75:
            cv2.fillConvexPoly(image, cv2.boxPoints(shape).astype(np.int32), grey, cv2.LINE_AA)
        else:
            cv2.ellipse(image, shape, grey, -1, cv2.LINE_AA)
    grain = cv2.GaussianBlur(rng.normal(0, 0.5 * contrast, image.shape), (0, 0), 1.5)
    return np.clip(cv2.GaussianBlur(image + grain, (0, 0), 0.6), 0, 255).astype(np.uint8)


@inner
def _texels(centre: float, along: float, taps: int, level: int) -> tuple[Lanes, Lanes]:
    """On one axis: each lane's texel, and how far it lies beyond that."""
    start = centre - _SIDE * math.floor(centre / _SIDE) + 2 * _SIDE
    places = (load(_SHIFTS, 8 * taps - 8) * along + start) * load(_LANE_SHRINKS, 8 * level) - 0.5
    places = clamped(places, 0, 5 * _SIDE)
    laps = whole(places * load(_LANE_LAPS, 8 * level))
    return whole(places) - laps * load(_LANE_SIDES, 8 * level), places - whole(places)


@inner
def sample(textures: Images, index: int, s: float, t: float, a: tuple[float, float], b: tuple[float, float]) -> float:
    """The mean around texel (s, t) over a pixel whose sides there are `a` and `b`."""
    length_a, length_b = math.sqrt(a[0] ** 2 + a[1] ** 2), math.sqrt(b[0] ** 2 + b[1] ** 2)
    along, longer, shorter = (a, length_a, length_b) if length_a > length_b else (b, length_b, length_a)
    width = min(max(shorter, longer / _MOST_TAPS, 1.0), 2.0 ** (_MIP_LEVELS - 1) - 1)
    taps, level = min(max(int(longer / width + 0.5), 1), _MOST_TAPS), 0
    while width >= 2:
        width, level = width / 2, level + 1
    (column, fx), (row, fy) = _texels(s, along[0], taps, level), _texels(t, along[1], taps, level)
    at = (row + load(_LANE_TOPS, 8 * level)) * (_SIDE + 1) + column
    (p, q), (r, u) = gather_pairs(textures[index], at), gather_pairs(textures[index], at + (_SIDE + 1))
    upper, lower = p + fx * (q - p), r + fx * (u - r)
    weights = load(_SHARES, 8 * taps - 8) * (load(_UPPER, 0) * (2 * width - 3) + (2 - width))
    return total((upper + fy * (lower - upper)) * weights)
