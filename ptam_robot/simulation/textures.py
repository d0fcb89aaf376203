"""Procedural textures with detail at every scale, and filtered look-ups into them."""

import math

import cv2
import numpy as np

from ptam_robot.arrays import Array, Images
from ptam_robot.compiled import inner

TEXEL_M = 0.004
_SIDE = 1024
_MIP_LEVELS = 9
_MOST_TAPS = 4


def make_textures(rng: np.random.Generator, count: int) -> Images:
    """Each with its mip levels in a row beneath it. They are for the floor, the walls, and then furniture."""
    textures = np.zeros((count, _SIDE + _SIDE // 2, _SIDE), np.uint8)
    for index, texture in enumerate(textures):
        level = _dead_leaves(rng, contrast=(28, 20, 50)[min(index, 2)])
        texture[:_SIDE] = level
        for _ in range(1, _MIP_LEVELS):
            level = cv2.resize(level, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
            side = len(level)
            texture[_SIDE : _SIDE + side, _SIDE - 2 * side : _SIDE - side] = level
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
def _bilinear(textures: Images, index: int, level: int, s: float, t: float) -> float:
    side, shrink = _SIDE >> level, 1.0 / (1 << level)
    left, top = (_SIDE - 2 * side, _SIDE) if level else (0, 0)
    x, y = s * shrink - 0.5, t * shrink - 0.5
    ix, iy = math.floor(x), math.floor(y)
    x0, x1 = np.uint64(left + (ix & side - 1)), np.uint64(left + (ix + 1 & side - 1))
    y0, y1 = np.uint64(top + (iy & side - 1)), np.uint64(top + (iy + 1 & side - 1))
    fx, fy = x - ix, y - iy
    upper = (1 - fx) * textures[index, y0, x0] + fx * textures[index, y0, x1]
    lower = (1 - fx) * textures[index, y1, x0] + fx * textures[index, y1, x1]
    return upper + fy * (lower - upper)


@inner
def sample(textures: Images, index: int, s: float, t: float, a: tuple[float, float], b: tuple[float, float]) -> float:
    """The mean around texel (s, t) over a pixel whose sides there are `a` and `b`."""
    length_a, length_b = math.sqrt(a[0] ** 2 + a[1] ** 2), math.sqrt(b[0] ** 2 + b[1] ** 2)
    along, longer, shorter = (a, length_a, length_b) if length_a > length_b else (b, length_b, length_a)
    width = min(max(shorter, longer / _MOST_TAPS, 1.0), 2.0 ** (_MIP_LEVELS - 1) - 1)
    taps, level = min(max(int(longer / width + 0.5), 1), _MOST_TAPS), 0
    while width >= 2:
        width, level = width / 2, level + 1
    total = 0.0
    for tap in range(taps):
        shift = (tap + 0.5) / taps - 0.5
        x, y = s + shift * along[0], t + shift * along[1]
        total += (2 - width) * _bilinear(textures, index, level, x, y)
        if width > 1:
            total += (width - 1) * _bilinear(textures, index, level + 1, x, y)
    return total / taps
