"""Find the pixels that move with the robot: its own body, dirt on the lens, or text that the camera draws.

They are cells of the image that stay the same between two keyframes, although the motion between those would have moved
anything that stands on the floor or above it.
"""

import cv2
import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.lenses import unproject_pixels
from ptam_robot.geometry.poses import scaled
from ptam_robot.geometry.two_view import transfer, triangulate
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.vision.pyramid import Pyramid

# Cells are this wide on the lowest pyramid level that has no more than so many of them in a row.
_CELL_PX = 8
_MAX_COLUMNS = 50
# A cell tells something if its gradient in the weakest direction is this strong, and if it should have moved this far.
_MIN_GRADIENT_GREY = 1.5
_MIN_FLOW_PX = 1.5
# It has stayed if it correlates better than the first number and differs less than this shift would make it. It has
# changed if it correlates worse than the last number.
_MIN_SAME_CORRELATION = 0.96
_MAX_SHIFT_PX = 0.7
_MAX_CHANGED_CORRELATION = 0.85
# Nothing lies beneath the floor. This share of the floor's inverse depth leaves room for a wrong scale and reflections.
_MIN_FLOOR_RHO_SHARE = 0.3
# The robot's body enters from the image's edge, and covers at least this many cells. It is masked at once, so that the
# first map is not built on it, but for good only after the second number of keyframes. A vehicle ahead may keep still
# for a while too, so any other cell needs the third.
_MIN_BODY_CELLS = 10
_BODY_KEYFRAMES = 3
_SPOT_KEYFRAMES = 6
# Gaps of this many cells are closed, since a body has blank parts. Its outline makes false corners, so it goes too.
_CLOSING = np.ones((5, 5), np.uint8)
_OUTLINE = np.ones((3, 3), np.uint8)


class FixedPixels:
    """Counts for each cell the keyframes in a row at which it has stayed."""

    def __init__(self, draft: Draft, pyramid: Pyramid) -> None:
        self._draft = draft
        self._size = tuple(pyramid.boxes[0, 2:].tolist())
        self._level = int(np.argmax(pyramid.boxes[:, 2] <= _MAX_COLUMNS * _CELL_PX))
        self._shape = tuple((pyramid.boxes[self._level, :1:-1] // _CELL_PX).tolist())
        rows, columns = (np.indices(self._shape).reshape(2, -1) + 0.5) * np.divide(self._size[::-1], self._shape)[
            :, None
        ]
        self._centres = np.column_stack([columns, rows])
        self._counts = np.zeros(self._shape, np.int64)
        self._confirmed = self._masked = np.zeros(self._shape, bool)

    def compare(self, own: tuple[int, Pyramid], other: tuple[int, Pyramid], rho: float) -> None:
        """Compare two keyframes with their images, and keep the map's mask up to date. `rho` is the near scene's."""
        draft, given = self._draft, self._draft.calibrated.given.camera.mask
        same, changed = self._correlate(own[1], other[1])
        same &= self._must_move(own[1], draft.relative_pose(other[0], own[0]), self._floor_in_map(own[0], rho))
        if given is not None:
            same &= self._means((given > 0).astype(np.float32)) > 0.99
        self._counts = np.where(changed, 0, self._counts + same)
        self._confirmed = self._confirmed | _bodies(self._counts >= _BODY_KEYFRAMES) | (self._counts >= _SPOT_KEYFRAMES)
        masked = cv2.dilate((self._confirmed | _bodies(self._counts > 0)).astype(np.uint8), _OUTLINE) > 0
        if (masked != self._masked).any():
            self._masked = masked
            draft.calibration = draft.calibrated.masked(mask := self._mask(given))
            if mask is not None:
                draft.cull_masked(mask)
        if self._confirmed.any():
            draft.report(
                "fixed_pixels",
                f"part of the image moves with the robot: {masked.mean():.0%} of it shows the robot's body, dirt or an "
                "overlay; the run masks it, so use its rig_refined.yaml, or move the camera",
            )

    def _floor_in_map(self, keyframe: int, rho: float) -> Floor | None:
        """Return the floor in the map's units. Without metres, it is no further down than the scene is away."""
        floor = self._draft.calibrated.floor
        if floor is None or self._draft.is_metric(keyframe):
            return floor
        return Floor(scaled(floor.T_robot_camera, 1 / (rho * floor.height_m)))

    def _mask(self, given: Array | None) -> Array | None:
        """Return the user's mask with the fixed pixels black too."""
        if not self._masked.any():
            return given
        mask = cv2.resize(255 * (~self._masked).astype(np.uint8), self._size, interpolation=cv2.INTER_NEAREST)
        return mask if given is None else np.where(given > 0, mask, 0).astype(np.uint8)

    def _means(self, image: Array) -> Array:
        return cv2.resize(image, self._shape[::-1], interpolation=cv2.INTER_AREA)

    def _correlate(self, own: Pyramid, other: Pyramid) -> tuple[Array, Array]:
        """Return the cells that have certainly stayed between two images, and those that have certainly not."""
        size = (_CELL_PX * self._shape[1], _CELL_PX * self._shape[0])
        a, b = (cv2.resize(image.level(self._level), size).astype(np.float32) - 128 for image in (own, other))
        mean_a, mean_b = self._means(a), self._means(b)
        variance = (self._means(a * a) - mean_a**2).clip(0)
        variances = variance * (self._means(b * b) - mean_b**2).clip(0)
        correlation = (self._means(a * b) - mean_a * mean_b) / np.sqrt(variances + 1e-3)
        gx, gy = (cv2.Sobel(a, cv2.CV_32F, *order, scale=1 / 8) for order in ((1, 0), (0, 1)))
        xx, xy, yy = self._means(gx * gx), self._means(gx * gy), self._means(gy * gy)
        weakest = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
        # An edge that slides along itself correlates well. So the difference is set against the weakest gradient.
        still = 2 * variance * (1 - correlation) < _MAX_SHIFT_PX**2 * weakest
        same = still & (correlation > _MIN_SAME_CORRELATION) & (weakest > _MIN_GRADIENT_GREY**2)
        return same, correlation < _MAX_CHANGED_CORRELATION

    def _must_move(self, own: Pyramid, T_other_own: Array, floor: Floor | None) -> Array:
        """Return the cells that the motion moves at every depth that is possible there."""
        rays = np.nan_to_num(unproject_pixels(own.lens, self._centres))
        least = _MIN_FLOOR_RHO_SHARE * floor.inverse_depth(rays).clip(0) if floor else 0.0
        flow = transfer(rays, np.maximum(triangulate(rays, rays, T_other_own), least), T_other_own) - rays
        return (np.hypot(*flow.T) * own.lens[1] > _MIN_FLOW_PX * (1 << self._level)).reshape(self._shape)


def _bodies(cells: Array) -> Array:
    """Return the groups of these cells that are large and reach the image's edge, with their gaps closed."""
    if cells.sum() < _MIN_BODY_CELLS:
        return np.zeros_like(cells)
    labels: Array = cv2.connectedComponents(cv2.morphologyEx(cells.astype(np.uint8), cv2.MORPH_CLOSE, _CLOSING))[1]
    at_edge = np.unique(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
    sizes = np.bincount(labels[cells], minlength=labels.max() + 1)
    return np.isin(labels, at_edge[(at_edge > 0) & (sizes[at_edge] >= _MIN_BODY_CELLS)])
