"""Lay the keyframes' views of the floor into one image, and find another view in it by correlation."""

from typing import NamedTuple

import cv2
import numpy as np

from ptam_robot.geometry.poses import invert, planar_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Snapshot
from ptam_robot.vision.floor_view import UNIT, VIEW_PX, FloorView, with_even_contrast

# Near floor is sharper, and the robot's rocking shifts it less. So a view's columns count by this weight.
_WEIGHTS = np.tile(np.linspace(1, 3, VIEW_PX, dtype=np.float32) ** -4, (VIEW_PX, 1))
# Averaging lowers the contrast, which is restored. But where it is under this, the views have disagreed.
_MIN_CONTRAST = 0.3
# A view that lies further above or below the mosaic than this many of its own widths is of another storey.
_MAX_RISE_WIDTHS = 0.5
# A match near a guess is looked for this far to each side, and at these turns.
SEARCH_PX = 10
_SEARCH_TURNS_RAD = np.radians([-3.0, -1.5, 0.0, 1.5, 3.0])
# A view and a mosaic must share this many pixels to be compared.
_MIN_SHARED_PX = 1200
# Peaks that are this far apart are of different places.
_DISTINCT_PX = 4


class Mosaic(NamedTuple):
    """A square of the floor. Its centre is the origin of its frame, with x along the columns and z up."""

    pixels: Array
    T_world_centre: Array
    pixel_m: float


class FloorMatch(NamedTuple):
    """Where a view fits in a mosaic."""

    T_world_centre: Array  # of the view
    score: float  # the correlation times the root of the number of pixels that the two share
    rival_score: float  # the best of any other place that was searched

    def stands_out(self, min_score: float, max_rival_share: float) -> bool:
        """Return whether the score is high enough by itself, and against the rival's."""
        return self.score >= min_score and self.rival_score < max_rival_share * self.score


def mosaic_around(world: Snapshot | Draft, keyframes: Array, view: FloorView, T_world_centre: Array) -> Mosaic:
    """Return the mosaic that `match_near` needs for this guess."""
    return render(world, keyframes, T_world_centre, 3 * VIEW_PX // 2, view.pixel_m)


def view_poses(world: Snapshot | Draft, keyframes: Array) -> tuple[Array, Array]:
    """Return those of the keyframes that have a view and metres to lay it out in, and each one's `T_world_centre`."""
    views = [(k, world.keyframes[k].floor) for k in keyframes.tolist() if world.scale_sources[world.segment[k]]]
    ids = np.array([k for k, view in views if view], np.int64)
    T_camera_centre = np.reshape([view.T_camera_centre for _, view in views if view], (-1, 4, 4))
    return ids, invert(world.T_keyframe_world[ids]) @ T_camera_centre


def render(world: Snapshot | Draft, keyframes: Array, T_world_centre: Array, size_px: int, pixel_m: float) -> Mosaic:
    """Return the mosaic of these keyframes' views. They must be of one segment."""
    ids, poses = view_poses(world, keyframes)
    poses = invert(T_world_centre) @ poses
    offsets = np.abs(poses[:, :3, 3]) / pixel_m
    near = (offsets[:, :2].max(axis=1, initial=0) < (size_px + VIEW_PX) / 2) & (
        offsets[:, 2] < _MAX_RISE_WIDTHS * VIEW_PX
    )
    sums = np.zeros((size_px, size_px, 2), np.float32)
    for k, T in zip(ids[near], poses[near], strict=True):
        view = world.keyframes[k].floor
        assert view is not None
        weighted = cv2.merge([view.pixels * (_WEIGHTS / UNIT), _WEIGHTS * (view.pixels != 0)])
        M = _affine(T, view.pixel_m, pixel_m, size_px)
        corners = np.array([[0, 0, 1], [0, VIEW_PX, 1], [VIEW_PX, 0, 1], [VIEW_PX, VIEW_PX, 1]]) @ M.T
        (left, top), (right, bottom) = np.clip([corners.min(axis=0), corners.max(axis=0)], 0, size_px).astype(int)
        if right > left and bottom > top:
            M[:, 2] -= left, top
            sums[top:bottom, left:right] += cv2.warpAffine(weighted, M, (right - left, bottom - top))
    seen = (sums[..., 1] > 0).astype(np.float32)
    detail = sums[..., 0] / (sums[..., 1] + 1e-9)
    return Mosaic(with_even_contrast(detail, seen, _MIN_CONTRAST), T_world_centre, pixel_m)


def match_near(mosaic: Mosaic, view: FloorView, T_world_centre: Array) -> FloorMatch | None:
    """Return the view's best place near a guess, or None if the mosaic does not cover enough of it there."""
    guess = invert(mosaic.T_world_centre) @ T_world_centre
    guess = flattened(guess)
    texture, size = view.pixels.astype(np.float32) / UNIT, VIEW_PX + 2 * SEARCH_PX
    scores = []
    for turn in _SEARCH_TURNS_RAD:
        M = _affine(guess @ planar_pose(0, 0, turn), view.pixel_m, mosaic.pixel_m, len(mosaic.pixels), size)
        window = cv2.warpAffine(mosaic.pixels, M, (size, size), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
        shared = np.count_nonzero(window[SEARCH_PX:-SEARCH_PX, SEARCH_PX:-SEARCH_PX] * texture)
        if shared < _MIN_SHARED_PX:
            return None
        scores.append(cv2.matchTemplate(window, texture, cv2.TM_CCORR) / np.sqrt(shared))
    volume = np.array(scores)
    at, row, column = np.unravel_index(volume.argmax(), volume.shape)
    turn = np.interp(at + _peak_offset(volume.max(axis=(1, 2)), at), range(len(volume)), _SEARCH_TURNS_RAD)
    x, y = column + _peak_offset(volume[at, row], column), row + _peak_offset(volume[at, :, column], row)
    shift = planar_pose((x - SEARCH_PX) * view.pixel_m, (y - SEARCH_PX) * view.pixel_m, turn - _SEARCH_TURNS_RAD[at])
    T = guess @ planar_pose(0, 0, _SEARCH_TURNS_RAD[at]) @ shift
    distinct = np.hypot(*(np.indices(volume.shape[1:]) - np.array([row, column])[:, None, None])) > _DISTINCT_PX
    return FloorMatch(mosaic.T_world_centre @ T, float(volume.max()), float(volume[:, distinct].max()))


def flattened(T: Array) -> Array:
    """Return a pose without its height and its tilt."""
    return planar_pose(T[0, 3], T[1, 3], np.arctan2(T[1, 0], T[0, 0]))


def _affine(T_mosaic_view: Array, view_m: float, mosaic_m: float, mosaic_px: int, view_px: int = VIEW_PX) -> Array:
    """Return the 2x3 matrix from a view's pixels to a mosaic's."""
    A = T_mosaic_view[:2, :2] * view_m / mosaic_m
    return np.column_stack(
        [A, T_mosaic_view[:2, 3] / mosaic_m + (mosaic_px - 1) / 2 - A.sum(axis=1) * (view_px - 1) / 2]
    )


def _peak_offset(values: Array, at: np.intp) -> float:
    """Return how far from its index a parabola puts a maximum."""
    if not 0 < at < len(values) - 1:
        return 0.0
    before, peak, after = values[at - 1 : at + 2]
    return float((after - before) / (2 * (2 * peak - before - after) + 1e-9))
