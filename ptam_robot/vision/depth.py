"""A depth image in the camera's pixels, read as small planes, which averages its noise and leaves out its edges.

On a plane the inverse depth is linear in the pixel. A depth camera measures a disparity, so its noise is about
constant in inverse depth, and grows with the square of the range (Khoshelham and Oude Elberink 2012).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from ptam_robot.geometry.lenses import project_rays, unproject_pixels
from ptam_robot.geometry.shutter import SHAKE, TURN_RATE
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array, FloatImage, Matrix
from ptam_robot.kernels.compiled import kernel

# Averaging does not remove these errors: one in inverse depth, in 1/m, and a share of it.
_BIAS_SIGMA_PER_M = 0.0015
_BIAS_SIGMA_SHARE = 0.004
# The depth image is registered to within this angle. On a slanted surface that is an error of depth.
_REGISTRATION_SIGMA_RAD = 0.002
# The camera may have moved at about this speed between the image and the depth image.
_SPEED_SIGMA_M_S = 0.5
# A window is no plane if more of it is holes, or if it scatters by more than a constant plus a share. That leaves out
# an object's outline with its flying pixels, which line up along the ray and so also make too steep a plane.
_MAX_HOLE_SHARE = 0.2
_MAX_SCATTER_PER_M = 0.006
_MAX_SCATTER_SHARE = 0.006
_MAX_SLOPE = math.tan(math.radians(87))
# A point's window reaches this angle to each side, and at least the second number of the depth's pixels.
_POINT_RADIUS_RAD = 0.008
_MIN_RADIUS_PX = 2
# The whole image is read as about this many cells. A window is sampled at most so often to each side of its centre.
_CELLS = 1200
_SAMPLES_A_SIDE = 4


class Surfaces(NamedTuple):
    """The surface along each of some rays. A row where the depth image shows none has NaN as its `rho`."""

    ray: Array  # (x, y) on the plane z = 1
    rho: Array  # the inverse depth, in 1/m
    sigma: Array  # its deviation
    slope: Array  # the gradient of log(rho) along x and y, as `Points.slope` holds it

    @property
    def known(self) -> Array:
        return np.isfinite(self.rho)

    @property
    def points(self) -> Array:
        return homogeneous(self.ray) / self.rho[:, None]

    @property
    def normals(self) -> Array:
        """The unit normals, which point away from the camera."""
        normals = np.column_stack([self.slope, 1 - (self.slope * self.ray).sum(axis=1)])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class DepthImage:
    """The depth that belongs to one image. Few frames need it, so `register` is called only when one does.

    That returns float32 metres over the image's field, at any size, with zero or NaN where they are unknown. `lag_s`
    is how much later than the image the depth was taken.
    """

    def __init__(self, register: Callable[[], Array], image_size: tuple[int, int], lag_s: float = 0.0) -> None:
        self._register = register
        self._image_size = np.array(image_size)
        self._lag_s = lag_s
        self._cell_px = math.sqrt(image_size[0] * image_size[1] / _CELLS)
        self._cell_counts = (self._image_size / self._cell_px).astype(int)

    @cached_property
    def metres(self) -> Array:
        return self._register()

    def along(self, lens: Array, rays: Array) -> Surfaces:
        """Return the surfaces along these rays of the image, whose lens is `lens`."""
        turned = homogeneous(rays) @ self._R_image_depth(lens)
        pixels, J = project_rays(lens, turned[:, :2] / turned[:, 2:])
        found = self._surfaces(rays, self._fit(pixels, _POINT_RADIUS_RAD * lens[1]), J)
        return found._replace(rho=found.rho * turned[:, 2])

    def sampled(self, lens: Array, rays: Array) -> Array:
        """Return the factors by which an image of (H, W, 3) rays reach the surface, or NaN. Thin things are kept."""
        turned = rays @ self._R_image_depth(lens)
        ahead = np.where(turned[..., 2] > 0, turned[..., 2], np.nan)
        pixels = project_rays(lens, (turned[..., :2] / ahead[..., None]).reshape(-1, 2))[0]
        scale = self.metres.shape[::-1] / self._image_size
        return values_at(self.metres, ((pixels + 0.5) * scale - 0.5).reshape(*ahead.shape, 2)) / ahead

    def cells(self, lens: Array) -> Surfaces:
        """Return the surfaces in a grid over the whole image, row by row."""
        pixels, planes = self._grid
        rays = unproject_pixels(lens, pixels)
        turned = homogeneous(rays) @ self._R_image_depth(lens).T
        found = self._surfaces(turned[:, :2] / turned[:, 2:], planes, project_rays(lens, rays)[1])
        return found._replace(rho=found.rho / turned[:, 2])

    def cell_at(self, lens: Array, points: Array) -> Array:
        """Return the row of `cells` that each of these points in the camera's frame falls in, or -1 for none."""
        turned = points @ self._R_image_depth(lens)
        pixels = project_rays(lens, turned[:, :2] / np.where(turned[:, 2:] > 0, turned[:, 2:], np.nan))[0]
        cell = np.floor((pixels + 0.5) * self._cell_counts / self._image_size)
        inside = ((cell >= 0) & (cell < self._cell_counts)).all(axis=1)
        return np.where(inside, cell[:, 1] * self._cell_counts[0] + cell[:, 0], -1).astype(np.int64)

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        v, u = np.indices(self._cell_counts[::-1]).reshape(2, -1)
        pixels = (np.column_stack([u, v]) + 0.5) * self._image_size / self._cell_counts - 0.5
        return pixels, self._fit(pixels, self._cell_px / 2)

    def _R_image_depth(self, lens: Array) -> Array:
        """Return how the camera has turned between the image and the depth image."""
        return Rotation.from_rotvec(lens[TURN_RATE:SHAKE] * self._lag_s).as_matrix()

    def _fit(self, pixels: Array, radius_px: float) -> Array:
        """Return `_fit_planes`, with all lengths in the image's pixels."""
        scale = self.metres.shape[::-1] / self._image_size
        radius = max(round(radius_px * scale[0]), _MIN_RADIUS_PX)
        planes = _fit_planes(self.metres, (pixels + 0.5) * scale - 0.5, radius, -(-radius // _SAMPLES_A_SIDE))
        planes[:, 1:3] *= scale
        return planes

    def _surfaces(self, rays: Array, planes: Array, pixel_by_ray: Array) -> Surfaces:
        rho, scatter = planes[:, 0], planes[:, 3]
        slope = np.einsum("ni,nij->nj", planes[:, 1:3], pixel_by_ray) / rho[:, None]
        steepness = np.linalg.norm(slope, axis=1)
        flat = (scatter < _MAX_SCATTER_PER_M + _MAX_SCATTER_SHARE * rho) & (steepness < _MAX_SLOPE) & (rho > 0)
        shares = (
            _BIAS_SIGMA_SHARE**2
            + (_REGISTRATION_SIGMA_RAD * steepness) ** 2
            + (_SPEED_SIGMA_M_S * self._lag_s * rho) ** 2
        )
        sigma = np.sqrt(_BIAS_SIGMA_PER_M**2 + scatter**2 + shares * rho**2)
        return Surfaces(rays, np.where(flat, rho, np.nan), sigma, slope)


def values_at(metres: Array, pixels: Array) -> Array:
    """Return the depth nearest to each of an image of (H, W, 2) pixels, or NaN where there is none."""
    sources = np.nan_to_num(pixels, nan=-1).clip(-1, 1e4).astype(np.float32)
    found = cv2.remap(metres, sources, None, cv2.INTER_NEAREST)
    return np.where((found > 0) & (found < np.inf), found, np.nan)


@kernel
def _fit_planes(metres: FloatImage, pixels: Matrix, radius: int, step: int) -> Matrix:
    """Fit the inverse depth around each pixel. A row is its value, its gradient and the scatter about it, or NaN."""
    planes, (height, width), reach = np.full((len(pixels), 4), np.nan), metres.shape, radius // step
    for i in range(len(pixels)):
        if not (0 <= pixels[i, 0] <= width - 1 and 0 <= pixels[i, 1] <= height - 1):
            continue
        u0, v0 = int(pixels[i, 0] + 0.5), int(pixels[i, 1] + 0.5)
        n = x = y = r = xx = xy = yy = xr = yr = rr = 0.0
        for v in range(v0 - reach * step, v0 + reach * step + 1, step):
            for u in range(u0 - reach * step, u0 + reach * step + 1, step):
                if 0 <= u < width and 0 <= v < height and 0 < metres[v, u] < np.inf:
                    a, b, rho = u - pixels[i, 0], v - pixels[i, 1], 1.0 / metres[v, u]
                    n, x, y, r, rr = n + 1, x + a, y + b, r + rho, rr + rho * rho
                    xx, xy, yy, xr, yr = xx + a * a, xy + a * b, yy + b * b, xr + a * rho, yr + b * rho
        if n < (1 - _MAX_HOLE_SHARE) * (2 * reach + 1) ** 2:
            continue
        xx, xy, yy, xr, yr = xx - x * x / n, xy - x * y / n, yy - y * y / n, xr - x * r / n, yr - y * r / n
        gu, gv = (yy * xr - xy * yr) / (xx * yy - xy * xy), (xx * yr - xy * xr) / (xx * yy - xy * xy)
        planes[i, 0], planes[i, 1], planes[i, 2] = (r - gu * x - gv * y) / n, gu, gv
        planes[i, 3] = math.sqrt(max(rr - r * r / n - gu * xr - gv * yr, 0.0) / (n - 3))
    return planes
