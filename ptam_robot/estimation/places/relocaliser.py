"""Find the camera again, anywhere in the map, and never in a place that only looks like its own."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.matching.localiser import Fix, Localiser, near_inverse_depth
from ptam_robot.estimation.matching.matcher import predict
from ptam_robot.estimation.places.recognition import KEYFRAMES_AT_ONCE, Recogniser, by_likeness
from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import around, nearest_keyframes, view_changes
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

_LEAST_SHARE = 0.4
_CONVINCING = 0.8  # of the share of its points that a place usually shows
_ELSEWHERE_DEPTHS, _ELSEWHERE_RAD = 0.2, np.radians(15)
_RIVAL_FACTOR, _RIVAL_MARGIN = 2.0, 0.15  # on the share of points missed


class Place(NamedTuple):
    keyframe: int
    fix: Fix


class Relocaliser:
    """Remembers where places could not be told apart, since a rival that is found once may be missed the next time."""

    def __init__(self, least_found: int = 50) -> None:
        self._least_found, self._attempts = least_found, 0
        self._doubtful: set[int] = set()

    def attempt(self, localiser: Localiser, pyramid: Pyramid, inside: bool) -> Place | None:
        """Every other attempt tries the keyframes that look likest; those between work through the rest.

        A camera known to be `inside` the map need only fit one place best. Any other must fit it convincingly.
        """
        world, thumbnail = localiser.world, make_thumbnail(pyramid)
        if not thumbnail.any():
            return None
        order = by_likeness(world, thumbnail, np.arange(len(world.keyframes)))
        chosen = np.roll(order, -KEYFRAMES_AT_ONCE * ((self._attempts + 1) // 2) * (self._attempts % 2))
        self._attempts += 1
        # A blurred image has no descriptors worth the name, but its thumbnail still gives a turn.
        turn = make_pose(rotation_between(pyramid, thumbnail, world.keyframes[chosen[0]].thumbnail), np.zeros(3))
        guess = int(chosen[0]), turn @ world.T_keyframe_world[chosen[0]]
        place = self.search(localiser, pyramid, order, chosen, [guess], lambda _: True)
        if place is None or not (inside or is_convincing(localiser, place)):
            return None
        self._attempts = 0
        return place

    def search(
        self,
        localiser: Localiser,
        pyramid: Pyramid,
        order: Array,
        chosen: Array,
        guesses: Iterable[tuple[int, Array]],
        plausible: Callable[[Place], bool],
        allowed: Array | None = None,
    ) -> Place | None:
        """The best place by the `guesses` and the first `chosen` keyframes, unless one of `order` rivals it."""
        world = localiser.world
        recogniser = Recogniser(world, pyramid, localiser.settings.fast_threshold)

        def borne_out(guesses: Iterable[tuple[int, Array]]) -> list[Place]:
            places = (self._verified(localiser, pyramid, *guess, allowed) for guess in guesses)
            return [place for place in places if place and plausible(place)]

        places = borne_out([*guesses, *recogniser.places(chosen[:KEYFRAMES_AT_ONCE])])
        if not places:
            return None
        rest = order[~np.isin(order, around(world, np.array([place.keyframe for place in places])))]
        places += borne_out(recogniser.places(rest[:KEYFRAMES_AT_ONCE]))
        best = max(places, key=lambda place: place.fix.share)
        rivals = [
            p for p in places if world.segment[p.keyframe] == world.segment[best.keyframe] and _apart(p.fix, best.fix)
        ]
        close = [p.keyframe for p in rivals if 1 - p.fix.share <= _RIVAL_FACTOR * (1 - best.fix.share) + _RIVAL_MARGIN]
        if close:
            self._doubtful.update(around(world, np.array([best.keyframe, *close])).tolist())
        return None if close or (best.keyframe in self._doubtful and not rivals) else best

    def _verified(
        self, localiser: Localiser, pyramid: Pyramid, keyframe: int, guess: Array, allowed: Array | None
    ) -> Place | None:
        """The pose near a guess, if the points around the keyframe bear it out. Only `allowed` keyframes count."""
        world = localiser.world
        seen = predict(pyramid, world.points, world.T_keyframe_world, guess, world.keyframes[keyframe].matches.point)
        rho = near_inverse_depth(seen)
        for wide in (True, False):
            among = around(world, np.array([keyframe]))
            among = among if allowed is None else among[allowed[among]]
            fix = localiser.locate(pyramid, among, guess, rho, wide)
            if not fix.usable:
                return None
            guess, rho = fix.fit.T_camera_world, fix.inverse_depth
            keyframe = int(nearest_keyframes(world, among, guess, rho)[0])
        return Place(keyframe, fix) if fix.found >= self._least_found and fix.share >= _LEAST_SHARE else None


def is_convincing(localiser: Localiser, place: Place) -> bool:
    """A look-alike shares the floor and the walls, but misses more points than the place itself ever did."""
    points, ids = localiser.world.points, localiser.world.keyframes[place.keyframe].matches.point
    usual = np.mean(points.views[ids] / (points.views[ids] + points.misses[ids])) if len(ids) else 1.0
    return bool(place.fix.share >= _CONVINCING * usual)


def _apart(one: Fix, other: Fix) -> bool:
    baseline, angle = view_changes(one.fit.T_camera_world[None], other.fit.T_camera_world, other.inverse_depth)
    return bool(baseline[0] > _ELSEWHERE_DEPTHS or angle[0] > _ELSEWHERE_RAD)
