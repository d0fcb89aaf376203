"""Look for the camera near the user's hint. The hint only narrows the search, and the image must still prove a pose."""

from ptam_robot.findings import Findings
from ptam_robot.map.draft import Draft
from ptam_robot.map.neighbourhood import RelativePose
from ptam_robot.map.tables import Snapshot
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Localiser
from ptam_robot.places.place_search import PlaceSearch
from ptam_robot.places.priors import Hinted, Place
from ptam_robot.places.relocaliser import Relocaliser
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.sensors.hint import PoseHint
from ptam_robot.sensors.mount import camera_motion
from ptam_robot.support.search_thread import SearchThread

# A hint holds for this long. Meanwhile it follows dead reckoning, if there is any.
_LIFETIME_S = 10.0


class HintedSearch:
    """Follows the latest hint until a pose has borne it out, or it has run out."""

    def __init__(self, findings: Findings, thread: SearchThread) -> None:
        self._findings = findings
        self._given: tuple[PoseHint, DeadReckoning] | None = None
        self._search = PlaceSearch(thread, Relocaliser())

    def is_pending(self, world: Snapshot, frame: Frame, measured: RelativePose | None) -> bool:
        """Take a frame with its `measured` pose, if it has one, and return whether a hint is still to be searched."""
        if frame.hint:
            self._given = frame.hint, frame.dead_reckoning
            # A search that is running goes on, since a program may repeat its hint at every frame.
            self._search.relocaliser = Relocaliser()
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
        outcome = self._search.poll(localiser, frame, Hinted(self._hint_at(localiser.world, frame)))
        return outcome.place if outcome else None

    def _hint_at(self, world: Snapshot | Draft, frame: Frame) -> PoseHint:
        assert self._given is not None
        (hint, given_at), floor = self._given, world.calibrated.floor
        motion = frame.dead_reckoning.since(given_at)
        if floor is None or not motion.has_travel:
            return hint
        return hint._replace(
            T_world_camera=hint.T_world_camera @ camera_motion(floor.T_robot_camera, motion.T_before_after)
        )
