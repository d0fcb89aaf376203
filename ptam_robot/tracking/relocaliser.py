"""Find the camera again, anywhere in the map, and never in a place that only looks like its own."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ptam_robot.arrays import Array
from ptam_robot.geometry.poses import make_pose
from ptam_robot.map.neighbourhood import around, nearest_keyframes, view_changes
from ptam_robot.tracking.localiser import Fix, Localiser, near_inverse_depth
from ptam_robot.tracking.matcher import predict
from ptam_robot.tracking.recognition import KEYFRAMES_AT_ONCE, Recogniser, by_likeness
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

_LEAST_SHARE = 0.4
_CONVINCING = 0.8  # of the share of its points that a place usually shows
_ELSEWHERE_DEPTHS, _ELSEWHERE_RAD = 0.2, np.radians(15)
_RIVAL_MISSES = 2.5


class Place(NamedTuple):
    keyframe: int
    fix: Fix


def relocalise(
    localiser: Localiser, pyramid: Pyramid, attempt: int, inside: bool, least_found: int = 50
) -> Place | None:
    """Every other `attempt` tries the keyframes that look likest; those between work through the rest.

    A camera known to be `inside` the map need only fit one place best. Any other must fit it convincingly.
    """
    world, thumbnail = localiser.world, make_thumbnail(pyramid)
    if not thumbnail.any():
        return None
    order = by_likeness(world, thumbnail, np.arange(len(world.keyframes)))
    chosen = np.roll(order, -KEYFRAMES_AT_ONCE * (attempt + 1) // 2 if attempt % 2 else 0)[:KEYFRAMES_AT_ONCE]
    recogniser = Recogniser(world, pyramid, localiser.settings.fast_threshold)
    # A blurred image has no descriptors worth the name, but its thumbnail still gives a turn.
    turn = make_pose(rotation_between(pyramid, thumbnail, world.keyframes[chosen[0]].thumbnail), np.zeros(3))
    guesses = [(int(chosen[0]), turn @ world.T_keyframe_world[chosen[0]]), *recogniser.places(chosen)]
    places = verified(localiser, pyramid, guesses, least_found)
    if places:  # look for a rival among the likest of the rest
        rest = order[~np.isin(order, around(world, np.array([places[0].keyframe])))][:KEYFRAMES_AT_ONCE]
        places += verified(localiser, pyramid, recogniser.places(rest), least_found)
    place = unrivalled(localiser, places)
    return place if place and (inside or is_convincing(localiser, place)) else None


def verified(
    localiser: Localiser,
    pyramid: Pyramid,
    guesses: Iterable[tuple[int, Array]],
    least_found: int,
    allowed: Array | None = None,
) -> list[Place]:
    """The guesses that the points around their keyframes bear out. Only `allowed` keyframes count."""
    world, places = localiser.world, []
    for keyframe, guess in guesses:
        among = around(world, np.array([keyframe]))
        among = among if allowed is None else among[allowed[among]]
        seen = predict(pyramid, world.points, world.T_keyframe_world, guess, world.keyframes[keyframe].matches.point)
        fix = localiser.locate(pyramid, among, guess, near_inverse_depth(seen), wide=True)
        if fix.usable:
            fix = localiser.locate(pyramid, among, fix.fit.T_camera_world, fix.inverse_depth)
            if fix.found >= least_found and fix.share >= _LEAST_SHARE:
                places.append(
                    Place(int(nearest_keyframes(world, among, fix.fit.T_camera_world, fix.inverse_depth)[0]), fix)
                )
    return places


def unrivalled(localiser: Localiser, places: list[Place]) -> Place | None:
    """The best place, unless another in its segment fits nearly as well."""
    if not places:
        return None
    best, segment = max(places, key=lambda place: place.fix.share), localiser.world.segment
    for keyframe, fix in places:
        baseline, angle = view_changes(
            fix.fit.T_camera_world[None], best.fix.fit.T_camera_world, best.fix.inverse_depth
        )
        elsewhere = baseline[0] > _ELSEWHERE_DEPTHS or angle[0] > _ELSEWHERE_RAD
        if (
            elsewhere
            and segment[keyframe] == segment[best.keyframe]
            and 1 - fix.share <= _RIVAL_MISSES * (1 - best.fix.share)
        ):
            return None
    return best


def is_convincing(localiser: Localiser, place: Place) -> bool:
    """A look-alike shares the floor and the walls, but misses more points than the place itself ever did."""
    points, ids = localiser.world.points, localiser.world.keyframes[place.keyframe].matches.point
    usual = np.mean(points.views[ids] / (points.views[ids] + points.misses[ids])) if len(ids) else 1.0
    return bool(place.fix.share >= _CONVINCING * usual)
