"""Give the depth along any ray of a frame, from its depth image or from its stereo pair."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.geometry.camera import lens_of
from ptam_robot.geometry.lenses import project_rays
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.scans import DEPTH_VIEW_SHAPE, DepthView
from ptam_robot.measure.frame import Frame
from ptam_robot.rig import Stereo
from ptam_robot.vision.depth import values_at
from ptam_robot.vision.pyramid import Pyramid

# A depth camera's inverse depth has about this deviation, in 1/m.
_DEPTH_SIGMA_PER_M = 0.003
# A pair is matched at this width, over this many disparities, which it measures to about this deviation.
_STEREO_WIDTH_PX = 320
_DISPARITIES = 48
_BLOCK_PX = 5
_DISPARITY_SIGMA_PX = 0.25
# A smaller disparity gives too vague a depth. So does a block whose grey levels change by less than this from pixel
# to pixel, since the matcher fills it in from its surroundings.
_MIN_DISPARITY_PX = 2.0
_MIN_GRADIENT_GREY = 1.5
# The map keeps a depth only if it is known to this share.
_MAX_KEPT_SIGMA_SHARE = 0.03
# No view is wider than this tangent to each side.
_MAX_HALF_WIDTH = 1.0


class DenseDepth(NamedTuple):
    """One frame's depth."""

    along: Callable[[Array], Array]  # takes (..., 3) rays, and gives the factors that reach the surface, or NaN
    sigma_per_m: float  # the deviation of the inverse depth


class DepthSource:
    """Finds the depth of one rig's frames."""

    def __init__(self, stereo: Stereo | None) -> None:
        self._stereo = stereo
        self._rectification: _Rectification | None = None

    def of(self, frame: Frame) -> DenseDepth | None:
        """Return a frame's depth, or None if it has neither a depth image nor a right image."""
        if depth := frame.depth:
            return DenseDepth(lambda rays: depth.sampled(frame.pyramid.lens, rays), _DEPTH_SIGMA_PER_M)
        if frame.right is None or self._stereo is None:
            return None
        self._rectification = self._rectification or _Rectification(frame.pyramid, self._stereo)
        return self._rectification.match(frame.pyramid.level(0), frame.right)


def depth_view(pose: RelativePose, pyramid: Pyramid, depth: DenseDepth) -> DepthView:
    """Return the small copy of a frame's depth that the map keeps."""
    focal_px = DEPTH_VIEW_SHAPE[1] / 2 / _half_width(pyramid)
    rays, level = _pinhole_rays(DEPTH_VIEW_SHAPE, focal_px), pyramid.level_near(focal_px)
    sources = _pixels(pyramid.lens, rays)
    usable = cv2.remap(pyramid._replace(pixels=pyramid.usable).level(0), sources, None, cv2.INTER_NEAREST)
    metres = depth.along(rays)
    metres = np.where((usable > 0) & (depth.sigma_per_m * metres < _MAX_KEPT_SIGMA_SHARE), metres, 0)
    grey = cv2.remap(pyramid.level(level), sources / (1 << level), None, cv2.INTER_LINEAR)
    return DepthView(pose, metres.astype(np.float16), grey, focal_px)


class _Rectification:
    """Turns both cameras of a pair so that their rows agree, and matches them by semi-global matching."""

    def __init__(self, left: Pyramid, stereo: Stereo) -> None:
        baseline = stereo.T_left_right[:3, 3]
        across = baseline / np.linalg.norm(baseline)
        down = np.cross([0, 0, 1], across)
        down /= np.linalg.norm(down)
        self._R_left_rectified = np.column_stack([across, down, np.cross(across, down)])
        self._focal_px = _STEREO_WIDTH_PX / 2 / _half_width(left)
        self._disparity_px_m = self._focal_px * float(np.linalg.norm(baseline))
        self._shrink = max(left.lens[1] / self._focal_px, 1.0)
        # The matcher gives nothing in as many columns as it has disparities, so the view is that much wider.
        shape = round(_STEREO_WIDTH_PX * left.boxes[0, 3] / left.boxes[0, 2]), _STEREO_WIDTH_PX + 2 * _DISPARITIES
        rays = _pinhole_rays(shape, self._focal_px) @ self._R_left_rectified.T
        pixels = _pixels(left.lens, rays), _pixels(lens_of(stereo.camera), rays @ stereo.T_left_right[:3, :3])
        self._sources = [(side + 0.5) / np.float32(self._shrink) - 0.5 for side in pixels]
        self._usable = cv2.remap(left._replace(pixels=left.usable).level(0), pixels[0], None, cv2.INTER_NEAREST) > 0
        self._matcher = cv2.StereoSGBM.create(
            numDisparities=_DISPARITIES,
            blockSize=_BLOCK_PX,
            P1=8 * _BLOCK_PX**2,
            P2=32 * _BLOCK_PX**2,
            disp12MaxDiff=1,
            uniquenessRatio=15,
            speckleWindowSize=60,
            speckleRange=1,
            mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
        )

    def match(self, left: Array, right: Array) -> DenseDepth:
        zoom = 1 / self._shrink
        small = (cv2.resize(image, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA) for image in (left, right))
        left, right = (cv2.remap(a, b, None, cv2.INTER_LINEAR) for a, b in zip(small, self._sources, strict=True))
        disparity = self._matcher.compute(left, right).astype(np.float32) / cv2.STEREO_MATCHER_DISP_SCALE
        gradient = cv2.blur(np.abs(cv2.Sobel(left, cv2.CV_32F, 1, 0, scale=1 / 8)), (_BLOCK_PX, _BLOCK_PX))
        known = self._usable & (disparity > _MIN_DISPARITY_PX) & (gradient > _MIN_GRADIENT_GREY)
        metres = np.where(known, self._disparity_px_m / disparity.clip(_MIN_DISPARITY_PX), 0).astype(np.float32)

        def along(rays: Array) -> Array:
            turned = rays @ self._R_left_rectified
            ahead = np.where(turned[..., 2] > 0, turned[..., 2], np.nan)
            centre = (np.array(metres.shape[::-1]) - 1) / 2
            return values_at(metres, self._focal_px * turned[..., :2] / ahead[..., None] + centre) / ahead

        return DenseDepth(along, _DISPARITY_SIGMA_PX / self._disparity_px_m)


def _half_width(pyramid: Pyramid) -> float:
    return min(float(pyramid.boxes[0, 2] / 2 / pyramid.lens[1]), _MAX_HALF_WIDTH)


def _pinhole_rays(shape: tuple[int, int], focal_px: float) -> Array:
    v, u = (np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2) / focal_px
    return np.dstack([u, v, np.ones(shape)])


def _pixels(lens: Array, rays: Array) -> Array:
    """Return where a lens shows an image of rays, as `cv2.remap` takes it."""
    pixels = project_rays(lens, (rays[..., :2] / rays[..., 2:]).reshape(-1, 2))[0]
    return np.nan_to_num(pixels, nan=-1e3).clip(-1e3, 1e4).reshape(*rays.shape[:2], 2).astype(np.float32)
