"""Procedural textures with detail at every scale, and anisotropic mipmapped look-ups into them."""

import math

import cv2
import numpy as np

from ptam_robot.kernels.arrays import Array, Images
from ptam_robot.kernels.compiled import inner
from ptam_robot.kernels.simd import Lanes, clamped, gather_pairs, load, total, truncated

# A texel is this wide on a surface, and a texture repeats after this many texels, or about 4 m.
TEXEL_M = 0.004
_SIDE = 1024
# Each mip level halves the one before, down to 4x4 texels.
_MIP_LEVELS = 9
# A long footprint is sampled at up to this many taps along it. The eight lanes of a vector hold four taps at one mip
# level, and then the same four at the next.
_MAX_TAPS = 4
# The grey levels of the floor's, the walls' and the furniture's shapes usually have these standard deviations.
CONTRASTS = (28.0, 20.0, 50.0)

# These give each mip level's side, and its first row in the texture's array.
_SIDES = _SIDE >> np.arange(_MIP_LEVELS)
_TOPS = np.append(0, np.cumsum(_SIDES + 1))
# These tables have a row of eight lanes for each choice of the finer mip level.
_LANE_LEVELS = np.arange(_MIP_LEVELS - 1)[:, None] + np.repeat([0, 1], 4)
_LANE_SIDES = _SIDES[_LANE_LEVELS].astype("f4")
_LANE_TOPS = _TOPS[_LANE_LEVELS].astype("f4")
_LANE_SCALES = (_SIDES / _SIDE)[_LANE_LEVELS].astype("f4")
_LANE_INVERSE_SIDES = 1 / _LANE_SIDES
# This is 0 in the lanes of the finer level, and 1 in those of the coarser.
_LANE_IS_COARSER = _LANE_LEVELS[0].astype("f4")
# These tables have a row of eight lanes for each number of taps. A tap's offset from the centre is a share of the
# footprint's length, and the lanes of unused taps have no weight.
_TAP_COUNTS = np.arange(1, _MAX_TAPS + 1)[:, None]
_LANE_TAP = np.arange(8) % 4
_TAP_OFFSETS = ((_LANE_TAP < _TAP_COUNTS) * (_LANE_TAP + 0.5 - _TAP_COUNTS / 2) / _TAP_COUNTS).astype("f4")
_TAP_WEIGHTS = ((_LANE_TAP < _TAP_COUNTS) / _TAP_COUNTS).astype("f4")


def make_textures(rng: np.random.Generator, count: int, contrasts: tuple[float, float, float] = CONTRASTS) -> Images:
    """Return `count` textures: the first for the floor, the second for the walls, and the rest for furniture.

    Each has its mip levels stacked from top to bottom. A level repeats its first row and column at its far edges, so
    that interpolation wraps around.
    """
    textures = np.zeros((count, _TOPS[-1], _SIDE + 1), np.uint8)
    for index, texture in enumerate(textures):
        level = _dead_leaves(rng, contrast=contrasts[min(index, 2)])
        for top, side in zip(_TOPS, _SIDES, strict=False):
            texture[top : top + side + 1, : side + 1] = np.pad(level, (0, 1), "wrap")
            level = cv2.resize(level, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return textures


def _dead_leaves(rng: np.random.Generator, contrast: float) -> Array:
    """Draw overlapping shapes, the large ones first. This "dead leaves" model has the statistics of a natural image."""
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
    """Return, on one axis, each lane's texel within its mip level and the fraction by which its tap lies beyond it.

    The taps are spread over a length `along` around `centre`, both in texels of the full-size texture.
    """
    # Whole periods are added so that the positions are positive, which makes truncation round them down.
    start = centre - _SIDE * math.floor(centre / _SIDE) + 2 * _SIDE
    places = (load(_TAP_OFFSETS, 8 * taps - 8) * along + start) * load(_LANE_SCALES, 8 * level) - 0.5
    places = clamped(places, 0, 5 * _SIDE)
    periods = truncated(places * load(_LANE_INVERSE_SIDES, 8 * level))
    return truncated(places) - periods * load(_LANE_SIDES, 8 * level), places - truncated(places)


@inner
def sample(textures: Images, index: int, s: float, t: float, a: tuple[float, float], b: tuple[float, float]) -> float:
    """Return a texture's mean over a pixel's footprint, which has its centre at (s, t) and sides `a` and `b` in texels.

    Bilinear taps are spread along the longer side, and blended between the two mip levels that bracket a tap's width.
    """
    length_a, length_b = math.sqrt(a[0] ** 2 + a[1] ** 2), math.sqrt(b[0] ** 2 + b[1] ** 2)
    along, longer, shorter = (a, length_a, length_b) if length_a > length_b else (b, length_b, length_a)
    width = min(max(shorter, longer / _MAX_TAPS, 1.0), 2.0 ** (_MIP_LEVELS - 1) - 1)
    taps, level = min(max(int(longer / width + 0.5), 1), _MAX_TAPS), 0
    while width >= 2:
        width, level = width / 2, level + 1
    (column, fx), (row, fy) = _texels(s, along[0], taps, level), _texels(t, along[1], taps, level)
    at = (row + load(_LANE_TOPS, 8 * level)) * (_SIDE + 1) + column
    (p, q), (r, u) = gather_pairs(textures[index], at), gather_pairs(textures[index], at + (_SIDE + 1))
    upper, lower = p + fx * (q - p), r + fx * (u - r)
    # The width is between 1 and 2 texels of the finer level, which weighs 2 - width. The coarser weighs width - 1.
    weights = load(_TAP_WEIGHTS, 8 * taps - 8) * (load(_LANE_IS_COARSER, 0) * (2 * width - 3) + (2 - width))
    return total((upper + fy * (lower - upper)) * weights)
