"""Weigh the evidence that a place is the camera's own, and not one that only looks the same.

In a plain building one door may hold nearly all the corners in view, and it matches each of its copies perfectly.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Snapshot, positions
from ptam_robot.measure.floor_odometry.plain_view import is_plain
from ptam_robot.measure.matching.localiser import Fix
from ptam_robot.places.floor_mosaic import match_near, mosaic_around
from ptam_robot.places.priors import Place
from ptam_robot.vision.floor_view import FloorViewer
from ptam_robot.vision.pyramid import Pyramid

# These are on the scale of a prior's doubts. The first is for a fix that finds nearly as large a share of the points as
# the place's own keyframes did. The others are for a plain view that is distinctive, and for a view that is not plain.
_COMPLETE, _DISTINCTIVE, _RICH = 2, 3, 4
# A look-alike may share the floor and the walls, but it finds less than this ratio of the usual share.
_COMPLETE_RATIO = 0.8
# Seen from above, a door or a picture and its reflection lie within this distance of one of their points.
_OBJECT_RADIUS_M = 1.0
# A point shows where it is if its inverse depth is known to this share. It is of the floor within the second figure.
_MAX_DEPTH_SIGMA_SHARE = 0.1
_FLOOR_BAND_HEIGHTS = 0.25
# So many points, and this share of them, must lie on other objects.
_MIN_OTHER_POINTS = 8
_MIN_OTHER_SHARE = 0.15
# Two doors may also stand alike, but then at most about half of the usual share of the points is found.
_MIN_USUAL_RATIO = 0.65
# The floor confirms a pose with this score, if no shift of it scores over a share of that, and within these pixels.
_MIN_FLOOR_SCORE = 12
_MAX_FLOOR_RIVAL_SHARE = 0.45
_MAX_FLOOR_OFFSET_PX = 3


def outweighs(world: Snapshot | Draft, pyramid: Pyramid, place: Place, doubt: float) -> bool:
    """Return whether an image has enough evidence for a place that has this doubt."""
    if place.fix.share >= _COMPLETE_RATIO * _usual_share(world, place.keyframe):
        doubt -= _COMPLETE
    if doubt <= 0:
        return True
    if _may_have_look_alikes(world, pyramid, place.keyframe):
        return doubt <= _DISTINCTIVE and _is_distinctive(world, pyramid, *place)
    return doubt <= _RICH


def _may_have_look_alikes(world: Snapshot | Draft, pyramid: Pyramid, keyframe: int) -> bool:
    """Return whether a view is plain, and the map around a keyframe has the metres and the mount to judge it by."""
    metric = world.scale_sources[world.segment[keyframe]] is not None
    return metric and world.calibrated.floor is not None and is_plain(pyramid, was_plain=True)


def _is_distinctive(world: Snapshot | Draft, pyramid: Pyramid, keyframe: int, fix: Fix) -> bool:
    """Return whether a fix near this keyframe rests on several objects, or the floor's own texture confirms it."""
    floor = world.calibrated.floor
    assert floor is not None
    if fix.share >= _MIN_USUAL_RATIO * _usual_share(world, keyframe) and _spans_objects(world, floor, fix):
        return True
    if (view := FloorViewer().view(pyramid, floor)) is None:
        return False
    guess = invert(fix.fit.T_camera_world) @ view.T_camera_centre
    keyframes = np.flatnonzero(world.segment == world.segment[keyframe])
    match = match_near(mosaic_around(world, keyframes, view, guess), view, guess)
    if match is None or not match.stands_out(_MIN_FLOOR_SCORE, _MAX_FLOOR_RIVAL_SHARE):
        return False
    return bool(np.linalg.norm((match.T_world_centre - guess)[:3, 3]) < _MAX_FLOOR_OFFSET_PX * view.pixel_m)


def _usual_share(world: Snapshot | Draft, keyframe: int) -> float:
    """Return the share of a keyframe's points that the map's own keyframes have found when they looked for them."""
    points, ids = world.points, world.keyframes[keyframe].matches.point
    return float(np.mean(points.views[ids] / (points.views[ids] + points.misses[ids]))) if len(ids) else 1.0


def _spans_objects(world: Snapshot | Draft, floor: Floor, fix: Fix) -> bool:
    """Return whether enough inliers lie apart from any one object. Those on the floor may be of a printed pattern."""
    points, ids = world.points, fix.fit.inliers.point
    ids = ids[points.sigma[ids] < _MAX_DEPTH_SIGMA_SHARE * points.xy_rho[ids, 2]]
    T_robot_world = floor.T_robot_camera @ fix.fit.T_camera_world
    places = positions(points, world.T_keyframe_world, ids) @ T_robot_world[:3, :3].T + T_robot_world[:3, 3]
    places = places[np.abs(places[:, 2]) > _FLOOR_BAND_HEIGHTS * floor.height_m, :2]
    others = (cdist(places, places) > _OBJECT_RADIUS_M).sum(axis=1).min(initial=len(places))
    return bool(others >= max(_MIN_OTHER_POINTS, _MIN_OTHER_SHARE * len(places)))
