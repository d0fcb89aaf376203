"""Metres from a known rectangle: finding it, and the pose from its four corners (2.2)."""

import cv2
import numpy as np

from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import make_pose
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Target
from ptam_robot.support.errors import InputError

_CORNER_SIGMA_PX = 0.4
_MISFIT = 0.03  # of the rectangle's size in the image
_LEAST_SIDE_PX, _LEAST_CONTRAST = 12, 40


def check_target(target: Target, camera: Camera) -> None:
    if target.corners is None:
        return
    corners = np.array(target.corners, float)
    if not ((corners >= 0) & (corners < camera.size)).all():
        raise InputError("target.corners lie outside the image; give their pixels in the first frame")
    if np.abs(_bends(corners)).min() < 0.1:
        raise InputError("target.corners are collinear; give the rectangle's four corners, clockwise from top left")
    if not (_bends(corners) > 0).all():
        raise InputError("target.corners are out of order; give them clockwise from top left")
    if not _misfit(corners, target, camera) < 2 * _MISFIT:
        raise InputError(
            f"target.corners fit no rectangle of size {list(target.size)}; give its width, then its height"
        )


def find_target(image: Array, target: Target, camera: Camera) -> Array:
    """The corners of the boldest dark rectangle, on a light ground, that has the target's proportions."""
    best, best_merit = None, 0.0
    darkest, lightest = np.percentile(image, [0.1, 99])
    for threshold in np.linspace(darkest, lightest, 10)[1:-1]:
        for contour in cv2.findContours((image < threshold).astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]:
            corners = _quadrilateral(contour, image) if len(contour) >= 4 * _LEAST_SIDE_PX else None
            if corners is None or (merit := _boldness(image, corners)) <= best_merit:
                continue
            corners = min((np.roll(corners, k, 0) for k in (0, 1)), key=lambda c: _misfit(c, target, camera))
            if _misfit(corners, target, camera) < _MISFIT:
                best, best_merit = corners, merit
    if best is None:
        raise InputError(
            f"the target was not found: no dark rectangle of {target.size[0]} by {target.size[1]} m on a light "
            "ground is in view; give target.corners in the rig file, or remove the target"
        )
    return best


def four_point_pose(rays: Array, size: tuple[float, ...]) -> Array:
    """`T_camera_target` by eq. 2.9 to 2.13, then refined on the corners' errors."""
    plane = _outline(size)
    A = np.zeros((4, 2, 8))
    A[:, 0, :2] = A[:, 1, 2:4] = plane[:, :2]
    A[:, :, 4:6], A[:, :, 6:] = -rays[:, :, None] * plane[:, None, :2], np.eye(2)
    b = np.linalg.lstsq(A.reshape(8, 8), rays.ravel(), rcond=None)[0]
    t3 = 1 / np.linalg.norm(b[0:6:2])  # eq. 2.11 as printed has a stray f
    x_axis, y_axis = t3 * b[:6].reshape(3, 2).T
    u, _, vt = np.linalg.svd(np.column_stack([x_axis, y_axis, np.cross(x_axis, y_axis)]))
    guess = cv2.Rodrigues(u @ vt)[0], t3 * np.array([[b[6]], [b[7]], [1.0]])
    turn, t = cv2.solvePnPRefineLM(plane, np.ascontiguousarray(rays), np.eye(3), np.zeros(4), *guess)
    return make_pose(cv2.Rodrigues(turn)[0], t)


def inverse_ranges(corners: Array, rays: Array, target: Target, camera: Camera) -> tuple[Array, Array]:
    """Of the target's plane along `rays` (eq. 2.16), and their joint covariance from the corners' noise."""

    def along(pixels: Array) -> Array:
        T, h = four_point_pose(_rays(pixels, camera), target.size), homogeneous(rays)
        return h @ T[:3, 2] / (T[:3, 3] @ T[:3, 2]) / np.linalg.norm(h, axis=1)

    nudges = _CORNER_SIGMA_PX * np.eye(8).reshape(8, 4, 2)
    spread = np.array([(along(corners + nudge) - along(corners - nudge)) / 2 for nudge in nudges])
    return along(corners), spread.T @ spread


def _outline(size: tuple[float, ...]) -> Array:
    return np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) * [size[0] / 2, size[1] / 2, 0]


def _rays(pixels: Array, camera: Camera) -> Array:
    bearings = camera.unproject(pixels)
    return bearings[:, :2] / bearings[:, 2:]


def _bends(corners: Array) -> Array:
    """The sine of the turn at each corner; all are positive for a clockwise, convex outline."""
    sides = np.roll(corners, -1, 0) - corners
    sides /= np.linalg.norm(sides, axis=1, keepdims=True) + 1e-12
    following = np.roll(sides, -1, 0)
    return sides[:, 0] * following[:, 1] - sides[:, 1] * following[:, 0]


def _misfit(corners: Array, target: Target, camera: Camera) -> float:
    rays = _rays(corners, camera)
    if not np.isfinite(rays).all():
        return np.inf
    T = four_point_pose(rays, target.size)
    errors = camera.project(_outline(target.size) @ T[:3, :3].T + T[:3, 3]) - corners
    return float(np.nan_to_num(np.abs(errors).max() / np.linalg.norm(corners[0] - corners[2]), nan=np.inf))


def _quadrilateral(contour: Array, image: Array) -> Array | None:
    """Its corners, clockwise and to a fraction of a pixel, if it is one that lies inside the image."""
    corners = cv2.approxPolyDP(contour, 0.025 * len(contour), True).reshape(-1, 2).astype(float)
    if len(corners) != 4 or not ((corners > 7) & (corners < np.array(image.shape[::-1]) - 8)).all():
        return None
    corners = corners if _bends(corners).sum() > 0 else corners[::-1]
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 0.01)
    refined = (
        cv2.cornerSubPix(image, corners.astype(np.float32), (4, 4), (-1, -1), criteria).reshape(4, 2).astype(float)
    )
    return refined if _bends(refined).min() > 0.5 else None


def _boldness(image: Array, corners: Array) -> float:
    """How much darker nearly all of the inside is than nearly all of the border, weighted by its size."""

    def within(factor: float) -> Array:
        outline = corners.mean(axis=0) + factor * (corners - corners.mean(axis=0))
        return cv2.fillConvexPoly(np.zeros(image.shape, np.uint8), outline.round().astype(np.int32), (1,)) > 0

    inside, border = image[within(0.8)], image[within(1.25) & ~within(1.1)]
    contrast = np.percentile(border, 10) - np.percentile(inside, 90) if len(border) else 0.0
    return float(contrast * len(inside) ** 0.25) if contrast > _LEAST_CONTRAST else 0.0
