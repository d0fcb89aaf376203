"""Pyramidal Lucas-Kanade optical flow on 16x16 windows, invariant to gain and offset in brightness.

OpenCV's is not used because it mistakes a change of exposure for motion, and takes several times as long.
"""

import math

import cv2
import numpy as np

from ptam_robot.kernels.arrays import Array, Image, Matrix, Vector
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.kernels.simd import load, store, total, zeros
from ptam_robot.vision.pyramid import LEVELS, Pyramid
from ptam_robot.vision.subpixel import interpolate_row

# Each level is padded by this much, so that a window at the image's edge can still be read.
_BORDER_PX = 20
# Alignment stops at a step this small. A coarse level only has to give the next one a starting point.
_COARSE_PRECISION_PX = 0.15
_FINE_PRECISION_PX = 0.01
# This bounds the time spent on a window that does not converge.
_MAX_ITERATIONS = 20
# The template is the window with a border of one pixel for its gradients, in 18 rows that are padded to whole vectors.
# Its x and y gradients follow it in the same flat array, at these offsets.
_STRIDE = 24
_GRADIENT_X = 18 * _STRIDE
_GRADIENT_Y = 36 * _STRIDE


def padded_levels(pyramid: Pyramid) -> list[Array]:
    """Return a pyramid's levels as `track_flow` takes them, each with a mirrored border.

    One coarser level is added, because frames before initialization have no predicted motion to start from.
    """
    levels = [pyramid.level(index) for index in range(LEVELS)]
    return [
        cv2.copyMakeBorder(level, *(_BORDER_PX,) * 4, cv2.BORDER_REFLECT_101)
        for level in (*levels, cv2.pyrDown(levels[-1]))
    ]


def track_flow(before: list[Array], after: list[Array], pixels: Array) -> tuple[Array, Array]:
    """Track pixels from one image's `padded_levels` into another's, from coarse to fine.

    Return their new positions and each window's correlation there, which is zero if the window left the image.
    """
    moved = pixels
    for level in reversed(range(len(before))):
        start, guess = (places / 2**level + _BORDER_PX for places in (pixels, moved))
        precision_px = _COARSE_PRECISION_PX if level else _FINE_PRECISION_PX
        correlation = _align(before[level], after[level], start, guess, precision_px)
        moved = (guess - _BORDER_PX) * 2**level
    return moved, correlation


@inner
def _inside(image: Image, x: float, y: float) -> bool:
    """Return whether everything that `_cut` reads around (x, y), in whole vectors, lies inside the image."""
    return 9 <= x < image.shape[1] - 17 and 9 <= y < image.shape[0] - 11


@inner
def _cut(image: Image, x: float, y: float, template: Array) -> None:
    """Interpolate the window around (x, y), with its border, into `template`.

    Grey levels are centred on zero, which keeps sums of their squares accurate in single precision.
    """
    x, y, stride = x - 8.5, y - 8.5, image.shape[1]
    for column in range(0, _STRIDE, 8):
        at = int(y) * stride + int(x) + column
        upper = interpolate_row(image, at, x - int(x))
        for row in range(18):
            lower = interpolate_row(image, at + (row + 1) * stride, x - int(x))
            store(template, row * _STRIDE + column, upper + (lower - upper) * (y - int(y)) - 128)
            upper = lower


@inner
def _align_one(image: Image, template: Array, place: Vector, precision_px: float) -> float:
    """Move `place` to where the image matches the template, by Gauss-Newton steps, and return the correlation.

    If the window leaves the image, return zero and leave `place` as it was.
    """
    sums = squares = sum_x = sum_y = xx = xy = yy = with_x = with_y = zeros()
    for half in range(32):  # Each of the 16 rows is two vectors.
        at = (half // 2 + 1) * _STRIDE + 1 + 8 * (half & 1)
        t = load(template, at)
        gx, gy = (
            (load(template, at + 1) - load(template, at - 1)) * 0.5,
            (load(template, at + _STRIDE) - load(template, at - _STRIDE)) * 0.5,
        )
        store(template, _GRADIENT_X + at, gx)
        store(template, _GRADIENT_Y + at, gy)
        sums, squares, sum_x, sum_y = sums + t, squares + t * t, sum_x + gx, sum_y + gy
        xx, xy, yy, with_x, with_y = xx + gx * gx, xy + gx * gy, yy + gy * gy, with_x + gx * t, with_y + gy * t
    mean, mean_x, mean_y = total(sums) / 256, total(sum_x) / 256, total(sum_y) / 256
    # [[a, b], [b, c]] is the Hessian of the zero-mean gradients. The added 1 keeps it invertible in a blank window.
    a, b, c = total(xx) - 256 * mean_x**2 + 1, total(xy) - 256 * mean_x * mean_y, total(yy) - 256 * mean_y**2 + 1
    energy = max(total(squares) - 256 * mean**2, 1.0)
    own_x, own_y = total(with_x) - 256 * mean * mean_x, total(with_y) - 256 * mean * mean_y
    x, y, stride, correlation, last_x, last_y = place[0], place[1], image.shape[1], 0.0, 0.0, 0.0
    for _ in range(_MAX_ITERATIONS):
        if not _inside(image, x, y):
            return 0.0
        fx, fy = x - 7.5 - int(x - 7.5), y - 7.5 - int(y - 7.5)
        sums = squares = cross = with_x = with_y = zeros()
        for column in (0, 8):
            source = int(y - 7.5) * stride + int(x - 7.5) + column
            upper = interpolate_row(image, source, fx) - 128
            for row in range(1, 17):
                lower, at = interpolate_row(image, source + row * stride, fx) - 128, row * _STRIDE + 1 + column
                value, upper = upper + (lower - upper) * fy, lower
                sums, squares, cross = sums + value, squares + value * value, cross + value * load(template, at)
                with_x, with_y = (
                    with_x + value * load(template, _GRADIENT_X + at),
                    with_y + value * load(template, _GRADIENT_Y + at),
                )
        image_sum = total(sums)
        gain = math.sqrt(energy / max(total(squares) - image_sum**2 / 256, 1.0))
        correlation = (total(cross) - image_sum * mean) * gain / energy
        # (ex, ey) is the sum of the gradients times the residuals, once gain and offset match the template's.
        ex, ey = (
            gain * (total(with_x) - image_sum * mean_x) - own_x,
            gain * (total(with_y) - image_sum * mean_y) - own_y,
        )
        dx, dy = (c * ex - b * ey) / (a * c - b * b), (a * ey - b * ex) / (a * c - b * b)
        if dx * last_x + dy * last_y < 0:  # A step that turns back has overshot, as happens in sharp windows.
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
    """Align the windows around `pixels` on one level, and return their correlations.

    `guesses` holds their starting positions in `after`, and is updated in place except where a window leaves the image.
    """
    correlation, template = np.zeros(len(pixels)), np.zeros(54 * _STRIDE, np.float32)
    for i in range(len(pixels)):
        if _inside(before, pixels[i, 0], pixels[i, 1]):
            _cut(before, pixels[i, 0], pixels[i, 1], template)
            correlation[i] = _align_one(after, template, guesses[i], precision_px)
    return correlation
