"""Look for the camera near the user's hint. The hint only narrows the search, and the image must still prove a pose."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ptam_robot.findings import Findings
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Localiser
from ptam_robot.places.look_alikes import is_distinctive, may_have_look_alikes
from ptam_robot.places.place_search import PlaceSearch
from ptam_robot.places.recognition import BATCH_KEYFRAMES, rank_by_similarity
from ptam_robot.places.relocaliser import Place, Relocaliser, is_convincing
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.sensors.hint import PoseHint
from ptam_robot.sensors.mount import camera_motion
from ptam_robot.support.search_thread import SearchThread
from ptam_robot.vision.pyramid import Pyramid
from ptam_robot.vision.thumbnail import make_thumbnail

# A hint holds for this long. Meanwhile it follows dead reckoning, if there is any.
_LIFETIME_S = 10.0
# A keyframe may show the place from this much further away than the camera itself can be.
_KEYFRAME_MARGIN_M = 1.0
_KEYFRAME_MARGIN_RAD = np.radians(30)


class HintedSearch:
    """Follows the latest hint until a pose has borne it out, or it has run out."""

    def __init__(self, findings: Findings, thread: SearchThread) -> None:
        self._findings = findings
        self._given: tuple[PoseHint, DeadReckoning] | None = None
        self._relocaliser, self._batches = Relocaliser(), count()
        self._search = PlaceSearch(thread, self._relocaliser)

    def is_pending(self, world: Snapshot, frame: Frame, measured: RelativePose | None) -> bool:
        """Take a frame with its `measured` pose, if it has one, and return whether a hint is still to be searched."""
        if frame.hint:
            self._given = frame.hint, frame.dead_reckoning
            self._relocaliser, self._batches = Relocaliser(), count()
        if self._given is None:
            return False
        if measured and self._hint_at(world, frame).covers(measured.pose_in(world)):
            self._given = None
        elif frame.timestamp - self._given[1].timestamp > _LIFETIME_S:
            self._given = None
            self._findings.report(
                "hint",
                frame.timestamp,
                "the robot was not found near the initial pose, which is dropped; give it again with --localize-only, "
                "at a mapped place and facing the way that it was mapped",
            )
        return self._given is not None

    def attempt(self, localiser: Localiser, frame: Frame) -> Place | None:
        """Have one more batch of the keyframes around the hint searched, and return the place if it has been found."""
        hint, relocaliser, batches = self._hint_at(localiser.world, frame), self._relocaliser, self._batches
        outcome = self._search.poll(
            localiser, frame, lambda own: _search_near(own, relocaliser, frame.pyramid, hint, batches)
        )
        # A search that is running goes on when a new hint comes, since a program may repeat its hint at every frame.
        place = outcome.place if outcome else None
        return place if place and hint.covers(place.fix.fit.T_camera_world) else None

    def _hint_at(self, world: Snapshot | Draft, frame: Frame) -> PoseHint:
        assert self._given is not None
        (hint, given_at), floor = self._given, world.calibrated.floor
        motion = frame.dead_reckoning.since(given_at)
        if floor is None or not motion.has_travel:
            return hint
        return hint._replace(
            T_world_camera=hint.T_world_camera @ camera_motion(floor.T_robot_camera, motion.T_before_after)
        )


def _search_near(
    localiser: Localiser, relocaliser: Relocaliser, pyramid: Pyramid, hint: PoseHint, batches: Iterator[int]
) -> Place | None:
    """Search the next of the `batches` of keyframes around the hint."""
    world = localiser.world
    is_covered = hint.covers(world.T_keyframe_world, _KEYFRAME_MARGIN_M, _KEYFRAME_MARGIN_RAD)
    near = np.flatnonzero(is_covered & (world.segment == 0))  # A hint is in the saved map's world.
    if len(near) == 0:
        return None
    order = rank_by_similarity(world, make_thumbnail(pyramid), near)
    chosen = np.roll(order, -BATCH_KEYFRAMES * next(batches))
    guess = int(chosen[0]), world.T_keyframe_world[chosen[0]]
    place = relocaliser.search(
        localiser, pyramid, order, chosen, [guess], lambda place: bool(hint.covers(place.fix.fit.T_camera_world))
    )
    if place is None or is_convincing(localiser, place):
        return place
    is_doubtful = may_have_look_alikes(world, pyramid, place.keyframe) and not is_distinctive(world, pyramid, *place)
    return None if is_doubtful else place
