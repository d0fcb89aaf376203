"""Cut the floor's image into 8x8 cells, and compare each with the place that a motion gives it in another image."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import to_pixel, unproject_pixels
from ptam_robot.geometry.poses import transform_point
from ptam_robot.kernels.arrays import Array, IndexTable, Matrix
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.kernels.simd import gather_pairs, load, store, total, truncated, zeros
from ptam_robot.vision.patches import is_usable, predict_patch
from ptam_robot.vision.pyramid import Pyramid

# Further away than this, a floor is seen at so flat an angle that it shows mostly reflections.
_MAX_RANGE_HEIGHTS = 6.0
# A warp that stretches a cell further than this from its centre, in pixels, no longer shows the same texture.
_MAX_REACH_PX = 9.0
# This is the sum of the squared offsets of a cell's pixels from its centre along one axis.
_RAMP_ENERGY = 336
# At least this share of the cells has nothing but noise in its weaker direction.
_NOISE_QUANTILE = 0.1
# The nearest third of the cells stands for the floor. A cell whose gradients have this multiple of their median energy
# counts half.
_NEAREST_DIVISOR = 3
_MAX_ENERGY_RATIO = 2.5
_COLUMNS = np.arange(8, dtype=np.float32) - np.float32(3.5)

# These are the columns of `Texture.moments`: the mean grey level, the sum of squares about it, that sum without the
# cell's linear ramp, the three sums of the gradients' products, and the gradients' sums of products with the pixels.
MEAN, ENERGY, CONTRAST, XX, XY, YY, _WITH_X, _WITH_Y = range(8)


class Cells(NamedTuple):
    """The cells of one pyramid level that show the floor, if nothing stands on it. The nearest come first."""

    level: int
    corner: IndexTable  # the column and the row of each cell's first pixel in the packed pyramid
    geometry: Matrix  # the ray (x, y) of its centre, the floor's inverse depth there, and the floor's two slopes


class Texture(NamedTuple):
    """The cells as one image shows them."""

    templates: Annotated[Array, np.float32, 4]  # three 10x10 planes each: the pixels and their gradients, less means
    moments: Matrix


def floor_cells(pyramid: Pyramid, floor: Floor, level: int, max_cells: int) -> Cells:
    """Return a grid of at most `max_cells` cells on the near floor. They do not overlap, and none is masked."""
    left, top, width, height = pyramid.boxes[level]
    step = 8
    while True:
        v, u = (axis.ravel() for axis in np.mgrid[height - 11 : 2 : -step, 3 : width - 10 : step])
        rays = unproject_pixels(pyramid.lens, (np.column_stack([u, v]) + 3.5) * (1 << level))
        rho = floor.inverse_depth(rays)
        near = (rho * floor.height_m * _MAX_RANGE_HEIGHTS > 1) & (pyramid.usable[top + v + 4, left + u + 4] > 0)
        if near.sum() <= max_cells:
            ids = np.flatnonzero(near)[np.argsort(-rho[near], kind="stable")]
            geometry = np.column_stack([rays[ids], rho[ids], floor.slope(rays[ids])])
            return Cells(level, np.column_stack([left + u[ids], top + v[ids]]), np.ascontiguousarray(geometry))
        step = max(step + 1, int(step * math.sqrt(near.sum() / max_cells)))


@kernel
def cut_cells(pyramid: Pyramid, cells: Cells) -> Texture:
    """Return the texture of the cells in an image."""
    count, pixels, stride = len(cells.corner), pyramid.pixels, pyramid.pixels.shape[1]
    templates, moments = np.empty((count, 3, 10, 10), np.float32), np.empty((count, 8))
    for i in range(count):
        template, first, sums = templates[i], (cells.corner[i, 1] - 1) * stride + cells.corner[i, 0] - 1, zeros()
        for row in range(1, 9):
            sums += load(pixels, first + row * stride + 1)
        mean = total(sums) / 64
        for row in range(10):
            store(template, 10 * row, load(pixels, first + row * stride) - mean)
            store(template, 10 * row + 2, load(pixels, first + row * stride + 2) - mean)
        squares = sum_x = sum_y = xx = xy = yy = with_x = with_y = zeros()
        for at in range(11, 90, 10):
            t = load(template, at)
            gx, gy = load(template, at + 1) - load(template, at - 1), load(template, at + 10) - load(template, at - 10)
            store(template, 100 + at, gx * 0.5)
            store(template, 200 + at, gy * 0.5)
            squares, sum_x, sum_y = squares + t * t, sum_x + gx, sum_y + gy
        ramp_x, ramp_y = total(sum_x) / 128, total(sum_y) / 128
        for at in range(11, 90, 10):
            t, gx, gy = load(template, at), load(template, 100 + at) - ramp_x, load(template, 200 + at) - ramp_y
            store(template, 100 + at, gx)
            store(template, 200 + at, gy)
            xx, xy, yy, with_x, with_y = xx + gx * gx, xy + gx * gy, yy + gy * gy, with_x + gx * t, with_y + gy * t
        energy = total(squares)
        moments[i, MEAN], moments[i, ENERGY] = mean, energy
        moments[i, CONTRAST] = max(energy - _RAMP_ENERGY * (ramp_x**2 + ramp_y**2), total(xx + yy), 1.0)
        moments[i, XX], moments[i, XY], moments[i, YY] = total(xx), total(xy), total(yy)
        moments[i, _WITH_X], moments[i, _WITH_Y] = total(with_x), total(with_y)
    return Texture(templates, moments)


def floor_likelihoods(cells: Cells, texture: Texture) -> Array:
    """Return a weight for each cell that falls as its contrast exceeds that of the nearest cells.

    A floor looks much alike everywhere, and most of the nearest cells show it. A person or a reflected lamp is sharper.
    """
    energy = texture.moments[:, XX] + texture.moments[:, YY]
    nearest = np.sort(energy[: len(energy) // _NEAREST_DIVISOR])
    return 1 / (1 + (energy / (_MAX_ENERGY_RATIO * nearest[len(nearest) // 2] + 1e-6)) ** 2)


def grainiest(cells: Cells, texture: Texture, likelihoods: Array, count: int) -> Array:
    """Return the cells that are likeliest to show the floor's own texture.

    That is fine, runs in all directions and shows best close by. Reflections are mostly broad edges.
    """
    moments = texture.moments
    weaker = moments[:, XX] + moments[:, YY] - np.hypot(moments[:, XX] - moments[:, YY], 2 * moments[:, XY])
    noise = np.sort(weaker)[int(_NOISE_QUANTILE * len(weaker))]
    return np.argsort((noise - weaker) / moments[:, CONTRAST] * cells.geometry[:, 2] ** 2 * likelihoods)[:count].copy()


@inner
def compare_cell(
    other: Pyramid, cells: Cells, texture: Texture, T: Matrix, i: int, J: Matrix
) -> tuple[float, float, float]:
    """Compare cell i with its place in the other image, where `T` is `T_other_own`.

    Return the residuals' variance, which is NaN out of view, and their sums of products with the two gradients.
    Row i of `J` gets the derivatives of the cell's shift along x and along y by a twist, in two halves of eight.
    """
    x, y, rho = cells.geometry[i, 0], cells.geometry[i, 1], cells.geometry[i, 2]
    u, v, _, _, (a, b, c, d) = predict_patch(other.lens, T, x, y, rho, cells.geometry[i, 3], cells.geometry[i, 4])
    size, box = 1 << cells.level, other.boxes[cells.level]
    reach_x, reach_y = 3.5 * (abs(a) + abs(b)), 3.5 * (abs(c) + abs(d))
    if not (max(reach_x, reach_y) < _MAX_REACH_PX and is_usable(other, cells.level, u, v)):
        return np.nan, 0.0, 0.0
    u, v = u / size, v / size
    if not (reach_x <= u < box[2] - 1.01 - reach_x and reach_y <= v < box[3] - 1.01 - reach_y):
        return np.nan, 0.0, 0.0
    template, moments, stride, columns = (
        texture.templates[i],
        texture.moments[i],
        other.pixels.shape[1],
        load(_COLUMNS, 0),
    )
    sums = squares = cross = with_x = with_y = zeros()
    for row in range(8):
        us, vs = columns * a + (box[0] + u + b * (row - 3.5)), columns * c + (box[1] + v + d * (row - 3.5))
        left, top = truncated(us), truncated(vs)
        p, q = gather_pairs(other.pixels, top * stride + left)
        r, s = gather_pairs(other.pixels, top * stride + left + stride)
        upper, lower = p + (us - left) * (q - p), r + (us - left) * (s - r)
        value, at = upper + (vs - top) * (lower - upper) - moments[MEAN], 10 * row + 11
        sums, squares, cross = sums + value, squares + value * value, cross + value * load(template, at)
        with_x, with_y = with_x + value * load(template, at + 100), with_y + value * load(template, at + 200)
    # The exposure and the lens's vignetting scale a cell's texture as they scale its mean.
    offset = total(sums) / 64
    gain = (moments[MEAN] + 1) / (moments[MEAN] + offset + 1)
    residual = moments[ENERGY] + gain * gain * (total(squares) - 64 * offset * offset) - 2 * gain * total(cross)

    qx, qy, qz = transform_point(T, x, y, rho)
    x, y, rho = qx / qz, qy / qz, rho / qz
    _, _, e, f, g, h = to_pixel(other.lens, x, y)
    k = 1 / (size * (a * d - b * c))
    for at, wx, wy in ((0, k * (d * e - b * g), k * (d * f - b * h)), (8, k * (a * g - c * e), k * (a * h - c * f))):
        wz = -wx * x - wy * y
        J[i, at], J[i, at + 1], J[i, at + 2] = wx * rho, wy * rho, wz * rho
        J[i, at + 3], J[i, at + 4], J[i, at + 5] = y * wz - wy, wx - x * wz, x * wy - y * wx
    return max(residual / 64, 0.0), gain * total(with_x) - moments[_WITH_X], gain * total(with_y) - moments[_WITH_Y]
