"""Match landmarks by ORB descriptors at the FAST corners in their ellipses (Jesus and Ventura 2012, section 2.5)."""

import cv2
import numpy as np
from scipy.spatial import KDTree

from filter_frontend.association.matchers import patches
from filter_frontend.association.matchers.request import SearchRequest
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, rows
from ptam_robot.vision.pyramid import Pyramid

# ORB's descriptor has this many bits, and samples a square of this side.
_DESCRIPTOR_BITS = 256
_KEYPOINT_SIZE_PX = 31
# Each level is padded by this much, so that the square fits around any corner at any angle.
_BORDER_PX = 24
# The threshold is low, in grey levels, because a landmark can only be found again where FAST detects a corner.
_FAST_THRESHOLD = 7
# A new landmark moves at most this far, in pixels of its level, so that it stays on the feature that was detected.
_MAX_SNAP_PX = 3
# Only this many corners nearest to the centre of an ellipse are described, which bounds the cost of a large one.
_MAX_CANDIDATES = 12
# Descriptors that differ in more bits than this are taken to be of different points.
_MAX_DISTANCE_BITS = 75
# A match is ambiguous unless its distance is below this ratio of the second best candidate's.
_MAX_DISTANCE_RATIO = 0.9


def describe(pyramid: Pyramid, pixels: Array, levels: Array, angles_deg: Array) -> Array:
    """Return the (N, 32) bytes of the ORB descriptors at these pixels, each computed on its own pyramid level.

    `angles_deg` is each patch's predicted rotation, which is steadier than the angle of ORB's intensity centroid.
    """
    descriptors = np.zeros((len(pixels), 32), np.uint8)
    orb = cv2.ORB.create(nlevels=1, edgeThreshold=0)
    for level in np.unique(levels):
        on_level = np.flatnonzero(levels == level)
        image = np.pad(pyramid.level(level), _BORDER_PX, mode="edge")
        padded_pixels = (pixels[on_level] / 2**level + _BORDER_PX).tolist()
        keypoints = [
            cv2.KeyPoint(u, v, _KEYPOINT_SIZE_PX, angle % 360)
            for (u, v), angle in zip(padded_pixels, angles_deg[on_level], strict=True)
        ]
        descriptors[on_level] = orb.compute(image, keypoints)[1]
    return descriptors


def _fast_corners(pyramid: Pyramid, level: int) -> Array:
    """Return the FAST corners in the usable part of one level, in pixels of the full image."""
    keypoints = cv2.FastFeatureDetector.create(_FAST_THRESHOLD).detect(pyramid.level(level).copy())
    pixels = np.reshape(cv2.KeyPoint.convert(keypoints) if keypoints else [], (-1, 2))
    u, v = (pixels + pyramid.boxes[level, :2]).astype(int).T
    return pixels[pyramid.usable[v, u] > 0] * 2.0**level


def snap_to_fast_corners(pyramid: Pyramid, pixels: Array, levels: Array) -> Array:
    """Return the pixels, each moved to the FAST corner beside it if there is one, since `match` looks only there."""
    pixels = pixels.copy()
    for level in np.unique(levels):
        corners = _fast_corners(pyramid, level)
        on_level = np.flatnonzero(levels == level)
        distance, nearest = KDTree(corners).query(pixels[on_level], distance_upper_bound=_MAX_SNAP_PX * 2**level)
        pixels[on_level[np.isfinite(distance)]] = corners[nearest[np.isfinite(distance)]]
    return pixels


def match(request: SearchRequest) -> Matches:
    """Find each landmark at the corner in its ellipse with the nearest descriptor, unless that is ambiguous."""
    predictions = request.predictions
    owner, corner = _candidates(request)
    a, b, c, d = predictions.warp[owner].T
    descriptors = describe(request.pyramid, corner, predictions.level[owner], np.degrees(np.arctan2(c - b, a + d)))
    bits = np.bitwise_count(descriptors ^ request.descriptors[predictions.point[owner]]).sum(axis=1)

    # In this order each landmark's best candidate comes first, and its second best, if it has one, comes next.
    order = np.lexsort((bits, owner))
    owner, corner, bits = owner[order], corner[order], bits[order]
    next_bits = np.where(np.diff(owner, append=-1) == 0, np.roll(bits, -1), _DESCRIPTOR_BITS)
    is_best = np.diff(owner, prepend=-1) != 0
    accepted = is_best & (bits <= _MAX_DISTANCE_BITS) & (bits < _MAX_DISTANCE_RATIO * next_bits)

    # A corner lies on a whole pixel of its level, an error as large as a slow robot's parallax. The patch refines it.
    found = rows(predictions, owner[accepted])._replace(pixel=corner[accepted])
    return patches.match(request._replace(predictions=found, ellipses=np.tile(np.eye(2), (accepted.sum(), 1, 1))))


def _candidates(request: SearchRequest) -> tuple[Array, Array]:
    """List the FAST corners inside the ellipses. Return each one's row in `request.predictions`, and its pixel."""
    predictions = request.predictions
    owners, corners = [np.zeros(0, np.int64)], [np.zeros((0, 2))]
    for level in np.unique(predictions.level):
        pixels = _fast_corners(request.pyramid, level)
        on_level = np.flatnonzero(predictions.level == level)
        dx, dy = (pixels - predictions.pixel[on_level, None]).transpose(2, 0, 1)
        # Corners lie on whole pixels of the level, so each ellipse is widened by one of those.
        inverse_ellipses = np.linalg.inv(request.ellipses[on_level] + 4.0**level * np.eye(2))
        (xx, xy), (_, yy) = inverse_ellipses.transpose(1, 2, 0)[..., None]
        distance = xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy
        ellipse, corner = np.nonzero(distance <= 1)
        order = np.lexsort((distance[ellipse, corner], ellipse))
        rank_in_ellipse = np.arange(len(ellipse)) - np.searchsorted(ellipse, ellipse)
        nearest = order[rank_in_ellipse < _MAX_CANDIDATES]
        owners.append(on_level[ellipse[nearest]])
        corners.append(pixels[corner[nearest]])
    return np.concatenate(owners), np.vstack(corners)
