"""The one search for a camera's place in the map. It takes a prior, and refuses places that only look right."""

from collections.abc import Iterable

import numpy as np

from ptam_robot.geometry.poses import make_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import nearest_keyframes, neighbouring_keyframes, view_changes
from ptam_robot.map.tables import Snapshot
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.places.look_alikes import outweighs
from ptam_robot.places.priors import RULED_OUT, Place, PlacePrior
from ptam_robot.places.recognition import BATCH_KEYFRAMES, Recogniser, rank_by_similarity
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail, rotation_between

# No motion prior backs a relocalised pose, so it must find more points, and a larger share of those searched for,
# than tracking needs.
_MIN_FOUND_POINTS = 50
_MIN_FOUND_SHARE = 0.4
# Only the floor's points match across a larger angle between two lines of sight. Its pattern may repeat, and from there
# the thumbnails cannot point out the rival places.
_MAX_SIGHT_ANGLE_RAD = np.radians(60)
# Two poses that are further apart than this, in scene depths or in angle, are different hypotheses, and not one pose
# found twice.
_DISTINCT_DEPTHS = 0.2
_DISTINCT_RAD = np.radians(15)
# The best hypothesis wins only if every other misses a clearly larger share of its points: more than this ratio
# times the best one's share, plus the margin.
_AMBIGUITY_RATIO = 2.0
_AMBIGUITY_MARGIN_SHARE = 0.15


class Relocaliser:
    """Proposes and verifies places. A place must show at least `min_found` of the map's points.

    It remembers the keyframes whose places it could not tell apart, because a look-alike that was found once may be
    missed the next time.
    """

    def __init__(self, min_found: int = _MIN_FOUND_POINTS) -> None:
        self._min_found = min_found
        self._attempts = 0
        self._ambiguous_keyframes: set[int] = set()

    def attempt(self, localiser: Localiser, pyramid: Pyramid, prior: PlacePrior) -> Place | None:
        """Search one batch. Every other attempt takes the most similar keyframes, and those between the rest."""
        place = self.search(localiser, pyramid, prior, (self._attempts + 1) // 2 if self._attempts % 2 else 0)
        self._attempts = 0 if place else self._attempts + 1
        return place

    def search(self, localiser: Localiser, pyramid: Pyramid, prior: PlacePrior, batch: int = 0) -> Place | None:
        """Return the best place, unless another fits nearly as well or its evidence does not outweigh its doubt.

        The prior's candidates are ranked by similarity, and one `batch` of them proposes places. If any is verified,
        its rivals are sought among the most similar of the others.
        """
        world = localiser.world
        if len(candidates := prior.candidates(world)) == 0 or not (thumbnail := make_thumbnail(pyramid)).any():
            return None
        order = rank_by_similarity(world, thumbnail, candidates)
        chosen = np.roll(order, -BATCH_KEYFRAMES * batch)[:BATCH_KEYFRAMES]
        guess = prior.guess(world) or _turned_from(world, int(chosen[0]), pyramid, thumbnail)
        recogniser = Recogniser(world, pyramid, localiser.settings.fast_threshold)

        def verified(hypotheses: Iterable[tuple[int, Array]]) -> list[Place]:
            places = (self.verify(localiser, pyramid, *hypothesis, prior.usable) for hypothesis in hypotheses)
            return [place for place in places if place and prior.doubt(world, place) < RULED_OUT]

        if not (places := verified([guess, *recogniser.hypotheses(chosen)])):
            return None
        rest = order[~np.isin(order, neighbouring_keyframes(world, np.array([place.keyframe for place in places])))]
        best = self._unambiguous_best(world, places + verified(recogniser.hypotheses(rest[:BATCH_KEYFRAMES])))
        return best if best and outweighs(world, pyramid, best, prior.doubt(world, best)) else None

    def _unambiguous_best(self, world: Snapshot | Draft, places: list[Place]) -> Place | None:
        """Return the place that finds the largest share of its points, unless it may be mistaken for another."""
        best = max(places, key=lambda place: place.fix.share)
        # Poses in different segments cannot be compared, and two segments may well have mapped the same place.
        others = [
            place
            for place in places
            if world.segment[place.keyframe] == world.segment[best.keyframe] and _are_distinct(place.fix, best.fix)
        ]
        ambiguous_missed_share = _AMBIGUITY_RATIO * (1 - best.fix.share) + _AMBIGUITY_MARGIN_SHARE
        look_alikes = [place.keyframe for place in others if 1 - place.fix.share <= ambiguous_missed_share]
        if look_alikes:
            self._ambiguous_keyframes.update(
                neighbouring_keyframes(world, np.array([best.keyframe, *look_alikes])).tolist()
            )
            return None
        # A place that is known to have a look-alike counts only if it has just beaten another hypothesis.
        if best.keyframe in self._ambiguous_keyframes and not others:
            return None
        return best

    def verify(
        self, localiser: Localiser, pyramid: Pyramid, keyframe: int, guess: Array, allowed: Array | None = None
    ) -> Place | None:
        """Refine a guessed pose against the points around `keyframe`. Return None if too few of them are found.

        A wide search comes first, and then a narrow one around the keyframe that is nearest to its result.
        """
        world = localiser.world
        rho = localiser.inverse_depth_at(pyramid, keyframe, guess)
        for wide in (True, False):
            among = neighbouring_keyframes(world, np.array([keyframe]))
            among = among if allowed is None else among[allowed[among]]
            fix = localiser.locate(pyramid, among, guess, rho, wide)
            if not fix.usable:
                return None
            guess, rho = fix.fit.T_camera_world, fix.inverse_depth
            keyframe = int(nearest_keyframes(world, among, guess, rho)[0])
        if guess[2, :3] @ world.T_keyframe_world[keyframe, 2, :3] < np.cos(_MAX_SIGHT_ANGLE_RAD):
            return None
        return Place(keyframe, fix) if fix.found >= self._min_found and fix.share >= _MIN_FOUND_SHARE else None


def _turned_from(world: Snapshot | Draft, keyframe: int, pyramid: Pyramid, thumbnail: Array) -> tuple[int, Array]:
    """Guess that the camera stands at a keyframe. A blurred image has no descriptors, but its thumbnail has a turn."""
    turn = rotation_between(pyramid, thumbnail, world.keyframes[keyframe].thumbnail)
    return keyframe, make_pose(turn, np.zeros(3)) @ world.T_keyframe_world[keyframe]


def _are_distinct(one: Fix, other: Fix) -> bool:
    baseline, angle = view_changes(one.fit.T_camera_world[None], other.fit.T_camera_world, other.inverse_depth)
    return bool(baseline[0] > _DISTINCT_DEPTHS or angle[0] > _DISTINCT_RAD)
