"""Pyramidal Lucas-Kanade on 16x16 windows, with gain and offset free.

Written here because OpenCV's takes a change of exposure for motion, and several times as long.
"""

import math

import cv2
import numpy as np

from ptam_robot.kernels.arrays import Array, Image, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.kernels.simd import load, store, total, zeros
from ptam_robot.vision.pyramid import LEVELS, Pyramid
from ptam_robot.vision.subpixel import row_between

_BORDER_PX = 20
_ROW = 24  # of the template, which has a border of one for its gradients
_GRADIENT_X, _GRADIENT_Y = 18 * _ROW, 36 * _ROW


def padded_levels(pyramid: Pyramid) -> list[Array]:
    """With one more level, since the first frames have no prediction."""
    levels = [pyramid.level(index) for index in range(LEVELS)]
    return [
        cv2.copyMakeBorder(level, *(_BORDER_PX,) * 4, cv2.BORDER_REFLECT_101)
        for level in (*levels, cv2.pyrDown(levels[-1]))
    ]


def follow(before: list[Array], after: list[Array], pixels: Array) -> tuple[Array, Array]:
    """Where these pixels have moved, and how well each window correlates there."""
    moved = pixels
    for level in reversed(range(len(before))):
        start, guess = (places / 2**level + _BORDER_PX for places in (pixels, moved))
        correlation = _align(before[level], after[level], start, guess, 0.15 if level else 0.01)
        moved = (guess - _BORDER_PX) * 2**level
    return moved, correlation


@inner
def _inside(image: Image, x: float, y: float) -> bool:
    return 9 <= x < image.shape[1] - 17 and 9 <= y < image.shape[0] - 11


@inner
def _cut(image: Image, x: float, y: float, template: Array) -> None:
    x, y, stride = x - 8.5, y - 8.5, image.shape[1]
    for column in range(0, _ROW, 8):
        at = int(y) * stride + int(x) + column
        upper = row_between(image, at, x - int(x))
        for row in range(18):
            lower = row_between(image, at + (row + 1) * stride, x - int(x))
            store(template, row * _ROW + column, upper + (lower - upper) * (y - int(y)) - 128)
            upper = lower


@inner
def _align_one(image: Image, template: Array, place: Vector, precision_px: float) -> float:
    sums = squares = sum_x = sum_y = xx = xy = yy = with_x = with_y = zeros()
    for half in range(32):
        at = (half // 2 + 1) * _ROW + 1 + 8 * (half & 1)
        t = load(template, at)
        gx, gy = (
            (load(template, at + 1) - load(template, at - 1)) * 0.5,
            (load(template, at + _ROW) - load(template, at - _ROW)) * 0.5,
        )
        store(template, _GRADIENT_X + at, gx)
        store(template, _GRADIENT_Y + at, gy)
        sums, squares, sum_x, sum_y = sums + t, squares + t * t, sum_x + gx, sum_y + gy
        xx, xy, yy, with_x, with_y = xx + gx * gx, xy + gx * gy, yy + gy * gy, with_x + gx * t, with_y + gy * t
    mean, mean_x, mean_y = total(sums) / 256, total(sum_x) / 256, total(sum_y) / 256
    a, b, c = total(xx) - 256 * mean_x**2 + 1, total(xy) - 256 * mean_x * mean_y, total(yy) - 256 * mean_y**2 + 1
    energy = max(total(squares) - 256 * mean**2, 1.0)
    own_x, own_y = total(with_x) - 256 * mean * mean_x, total(with_y) - 256 * mean * mean_y
    x, y, stride, correlation, last_x, last_y = place[0], place[1], image.shape[1], 0.0, 0.0, 0.0
    for _ in range(20):
        if not _inside(image, x, y):
            return 0.0
        fx, fy = x - 7.5 - int(x - 7.5), y - 7.5 - int(y - 7.5)
        sums = squares = cross = with_x = with_y = zeros()
        for column in (0, 8):
            source = int(y - 7.5) * stride + int(x - 7.5) + column
            upper = row_between(image, source, fx) - 128
            for row in range(1, 17):
                lower, at = row_between(image, source + row * stride, fx) - 128, row * _ROW + 1 + column
                value, upper = upper + (lower - upper) * fy, lower
                sums, squares, cross = sums + value, squares + value * value, cross + value * load(template, at)
                with_x, with_y = (
                    with_x + value * load(template, _GRADIENT_X + at),
                    with_y + value * load(template, _GRADIENT_Y + at),
                )
        light = total(sums)
        gain = math.sqrt(energy / max(total(squares) - light**2 / 256, 1.0))
        correlation = (total(cross) - light * mean) * gain / energy
        ex, ey = gain * (total(with_x) - light * mean_x) - own_x, gain * (total(with_y) - light * mean_y) - own_y
        dx, dy = (c * ex - b * ey) / (a * c - b * b), (a * ey - b * ex) / (a * c - b * b)
        if dx * last_x + dy * last_y < 0:  # sharp windows overshoot
            dx, dy = dx / 2, dy / 2
        x, y, last_x, last_y = x - dx, y - dy, dx, dy
        if dx * dx + dy * dy < precision_px**2:
            break
    if not _inside(image, x, y):
        return 0.0
    place[0], place[1] = x, y
    return correlation


@kernel
def _align(before: Image, after: Image, pixels: Matrix, guesses: Matrix, precision_px: float) -> Vector:
    """It moves the `guesses`, except for those that leave the image."""
    correlation, template = np.zeros(len(pixels)), np.zeros(54 * _ROW, np.float32)
    for i in range(len(pixels)):
        if _inside(before, pixels[i, 0], pixels[i, 1]):
            _cut(before, pixels[i, 0], pixels[i, 1], template)
            correlation[i] = _align_one(after, template, guesses[i], precision_px)
    return correlation
