"""Get the metric scale from a rectangle of known size: detect it, and solve for its pose from its four corners.

Corners are listed clockwise from the top left. Equations are those of Munguía and Grau 2012, section 2.2.
"""

import cv2
import numpy as np

from ptam_robot.geometry.camera import Camera
from ptam_robot.geometry.poses import make_pose
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Target
from ptam_robot.support.errors import InputError

# Each corner is taken to have this standard deviation, which sets the uncertainty of the initial scale.
_CORNER_SIGMA_PX = 0.4
# A quadrilateral has the target's proportions if the best pose reprojects its corners to within this share of its
# diagonal. Corners from the rig file may be twice as far off, since they are not refined in the image.
_MAX_FIT_ERROR_SHARE = 0.03
_MAX_GIVEN_FIT_ERROR_SHARE = 2 * _MAX_FIT_ERROR_SHARE
# Given corners count as collinear if the outline turns at any of them by an angle with a smaller sine than this.
_MIN_GIVEN_CORNER_SINE = 0.1

# The image is binarised at evenly spaced grey levels, this many with both ends counted, between these percentiles of
# its brightness. The lower one is small because the target may cover very little of the image.
_GREY_LEVEL_COUNT = 10
_DARKEST_PERCENTILE = 0.1
_LIGHTEST_PERCENTILE = 99
# A contour whose sides are shorter than this on average is too small to give a pose.
_MIN_SIDE_PX = 12
# A contour is a quadrilateral if four sides follow it to within this share of its length, which allows for noise.
_POLYGON_TOLERANCE_SHARE = 0.025
# Corners must be further than this from the image's edge, so that the window that refines them fits inside.
_MARGIN_PX = 7
# A corner is refined in a window of this radius, small enough to keep the other corners out. The refinement stops
# after this many steps, or at a step this short.
_REFINE_RADIUS_PX = 4
_REFINE_ITERATIONS = 20
_REFINE_TOLERANCE_PX = 0.01
# A detected corner must be between 30° and 150°, because a sharper or flatter one is poorly located.
_MIN_CORNER_SINE = 0.5

# The contrast compares the outline shrunk by the first ratio with the band between the outline grown by the other
# two. That leaves out the blurred edge.
_INSIDE_RATIO = 0.8
_BORDER_INNER_RATIO = 1.1
_BORDER_OUTER_RATIO = 1.25
# It compares these percentiles, so that nearly all of the inside must be darker than nearly all of the border.
_INSIDE_PERCENTILE = 90
_BORDER_PERCENTILE = 10
# The target must be darker than its border by more than this many grey levels, which rules out faint texture.
_MIN_CONTRAST = 40
# The contrast is weighted by this power of the area, which favours a larger rectangle without letting size dominate.
_AREA_EXPONENT = 0.25


def check_target(target: Target, camera: Camera) -> None:
    """Raise `InputError` if the rig file gives corners that cannot be this camera's image of the target."""
    if target.corners is None:
        return
    corners = np.array(target.corners, float)
    if not ((corners >= 0) & (corners < camera.size)).all():
        raise InputError("target.corners lie outside the image; give their pixels in the first frame")
    if np.abs(_corner_sines(corners)).min() < _MIN_GIVEN_CORNER_SINE:
        raise InputError("target.corners are collinear; give the rectangle's four corners, clockwise from top left")
    if not (_corner_sines(corners) > 0).all():
        raise InputError("target.corners are out of order; give them clockwise from top left")
    if not _fit_error(corners, target, camera) < _MAX_GIVEN_FIT_ERROR_SHARE:
        raise InputError(
            f"target.corners fit no rectangle of size {list(target.size)}; give its width, then its height"
        )


def find_target(image: Array, target: Target, camera: Camera) -> Array:
    """Return the corners of the most distinct dark rectangle, on a light ground, that has the target's proportions.

    Raise `InputError` if there is none.
    """
    best, best_score = None, 0.0
    darkest, lightest = np.percentile(image, [_DARKEST_PERCENTILE, _LIGHTEST_PERCENTILE])
    for threshold in np.linspace(darkest, lightest, _GREY_LEVEL_COUNT)[1:-1]:
        dark = (image < threshold).astype(np.uint8)
        for contour in cv2.findContours(dark, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]:
            if len(contour) < 4 * _MIN_SIDE_PX:
                continue
            corners = _quadrilateral(contour, image)
            if corners is None:
                continue
            score = _contrast_score(image, corners)
            if score <= best_score:
                continue
            # Either the first side or the second may be the target's width.
            corners = min((np.roll(corners, k, 0) for k in (0, 1)), key=lambda c: _fit_error(c, target, camera))
            if _fit_error(corners, target, camera) < _MAX_FIT_ERROR_SHARE:
                best, best_score = corners, score
    if best is None:
        raise InputError(
            f"the target was not found: no dark rectangle of {target.size[0]} by {target.size[1]} m on a light "
            "ground is in view; give target.corners in the rig file, or remove the target"
        )
    return best


def four_point_pose(rays: Array, size: tuple[float, ...]) -> Array:
    """Return `T_camera_target` from the rays to the corners of a rectangle whose `size` is its width and height.

    The linear solution of eq. 2.9 to 2.13 is refined by minimising the corners' reprojection errors.
    """
    plane = _model_corners(size)
    A = np.zeros((4, 2, 8))
    A[:, 0, :2] = A[:, 1, 2:4] = plane[:, :2]
    A[:, :, 4:6] = -rays[:, :, None] * plane[:, None, :2]
    A[:, :, 6:] = np.eye(2)
    b = np.linalg.lstsq(A.reshape(8, 8), rays.ravel(), rcond=None)[0]
    t3 = 1 / np.linalg.norm(b[0:6:2])  # This corrects eq. 2.11, which as printed has a stray focal length.
    x_axis, y_axis = t3 * b[:6].reshape(3, 2).T
    u, _, vt = np.linalg.svd(np.column_stack([x_axis, y_axis, np.cross(x_axis, y_axis)]))
    rotation = cv2.Rodrigues(u @ vt)[0]  # u vᵀ is the rotation nearest to those three axes.
    t = t3 * np.array([[b[6]], [b[7]], [1.0]])
    rotation, t = cv2.solvePnPRefineLM(plane, np.ascontiguousarray(rays), np.eye(3), np.zeros(4), rotation, t)
    return make_pose(cv2.Rodrigues(rotation)[0], t)


def inverse_ranges(corners: Array, rays: Array, target: Target, camera: Camera) -> tuple[Array, Array]:
    """Return the inverse ranges of the target's plane along `rays` (eq. 2.16), and their joint covariance.

    The covariance is propagated from the noise of the pixels `corners`, by central differences.
    """

    def from_corners(pixels: Array) -> Array:
        T = four_point_pose(_rays(pixels, camera), target.size)
        h = homogeneous(rays)
        return h @ T[:3, 2] / (T[:3, 3] @ T[:3, 2]) / np.linalg.norm(h, axis=1)

    steps = _CORNER_SIGMA_PX * np.eye(8).reshape(8, 4, 2)
    changes = np.array([(from_corners(corners + step) - from_corners(corners - step)) / 2 for step in steps])
    return from_corners(corners), changes.T @ changes


def _model_corners(size: tuple[float, ...]) -> Array:
    """Return the (4, 3) corners in the target's own frame, whose origin is its centre."""
    return np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) * [size[0] / 2, size[1] / 2, 0]


def _rays(pixels: Array, camera: Camera) -> Array:
    """Unproject pixels to the plane z = 1."""
    bearings = camera.unproject(pixels)
    return bearings[:, :2] / bearings[:, 2:]


def _corner_sines(corners: Array) -> Array:
    """Return the sine of the outline's turn at each corner. All are positive if it is clockwise and convex."""
    sides = np.roll(corners, -1, 0) - corners
    sides /= np.linalg.norm(sides, axis=1, keepdims=True) + 1e-12
    following = np.roll(sides, -1, 0)
    return sides[:, 0] * following[:, 1] - sides[:, 1] * following[:, 0]


def _fit_error(corners: Array, target: Target, camera: Camera) -> float:
    """Fit the target's pose to the corners, and return their largest reprojection error as a share of the diagonal."""
    rays = _rays(corners, camera)
    if not np.isfinite(rays).all():
        return np.inf
    T = four_point_pose(rays, target.size)
    errors = camera.project(_model_corners(target.size) @ T[:3, :3].T + T[:3, 3]) - corners
    return float(np.nan_to_num(np.abs(errors).max() / np.linalg.norm(corners[0] - corners[2]), nan=np.inf))


def _quadrilateral(contour: Array, image: Array) -> Array | None:
    """Return the contour's sub-pixel corners, clockwise, or None unless it is a convex quadrilateral in the image."""
    corners = cv2.approxPolyDP(contour, _POLYGON_TOLERANCE_SHARE * len(contour), True).reshape(-1, 2).astype(float)
    if len(corners) != 4:
        return None
    last_pixel = np.array(image.shape[::-1]) - 1
    if not ((corners > _MARGIN_PX) & (corners < last_pixel - _MARGIN_PX)).all():
        return None
    corners = corners if _corner_sines(corners).sum() > 0 else corners[::-1]
    window = (_REFINE_RADIUS_PX, _REFINE_RADIUS_PX)
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, _REFINE_ITERATIONS, _REFINE_TOLERANCE_PX)
    refined = (
        cv2.cornerSubPix(image, corners.astype(np.float32), window, (-1, -1), criteria).reshape(4, 2).astype(float)
    )
    return refined if _corner_sines(refined).min() > _MIN_CORNER_SINE else None


def _contrast_score(image: Array, corners: Array) -> float:
    """Return how much darker a quadrilateral is than its border, weighted by its area, or zero if it is too faint."""

    def within(factor: float) -> Array:
        """Return a mask of the quadrilateral, scaled by `factor` about its centre."""
        outline = corners.mean(axis=0) + factor * (corners - corners.mean(axis=0))
        return cv2.fillConvexPoly(np.zeros(image.shape, np.uint8), outline.round().astype(np.int32), (1,)) > 0

    inside = image[within(_INSIDE_RATIO)]
    border = image[within(_BORDER_OUTER_RATIO) & ~within(_BORDER_INNER_RATIO)]
    if len(border) == 0:
        return 0.0
    contrast = np.percentile(border, _BORDER_PERCENTILE) - np.percentile(inside, _INSIDE_PERCENTILE)
    return float(contrast * len(inside) ** _AREA_EXPONENT) if contrast > _MIN_CONTRAST else 0.0
