"""Give points the depths that a depth camera has measured: to start from, and as observations in the adjustment."""

import numpy as np

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.graph.scale import ScaleMeasurement, put_in_metres
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import DEPTH, Matches, Points, rows
from ptam_robot.measure.depth_floor import faces_up
from ptam_robot.measure.floor_odometry.plain_view import is_plain
from ptam_robot.vision.depth import DepthImage
from ptam_robot.vision.pyramid import Pyramid

# A depth that is further from the point's than these deviations plus this share is of another surface: the point is a
# reflection in it, or lies behind glass, or is the corner of an outline.
_GATE_SIGMAS = 3
_GATE_SHARE = 0.03
# A point whose own depth is more uncertain than this share would pass that gate anyway, so it waits.
_MAX_GATED_SIGMA_SHARE = 0.1
# The map's scale is measured on at least this many points whose own depths are known to this share.
_MIN_SCALE_POINTS = 10
_MAX_SCALE_SIGMA_SHARE = 0.2
_MIN_SCALE_SIGMA = 0.005
# Those points agree on a scale if half of them lie within this share of it.
_MAX_SCALE_SCATTER = 0.1


def give_depths(points: Points, depth: DepthImage, pyramid: Pyramid, floor: Floor | None) -> Array:
    """Write the depth, its sigma and the slope into those of an image's points that have one, and return which do.

    On a plain floor most corners are reflections, which lie beneath it. So there only parallax may give a depth.
    """
    found = depth.along(pyramid.lens, points.xy_rho[:, :2])
    known = found.known
    if is_plain(pyramid, True):
        known &= ~faces_up(found.normals, floor)
    points.xy_rho[known, 2], points.sigma[known] = found.rho[known], found.sigma[known]
    points.slope[known] = found.slope[known]
    return known


def observe_depths(draft: Draft, keyframe: int, depth: DepthImage, lens: Array) -> ScaleMeasurement | None:
    """Add the depths of the points that a keyframe sees, and return what they say of the map's scale.

    A segment that has no metres yet gets them.
    """
    matches, points = draft.keyframes[keyframe].matches, draft.points
    found = depth.along(lens, matches.ray)
    ids, found = matches.point[found.known], rows(found, found.known)
    rho, sigma = _inverse_depths_in(draft, keyframe, ids)
    scale = _scale(rho, sigma, found.rho)
    if not draft.is_metric(keyframe):
        if scale is None:
            return None
        put_in_metres(draft, int(draft.segment[keyframe]), scale.metres_per_unit, "depth")
        rho, sigma = _inverse_depths_in(draft, keyframe, ids)
        scale = scale._replace(metres_per_unit=1.0)
    # A scale that has drifted must not shut out the very depths that would put it right.
    rho = np.where(points.anchor[ids] < keyframe, rho / (scale.metres_per_unit if scale else 1.0), rho)
    kept = np.abs(rho - found.rho) < _GATE_SIGMAS * np.hypot(sigma, found.sigma) + _GATE_SHARE * found.rho
    kept &= sigma < _MAX_GATED_SIGMA_SHARE * found.rho
    observed = Matches.blank(len(ids))._replace(point=ids)
    observed.ray[:, 0], observed.weight[:, 0, 0] = found.rho, 1 / found.sigma
    draft.observe(keyframe, rows(observed, kept), DEPTH)
    return scale


def _inverse_depths_in(draft: Draft, keyframe: int, ids: Array) -> tuple[Array, Array]:
    """Return the inverse depths of these points in a keyframe's camera, and their deviations."""
    xy_rho = draft.points.xy_rho[ids]
    to_z = (draft.T_keyframe_world[keyframe] @ invert(draft.T_keyframe_world[draft.points.anchor[ids]]))[:, 2]
    z = (to_z[:, :3] * homogeneous(xy_rho[:, :2])).sum(axis=1) + to_z[:, 3] * xy_rho[:, 2]
    return xy_rho[:, 2] / z, draft.points.sigma[ids] / z**2


def _scale(rho: Array, sigma: Array, measured: Array) -> ScaleMeasurement | None:
    known = sigma < _MAX_SCALE_SIGMA_SHARE * rho
    if known.sum() < _MIN_SCALE_POINTS:
        return None
    errors = np.log(rho[known] / measured[known])
    median = float(np.median(errors))
    scatter = float(np.median(np.abs(errors - median)))
    if scatter > _MAX_SCALE_SCATTER:
        return None
    return ScaleMeasurement(float(np.exp(median)), float(np.hypot(_MIN_SCALE_SIGMA, 2 * scatter / len(errors) ** 0.5)))
