"""Align the floor in two images directly, through its homography.

Most cells of a plain floor are too faint to be matched alone. So all of them share one motion, which Gauss-Newton finds
from their grey levels (Baker and Matthews 2004). Reflections and whatever stands on the floor move differently, and
their cells lose their weight.
"""

import math
from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.cholesky import solve_dense
from ptam_robot.geometry.poses import compose, exp, log
from ptam_robot.kernels.arrays import Indices, Matrix, Vector
from ptam_robot.kernels.compiled import allocating, inner, kernel
from ptam_robot.kernels.simd import load, store
from ptam_robot.measure.floor_odometry.cells import CONTRAST, XX, XY, YY, Cells, Texture, compare_cell
from ptam_robot.vision.pyramid import Pyramid

# Rounding to whole grey levels alone leaves a residual of this variance.
_MIN_NOISE_GREY2 = 0.15
# The noise is the residuals' variance in the cell at this quantile, since many cells may be off the floor.
_NOISE_QUANTILE = 0.25
# Noise adds this share of that variance to the variance of each gradient.
_GRADIENT_NOISE_SHARE = 0.2
# A cell has texture if its variance is this many times that of the residuals' noise.
_TEXTURE_NOISE_RATIO = 1.2
# Its likelihood of being floor must also be this high.
_MIN_LIKELIHOOD = 0.2
# A cell keeps its whole weight while its residual is explained by this multiple of the noise and by a shift. That
# shift is the one that would explain the textured cell at this quantile, so it shrinks as the motion converges.
_FITTING_NOISE_RATIO = 1.4
_SHIFT_QUANTILE = 0.35
_MIN_SHIFT_PX = 0.05
# However sharp a cell is, it gives its place no better than this, so that a few bright reflections cannot decide.
_CELL_SIGMA_PX = 0.3
# Reflections and skirting boards are straight edges, so a cell with gradients in one direction loses this share.
_EDGE_DISCOUNT = 0.85
# Neighbouring residuals are correlated, so a cell's 64 count as this few.
_INDEPENDENT_PIXELS = 16
_MAX_ITERATIONS = 5
_CONVERGED_CHI2 = 1.0


class Prior(NamedTuple):
    """What is known beforehand of the twist of `T_other_own`."""

    mean: Vector
    information: Matrix


class Alignment(NamedTuple):
    """A motion, and how well it explains the floor."""

    T_other_own: Matrix
    score_share: float  # the chosen cells' squared correlations, as a share of those that their noise allows


@allocating
def _quantile(values: Vector, share: float, least: float) -> float:
    """Return a quantile of the values that are not NaN, but at least `least`, from a histogram of their logarithms."""
    counts, left = np.zeros(64, np.int64), 0.0
    for value in values:
        if not math.isnan(value):
            counts[min(int(4 * math.log2(max(value / least, 1.0))), 63)] += 1
            left += share
    for step in range(64):
        if left < counts[step]:
            return least * 2 ** ((step + left / counts[step]) / 4)
        left -= counts[step]
    return least


@inner
def _correlation2(variance: float, contrast: float) -> float:
    """Return the squared correlation of a cell whose residuals have this variance, or zero if it is negative.

    A black or saturated cell leaves no residual anywhere. The least noise keeps that from counting as a match.
    """
    return max(1 - 32 * max(variance, _MIN_NOISE_GREY2) / contrast, 0.0) ** 2


@inner
def _add_cell(
    moments: Vector, J: Vector, along_x: float, along_y: float, noise: float, weight: float, sums: Matrix
) -> None:
    """Add a cell to the normal equations, whose gradient is the seventh column of `sums`.

    Each principal direction of its gradients counts by the share of them that is not noise, as in a Wiener filter. So a
    blank wall says nothing, and an edge says nothing along itself.
    """
    middle, half = (moments[XX] + moments[YY]) / 2, (moments[XX] - moments[YY]) / 2
    radius = math.hypot(half, moments[XY]) + 1e-9
    weight *= 1 - _EDGE_DISCOUNT * min(radius / (middle + 1e-9), 1.0) ** 2
    c, s = math.sqrt((1 + half / radius) / 2), math.copysign(math.sqrt((1 - half / radius) / 2), moments[XY])
    for energy, x, y in ((middle + radius, c, s), (middle - radius, -s, c)):
        signal = energy - 64 * _GRADIENT_NOISE_SHARE * noise
        if signal > 0:
            w = weight * signal / energy * _INDEPENDENT_PIXELS / (64 * noise + _CELL_SIGMA_PX**2 * 2 * middle)
            row = (load(J, 0) * x + load(J, 8) * y) * (w * signal)
            for r in range(6):
                entry = J[r] * x + J[8 + r] * y
                store(sums, 8 * r, load(sums, 8 * r) + row * entry)
                sums[r, 6] -= w * entry * (along_x * x + along_y * y)


@kernel
def align(
    other: Pyramid,
    cells: Cells,
    texture: Texture,
    chosen: Indices,
    likelihoods: Vector,
    T_other_own: Matrix,
    prior: Prior,
) -> Alignment:
    """Refine the motion `T_other_own` from the image that `texture` was cut from to the `other`."""
    count, T, moments = len(cells.corner), T_other_own, texture.moments
    variance, shift2, along, J = np.empty(count), np.empty(count), np.empty((count, 2)), np.zeros((count, 16))
    sums, system, gradient = np.empty((6, 8)), np.empty((6, 6)), np.empty(6)
    score = best_score = 0.0
    for _ in range(_MAX_ITERATIONS):
        for i in range(count):
            variance[i], along[i, 0], along[i, 1] = compare_cell(other, cells, texture, T, i, J)
        noise = _quantile(variance, _NOISE_QUANTILE, _MIN_NOISE_GREY2)
        for i in range(count):
            textured = moments[i, CONTRAST] > 64 * _TEXTURE_NOISE_RATIO * noise and likelihoods[i] > _MIN_LIKELIHOOD
            excess = 64 * (variance[i] - _FITTING_NOISE_RATIO * noise)
            shift2[i] = excess / (moments[i, XX] + moments[i, YY] + 1e-6) if textured else np.nan
        fitting2 = _quantile(shift2, _SHIFT_QUANTILE, _MIN_SHIFT_PX**2)
        sums[:], score, best_score = 0.0, 0.0, 0.0
        for i in range(count):
            if math.isnan(variance[i]):
                continue
            expected = _FITTING_NOISE_RATIO * noise + fitting2 * (moments[i, XX] + moments[i, YY]) / 64
            weight = likelihoods[i] * (expected / max(variance[i], expected)) ** 4
            _add_cell(moments[i], J[i], along[i, 0], along[i, 1], noise, weight, sums)
        for i in chosen:
            if not math.isnan(variance[i]):
                score += _correlation2(variance[i], moments[i, CONTRAST])
                best_score += _correlation2(noise, moments[i, CONTRAST])
        twist = log(T)
        for r in range(6):
            gradient[r] = sums[r, 6]
            for c in range(6):
                system[r, c] = sums[r, c] + prior.information[r, c]
                gradient[r] -= prior.information[r, c] * (twist[c] - prior.mean[c])
        step, decrease = solve_dense(system, gradient), 0.0
        for r in range(6):
            decrease += step[r] * gradient[r]
        if not decrease >= 0:
            break
        T = compose(exp(step), T)
        if decrease < _CONVERGED_CHI2:
            break
    return Alignment(T, score / max(best_score, 1.0))


@kernel
def scan(other: Pyramid, cells: Cells, texture: Texture, chosen: Indices, guess: Matrix, twists: Matrix) -> Vector:
    """Return the score of the `chosen` cells under each of the motions `guess @ exp(twist)`."""
    scores, J = np.zeros(len(twists)), np.zeros((len(cells.corner), 16))
    for m in range(len(twists)):
        T = compose(guess, exp(twists[m]))
        for i in chosen:
            variance = compare_cell(other, cells, texture, T, i, J)[0]
            if not math.isnan(variance):
                scores[m] += _correlation2(variance, texture.moments[i, CONTRAST])
    return scores
