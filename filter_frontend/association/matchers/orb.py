"""ORB descriptors at the FAST corners inside each ellipse (Jesus and Ventura 2012, 2.5)."""

import cv2
import numpy as np
from scipy.spatial import KDTree

from filter_frontend.association.matchers import patches
from filter_frontend.association.matchers.request import Request
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, rows
from ptam_robot.vision.pyramid import Pyramid

_BORDER_PX, _FAST_THRESHOLD = 24, 7
_CANDIDATES, _MOST_BITS, _RIVAL_RATIO = 12, 75, 0.9


def describe(pyramid: Pyramid, pixels: Array, levels: Array, angles_deg: Array) -> Array:
    """(N, 32) bytes. The angle is the predicted turn of the patch, which is steadier than ORB's own centroid."""
    descriptors = np.zeros((len(pixels), 32), np.uint8)
    orb = cv2.ORB.create(nlevels=1, edgeThreshold=0)
    for level in np.unique(levels):
        own, image = np.flatnonzero(levels == level), np.pad(pyramid.level(level), _BORDER_PX, mode="edge")
        places = (pixels[own] / 2**level + _BORDER_PX).tolist()
        keypoints = [cv2.KeyPoint(u, v, 31, angle % 360) for (u, v), angle in zip(places, angles_deg[own], strict=True)]
        descriptors[own] = orb.compute(image, keypoints)[1]
    return descriptors


def _fast_corners(pyramid: Pyramid, level: int) -> Array:
    keypoints = cv2.FastFeatureDetector.create(_FAST_THRESHOLD).detect(pyramid.level(level).copy())
    pixels = np.reshape(cv2.KeyPoint.convert(keypoints) if keypoints else [], (-1, 2))
    u, v = (pixels + pyramid.boxes[level, :2]).astype(int).T
    return pixels[pyramid.usable[v, u] > 0] * 2.0**level


def on_fast_corners(pyramid: Pyramid, pixels: Array, levels: Array) -> Array:
    """Each pixel moved to the FAST corner beside it, if there is one: only there will it be found again."""
    pixels = pixels.copy()
    for level in np.unique(levels):
        corners, own = _fast_corners(pyramid, level), np.flatnonzero(levels == level)
        apart, nearest = KDTree(corners).query(pixels[own], distance_upper_bound=3 * 2**level)
        pixels[own[np.isfinite(apart)]] = corners[nearest[np.isfinite(apart)]]
    return pixels


def match(request: Request) -> Matches:
    seen, pyramid = request.seen, request.pyramid
    owners, corners = [np.zeros(0, np.int64)], [np.zeros((0, 2))]
    for level in np.unique(seen.level):
        pixels, own = _fast_corners(pyramid, level), np.flatnonzero(seen.level == level)
        dx, dy = (pixels - seen.pixel[own, None]).transpose(2, 0, 1)
        (xx, xy), (_, yy) = np.linalg.inv(request.ellipses[own] + 4.0**level * np.eye(2)).transpose(1, 2, 0)[..., None]
        distance = xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy
        lines, columns = np.nonzero(distance <= 1)
        order = np.lexsort((distance[lines, columns], lines))
        nearest = order[np.arange(len(lines)) - np.searchsorted(lines, lines) < _CANDIDATES]
        owners.append(own[lines[nearest]])
        corners.append(pixels[columns[nearest]])
    owner, corner = np.concatenate(owners), np.vstack(corners)
    a, b, c, d = seen.warp[owner].T
    described = describe(pyramid, corner, seen.level[owner], np.degrees(np.arctan2(c - b, a + d)))
    bits = np.bitwise_count(described ^ request.descriptors[seen.point[owner]]).sum(axis=1)
    order = np.lexsort((bits, owner))
    owner, corner, bits = owner[order], corner[order], bits[order]
    rival = np.where(np.diff(owner, append=-1) == 0, np.roll(bits, -1), 256)
    best = (np.diff(owner, prepend=-1) != 0) & (bits <= _MOST_BITS) & (bits < _RIVAL_RATIO * rival)
    # A corner lies on a whole pixel of its level, which is as much as a slow robot's parallax. The patch refines it.
    found = rows(seen, owner[best])._replace(pixel=corner[best])
    return patches.match(request._replace(seen=found, ellipses=np.tile(np.eye(2), (best.sum(), 1, 1))))
