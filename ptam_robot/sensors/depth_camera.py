"""Check the depth images that a run is given, and bring them into metres and into the camera's pixels."""

import math
from functools import cached_property, partial

import numpy as np

from ptam_robot.geometry.camera import lens_of
from ptam_robot.geometry.lenses import project_rays, unproject_pixels
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Depth, Rig
from ptam_robot.support.errors import InputError
from ptam_robot.vision.depth import DepthImage

# Over a longer time than this, the camera's turn rate does not say how a depth image lies in an image.
MAX_DEPTH_LAG_S = 0.035
# A depth camera's median range lies within these bounds, unless its unit is wrong.
_MEDIAN_RANGE_M = (0.05, 80.0)
# A depth image is empty if less than this share of a sample of its pixels is known.
_SAMPLE_STEP_PX = 8
_MIN_KNOWN_SHARE = 0.01
# A registered depth image has the image's shape to within this share.
_ASPECT_SHARE = 0.02
# Depth that is not registered is thinned to about this width. It is then drawn into cells that are this much larger
# than its pixels, so that none stays empty.
_REGISTERED_WIDTH_PX = 320
_REGISTERED_CELL_RATIO = 1.25


def units_per_metre(depth: Depth | None, image: Array) -> float:
    """Return the pixel value of one metre in this depth image."""
    return (depth and depth.units_per_metre) or (1.0 if image.dtype.kind == "f" else 1000.0)


class DepthCamera:
    """Takes the depth images of one run."""

    def __init__(self, rig: Rig) -> None:
        self._camera = rig.camera
        self._depth = rig.depth or Depth()
        self._unit_is_checked = False

    def image(self, raw: Array, timestamp: float, stamped: float | None) -> DepthImage | None:
        """Return the depth for the image of this `timestamp`, unless it is empty or was `stamped` too far from it."""
        raw = self._checked(raw)
        sample = raw[::_SAMPLE_STEP_PX, ::_SAMPLE_STEP_PX]
        if len(known := sample[np.isfinite(sample) & (sample > 0)]) < _MIN_KNOWN_SHARE * sample.size:
            return None
        if not self._unit_is_checked:
            self._check_unit(known)
        if stamped is not None and not math.isfinite(stamped):
            raise InputError(f"the depth's timestamp is {stamped}; give seconds")
        lag_s = 0.0 if stamped is None else stamped - self._depth.time_offset_s - timestamp
        if abs(lag_s) > MAX_DEPTH_LAG_S:
            return None
        # The mapper reads it later, when the caller may have reused its buffer.
        return DepthImage(partial(self._registered, raw.copy()), self._camera.size, lag_s)

    def _checked(self, raw: Array) -> Array:
        if not isinstance(raw, np.ndarray) or raw.dtype.kind not in "uif" or raw.dtype.itemsize < 2:
            kind = raw.dtype if isinstance(raw, np.ndarray) else type(raw).__name__
            raise InputError(
                f"the depth image is {kind}; give a numpy array of uint16 or of floats, not a picture of it"
            )
        if raw.ndim < 2 or raw.shape[2:] not in ((), (1,)) or raw.size == 0:
            raise InputError(f"the depth image has shape {raw.shape}; give one channel")
        self._check_size(raw.shape[1], raw.shape[0])
        return raw.reshape(raw.shape[:2])

    def _check_size(self, width: int, height: int) -> None:
        own, (image_width, image_height) = self._depth.camera, self._camera.size
        if own and own.size != (width, height):
            raise InputError(
                f"the depth image is {width}x{height} but its calibration is for {own.size[0]}x{own.size[1]}; "
                "correct depth.camera in the rig"
            )
        if not own and abs(math.log(width * image_height / (height * image_width))) > _ASPECT_SHARE:
            raise InputError(
                f"the depth image is {width}x{height}, so it is not registered to the {image_width}x{image_height} "
                "image; align it in the driver, or give its lens and position in the rig's depth section"
            )

    def _check_unit(self, known: Array) -> None:
        median, units = float(np.median(known)), units_per_metre(self._depth, known)
        if not _MEDIAN_RANGE_M[0] < median / units < _MEDIAN_RANGE_M[1]:
            name, better = ("millimetres", 1000) if median > _MEDIAN_RANGE_M[1] else ("metres", 1)
            raise InputError(
                f"at {units:g} units a metre the depth image's median range is {median / units:.4g} m, so its unit is "
                f"wrong; if it is in {name}, set depth.units_per_metre to {better} in the rig"
            )
        self._unit_is_checked = True

    def _registered(self, raw: Array) -> Array:
        """Return the depth in metres over the image's field."""
        metres_per_unit = np.float32(1 / units_per_metre(self._depth, raw))
        if self._depth.camera is None:
            return np.multiply(raw, metres_per_unit, dtype=np.float32, order="C")
        step, rays, size = self._thinned
        z = raw[::step, ::step].ravel() * metres_per_unit
        known = np.isfinite(z) & (z > 0) & np.isfinite(rays[:, 0])
        points = rays[known] * z[known, None] + self._depth.position
        points = points[points[:, 2] > 0]
        pixels = project_rays(lens_of(self._camera), points[:, :2] / points[:, 2:])[0]
        cell = np.floor((pixels + 0.5) * size / self._camera.size)
        inside = ((cell >= 0) & (cell < size)).all(axis=1)
        # The nearest point in a cell hides the others.
        metres = np.full(size.prod(), np.inf, np.float32)
        np.minimum.at(metres, (cell[inside] @ [1, size[0]]).astype(np.int64), points[inside, 2].astype(np.float32))
        return metres.reshape(size[::-1])

    @cached_property
    def _thinned(self) -> tuple[int, Array, Array]:
        """The step between the pixels that are used, their rays in the camera's axes, and the registered size."""
        own = self._depth.camera
        assert own is not None
        step = max(round(own.size[0] / _REGISTERED_WIDTH_PX), 1)
        v, u = np.mgrid[0 : own.size[1] : step, 0 : own.size[0] : step].reshape(2, -1)
        rays = unproject_pixels(lens_of(own), np.column_stack([u, v]).astype(float))
        if own.mask is not None:
            rays[own.mask[v, u] == 0] = np.nan
        scale = own.intrinsics[0] / (step * _REGISTERED_CELL_RATIO * self._camera.intrinsics[0])
        size = np.ceil(np.array(self._camera.size) * scale).astype(int)
        return step, homogeneous(rays) @ self._depth.T_camera_depth[:3, :3].T, size
