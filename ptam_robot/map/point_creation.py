"""Creating map points from the pixels of a keyframe's image."""

import numpy as np

from ptam_robot.geometry.lenses import project_rays, unproject_pixels
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Matches, Points
from ptam_robot.vision.patches import cut_patches
from ptam_robot.vision.pyramid import Pyramid

# This is the standard deviation of a point's observation in its anchor, in pixels of the patch's level. It is small
# because the patch that is cut there defines the point.
ANCHOR_SIGMA_PX = 0.25


def points_at(pyramid: Pyramid, keyframe: int, pixels: Array, levels: Array) -> Points:
    """Create points anchored in `keyframe` at these image pixels, with patches cut from these pyramid levels.

    Each is moved to the centre of the nearest pixel of its level. The points have no depth and no observations yet.
    """
    size = 2.0 ** levels[:, None]
    pixels = np.round(pixels / size) * size
    points = Points.blank(len(pixels))._replace(level=levels, patch=cut_patches(pyramid, pixels, levels))
    points.anchor[:], points.xy_rho[:, :2] = keyframe, unproject_pixels(pyramid.lens, pixels)
    return points


def anchor_matches(pyramid: Pyramid, points: Points, ids: Array) -> Matches:
    """Return the observations of the points `ids` in their own anchor keyframe, whose image is `pyramid`."""
    rays = points.xy_rho[ids, :2]
    sigma_px = ANCHOR_SIGMA_PX * 2.0 ** points.level[ids]
    return Matches(ids, rays, project_rays(pyramid.lens, rays)[1] / sigma_px[:, None, None])
