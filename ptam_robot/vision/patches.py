"""Stored patches, and the 8x8 templates that are warped from them (Jia et al. 2016, section 2.3).

A map point stores a larger patch, from which its template is cut for any view. The keyframes' images therefore need not
be kept, and a saved map is enough to track in.
"""

import numpy as np

from ptam_robot.geometry.lenses import to_pixel
from ptam_robot.geometry.poses import transform_point
from ptam_robot.kernels.arrays import Array, Image, Images, Indices, Matrix, Vector
from ptam_robot.kernels.compiled import allocating, inner, kernel
from ptam_robot.kernels.simd import Lanes, clamped, gather_pairs, load, store, total, truncated, zeros
from ptam_robot.vision.pyramid import Pyramid

# A stored patch is this wide, so that a template can still be cut from it when the view shrinks or rotates it.
PATCH_PX = 21
# A point must be this far in front of the camera, as a share of its depth in the anchor, for a stable projection.
_MIN_DEPTH_RATIO = 1e-3
# The search moves up a level, which quarters the area, while a patch's pixel covers more than this many of the level's.
_LEVEL_UP_AREA_RATIO = 2.5
# This is the index of the pyramid's coarsest level.
_TOP_LEVEL = 3
# Outside these ratios of area, the patch and the image differ too much in scale to be matched.
_MIN_AREA_RATIO = 0.3
_MAX_AREA_RATIO = 4

Warp = tuple[float, float, float, float]  # the rows of a 2x2 matrix
# These are the offsets from the centre of each pixel of a 10x10 template, padded to whole vectors.
_ROWS, _COLUMNS = (np.array(part - 4.5, np.float32) for part in np.divmod(np.arange(104), 10))


@kernel
def cut_patches(pyramid: Pyramid, pixels: Matrix, levels: Indices) -> Images:
    """Cut a patch around each image pixel from its pyramid level, repeating the level's edge where it runs over."""
    patches = np.empty((len(pixels), PATCH_PX, PATCH_PX), np.uint8)
    for i in range(len(pixels)):
        box, size = pyramid.boxes[levels[i]], 1 << levels[i]
        u, v = round(pixels[i, 0] / size) - PATCH_PX // 2, round(pixels[i, 1] / size) - PATCH_PX // 2
        left, right, image = box[0], box[0] + box[2] - 1, pyramid.pixels
        for row in range(PATCH_PX):
            y = np.uint64(box[1] + min(max(v + row, 0), box[3] - 1))
            for column in range(PATCH_PX):
                patches[i, row, column] = image[y, np.uint64(min(max(left + u + column, left), right))]
    return patches


@inner
def predict_patch(
    lens: Vector, T: Matrix, x: float, y: float, rho: float, slope_x: float, slope_y: float
) -> tuple[float, float, float, float, Warp]:
    """Predict how the point (x, y, 1) / rho of an anchor frame looks to a camera, where `T` is `T_camera_anchor`.

    Return its pixel u and v, their derivatives with respect to rho, and the affine warp from the anchor's pixels to the
    camera's. All are NaN if it is behind the camera. The slopes are those of log(rho) along x and y, and tilt the
    patch.
    """
    qx, qy, qz = transform_point(T, x, y, rho)
    w = 1 / qz if qz > _MIN_DEPTH_RATIO else np.nan
    px, py = qx * w, qy * w
    u, v, a, b, c, d = to_pixel(lens, px, py)
    # (ex, ey) is the derivative of the new ray by rho, and M is its derivative by the anchor's ray along the surface.
    ex, ey = (T[0, 3] - px * T[2, 3]) * w, (T[1, 3] - py * T[2, 3]) * w
    m00 = (T[0, 0] - px * T[2, 0]) * w + ex * rho * slope_x
    m01 = (T[0, 1] - px * T[2, 1]) * w + ex * rho * slope_y
    m10 = (T[1, 0] - py * T[2, 0]) * w + ey * rho * slope_x
    m11 = (T[1, 1] - py * T[2, 1]) * w + ey * rho * slope_y
    # The warp is J M J_anchor⁻¹, where J = [[a, b], [c, d]] and J_anchor = [[e, f], [g, h]] are the lens's Jacobians.
    _, _, e, f, g, h = to_pixel(lens, x, y)
    k = 1 / (e * h - f * g)
    n00, n01, n10, n11 = m00 * h - m01 * g, m01 * e - m00 * f, m10 * h - m11 * g, m11 * e - m10 * f
    warp = (k * (a * n00 + b * n10), k * (a * n01 + b * n11), k * (c * n00 + d * n10), k * (c * n01 + d * n11))
    return u, v, a * ex + b * ey, c * ex + d * ey, warp


@inner
def search_level(warp: Warp, source_level: int) -> int:
    """Return the level at which a warped patch from `source_level` is near its stored size, or -1 if there is none."""
    area = (warp[0] * warp[3] - warp[1] * warp[2]) * (1 << 2 * source_level)
    level = 0
    while area > _LEVEL_UP_AREA_RATIO and level < _TOP_LEVEL:
        area, level = area / 4, level + 1
    return level if _MIN_AREA_RATIO < area < _MAX_AREA_RATIO else -1


@inner
def is_usable(pyramid: Pyramid, level: int, u: float, v: float) -> bool:
    """Return whether a template around the image pixel (u, v) lies inside this level and is not masked."""
    x, y, boxes = u / (1 << level) + 0.5, v / (1 << level) + 0.5, pyramid.boxes
    if not (0 <= x < boxes[level, 2] and 0 <= y < boxes[level, 3]):
        return False
    return pyramid.usable[boxes[level, 1] + int(y), boxes[level, 0] + int(x)] != 0


@allocating
def new_template() -> Array:
    """Allocate four 10x10 planes: a zero-mean template with a border of one, its two gradients, and scratch space."""
    return np.zeros((4, 10, 10), np.float32)


@inner
def sample(image: Image, x: Lanes, y: Lanes) -> Lanes:
    """Interpolate an image at eight places, which must lie before its last column and row."""
    left, top = truncated(x), truncated(y)
    at = top * image.shape[1] + left
    (p, q), (r, s) = gather_pairs(image, at), gather_pairs(image, at + image.shape[1])
    upper, lower = p + (x - left) * (q - p), r + (x - left) * (s - r)
    return upper + (y - top) * (lower - upper)


@inner
def warp_template(patch: Image, warp: Warp, levels_up: int, template: Array) -> bool:
    """Fill `template[0]` with the warped patch, less its mean, as seen `levels_up` levels above the patch's own.

    Return False if the 8x8 template would reach outside the stored patch.
    """
    # [[a, b], [c, d]] is the inverse warp times 2**levels_up. The shift is offset by 3 as `levels_up` may be negative.
    k = (1 << levels_up + 3) / 8 / (warp[0] * warp[3] - warp[1] * warp[2])
    a, b, c, d = k * warp[3], -k * warp[1], -k * warp[2], k * warp[0]
    centre = PATCH_PX // 2
    if not 3.5 * max(abs(a) + abs(b), abs(c) + abs(d)) <= centre:
        return False
    last = 2 * centre - 1e-3
    for at in range(0, 100, 8):  # The last four lanes spill into the gradients, which are filled in later.
        column, row = load(_COLUMNS, at), load(_ROWS, at)
        x, y = clamped(column * a + row * b + centre, 0, last), clamped(column * c + row * d + centre, 0, last)
        store(template, at, sample(patch, x, y))
    sums = zeros()
    for at in range(11, 90, 10):  # These are the rows of the inner 8x8 pixels.
        sums += load(template, at)
    mean = total(sums) / 64
    for at in range(0, 100, 8):
        store(template, at, load(template, at) - mean)
    return True
