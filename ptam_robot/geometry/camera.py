"""The calibrated camera, which is one interface to the five lens models."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ptam_robot.geometry.lenses import pack_lens, project_rays, unproject_pixels
from ptam_robot.geometry.shutter import ROWS
from ptam_robot.kernels.arrays import Array
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError

# Each lens model accepts these numbers of distortion coefficients.
_COEFFICIENT_COUNTS = {"pinhole": (0,), "radtan": (4, 5, 8), "fisheye": (4,), "fov": (1,), "davison": (1,)}


@dataclass(frozen=True, eq=False)
class Camera:
    """A calibrated camera. Axes are OpenCV's: x right, y down, z forward; pixel centres are integers.

    `size` is (width, height), `intrinsics` is (fx, fy, cx, cy), and `distortion` is in OpenCV's order.
    `mask` is an image of that size whose zero pixels are ignored.
    """

    model: str
    size: tuple[int, int]
    intrinsics: tuple[float, ...]
    distortion: tuple[float, ...] = ()
    mask: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.model not in _COEFFICIENT_COUNTS:
            raise InputError(f"unknown camera model {self.model!r}; use one of {', '.join(_COEFFICIENT_COUNTS)}")
        if len(self.size) != 2 or not all(side >= 1 and float(side).is_integer() for side in self.size):
            raise InputError(f"camera size is {list(self.size)}; give [width, height] in whole pixels")
        if max(self.size) > limits.MAX_IMAGE_SIDE_PX:
            raise InputError(f"camera size is {list(self.size)}; the limit is {limits.MAX_IMAGE_SIDE_PX} pixels a side")
        object.__setattr__(self, "size", tuple(int(side) for side in self.size))
        object.__setattr__(self, "intrinsics", tuple(float(value) for value in self.intrinsics))
        object.__setattr__(self, "distortion", tuple(float(value) for value in self.distortion))
        if len(self.intrinsics) != 4 or not np.isfinite(self.intrinsics).all() or min(self.intrinsics[:2]) <= 0:
            raise InputError(f"intrinsics are {list(self.intrinsics)}; give [fx, fy, cx, cy] with fx, fy > 0")
        self._check_distortion()
        if self.mask is not None and self.mask.shape != self.size[::-1]:
            found = "x".join(str(side) for side in self.mask.shape[::-1])
            raise InputError(f"the mask is {found}; make it a grey image of {self.size[0]}x{self.size[1]}")

    def _check_distortion(self) -> None:
        if not np.isfinite(self.distortion).all():
            raise InputError(f"distortion is {list(self.distortion)}; give finite numbers")
        if self.model == "pinhole":
            if any(self.distortion):
                raise InputError("a pinhole camera has no distortion; remove it, or use the model radtan")
            object.__setattr__(self, "distortion", ())
        if len(self.distortion) not in _COEFFICIENT_COUNTS[self.model]:
            wanted = " or ".join(str(count) for count in _COEFFICIENT_COUNTS[self.model])
            raise InputError(f"{self.model} takes {wanted} distortion coefficients, not {len(self.distortion)}")

    @cached_property
    def _lens(self) -> Array:
        lens = pack_lens(self.model, self.intrinsics, self.distortion)
        lens[ROWS] = self.size[1]
        return lens

    def project(self, points: Array) -> Array:
        """Project (N, 3) points in the camera's frame to (N, 2) pixels.

        The pixel is NaN for a point behind the camera, or outside the field in which the lens model holds.
        """
        return project_rays(self._lens, _rays(points))[0]

    def jacobian(self, points: Array) -> Array:
        """Return the (N, 2, 3) derivative of `project` with respect to the points."""
        rays = _rays(points)
        by_ray = project_rays(self._lens, rays)[1]
        by_point = np.concatenate([by_ray, -by_ray @ rays[:, :, None]], axis=2)
        return by_point / np.reshape(points, (-1, 3))[:, 2, None, None]

    def unproject(self, pixels: Array) -> Array:
        """Return the (N, 3) unit bearings of (N, 2) pixels, with NaN for a pixel outside the lens's field."""
        rays = unproject_pixels(self._lens, np.array(pixels, float, order="C").reshape(-1, 2))
        bearings = np.column_stack([rays, np.ones(len(rays))])
        return bearings / np.linalg.norm(bearings, axis=1, keepdims=True)


def lens_of(camera: Camera) -> Array:
    """Return the camera's lens as the flat vector that kernels take (see `lenses`)."""
    return camera._lens


def lens_values(camera: Camera) -> dict[str, Any]:
    """Return the keyword arguments that build the same camera again, without its mask."""
    return {name: getattr(camera, name) for name in ("model", "size", "intrinsics", "distortion")}


def _rays(points: Array) -> Array:
    """Return (x / z, y / z) for each point, or NaN if it is not in front of the camera."""
    points = np.asarray(points, float).reshape(-1, 3)
    return np.ascontiguousarray(points[:, :2] / np.where(points[:, 2:] > 0, points[:, 2:], np.nan))
