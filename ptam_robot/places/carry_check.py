"""After a blackout, look for the robot's place in the map before believing the wheels, which miss being carried."""

from enum import Enum, auto

import numpy as np

from ptam_robot.findings import Findings
from ptam_robot.geometry.poses import log
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.neighbourhood import RelativePose, view_changes
from ptam_robot.measure.frame import Frame
from ptam_robot.measure.matching.localiser import Fix, Localiser
from ptam_robot.places.place_search import PlaceSearch
from ptam_robot.places.priors import Lost, Place
from ptam_robot.sensors.dead_reckoning import DeadReckoning
from ptam_robot.vision.corners import count_corners
from ptam_robot.vision.pyramid import Pyramid

# An image shows something if this many of a coarse level's cells have a corner. A blackout lasts at least this long,
# since nobody lifts a robot and sets it down in less.
_CELLS = 100
_MIN_CORNERS = 25
_MIN_BLACKOUT_S = 0.3
# The map contradicts the wheels only if this many points, and this share of a keyframe's, should be in view where they
# put the robot. After a longer way than this, in scene depths, those points may be behind a wall.
_MIN_EXPECTED_POINTS = 25
_MIN_EXPECTED_SHARE = 0.3
_MAX_COASTED_DEPTHS = 0.5
# The whole map is searched this many times. That is costly, and a place that shows at all shows soon.
_SEARCHES = 12
# A place that is nearer than this to the wheels' pose, in scene depths and in radians, is within their drift.
_MAX_DRIFT_DEPTHS = 0.15
_MAX_DRIFT_RAD = np.radians(15)


class Verdict(Enum):
    """What the map says of the wheels' pose."""

    TRUSTED = auto()  # Nothing speaks against it.
    SEARCHING = auto()  # The view is not the expected one, and the search for the right place goes on.
    DOUBTED = auto()  # The same, but after a blackout in which the wheels hardly moved. Their pose is not reported.
    ELSEWHERE = auto()  # That search has failed too, so the robot is probably somewhere new.


class CarryCheck:
    """Follows one run's losses of the visual fix."""

    def __init__(self, findings: Findings, search: PlaceSearch) -> None:
        self.verdict = Verdict.TRUSTED
        self._findings = findings
        self._search = search
        self._last_fix: DeadReckoning | None = None
        self._last_view_s = 0.0
        self._blackout = self._halted = False
        self._attempts = 0

    def fixed(self, frame: Frame) -> None:
        """Note a frame that has a visual fix."""
        self.verdict, self._last_fix, self._last_view_s = Verdict.TRUSTED, frame.dead_reckoning, frame.timestamp
        self._blackout, self._halted, self._attempts = False, False, 0

    def coasted(self, localiser: Localiser, frame: Frame, pose: RelativePose) -> Place | None:
        """Take a frame that has only the wheels' `pose`. Return the robot's true place, if the map shows another."""
        if self._last_fix is None:
            return None
        self._halted |= frame.dead_reckoning.speed == frame.dead_reckoning.turn_rate == 0
        if not _shows_something(frame.pyramid, localiser.settings.fast_threshold):
            if frame.timestamp - self._last_view_s > _MIN_BLACKOUT_S:
                self._blackout, self._attempts = True, 0
            return None
        self._last_view_s = frame.timestamp
        # Nobody carries a robot that drives on with its view open, so a place found then would be a look-alike.
        if self._attempts >= _SEARCHES or not (self._blackout or self._halted):
            return None
        T_camera_world, world = pose.pose_in(localiser.world), localiser.world
        ids = world.keyframes[pose.keyframe].matches.point
        rho = localiser.inverse_depth_at(frame.pyramid, pose.keyframe, T_camera_world)
        motion = frame.dead_reckoning.since(self._last_fix)
        near = motion.distance_m * rho < _MAX_COASTED_DEPTHS
        expected = localiser.locate_at(frame.pyramid, pose.keyframe, T_camera_world) if near else None
        needed = max(_MIN_EXPECTED_POINTS, _MIN_EXPECTED_SHARE * min(len(ids), localiser.settings.max_points))
        # A robot that drives off after it was set down leaves the view that raised the doubt, and that settles nothing.
        doubted = self.verdict is Verdict.DOUBTED
        unknown = expected is None or expected.searched < needed
        if (unknown and not doubted) or (expected is not None and expected.usable):
            self.verdict, self._attempts = Verdict.TRUSTED, _SEARCHES
            return None
        outcome = self._search.poll(localiser, frame, Lost())
        self._attempts += outcome is not None
        if outcome and (place := outcome.place):
            if world.segment[place.keyframe] != world.segment[pose.keyframe] or _is_far(place.fix, T_camera_world):
                self._report(frame, "it has been found again in the map")
            return place
        stood = motion.distance_m * rho < _MAX_DRIFT_DEPTHS and abs(log(motion.T_before_after)[5]) < _MAX_DRIFT_RAD
        if self._attempts < _SEARCHES:
            self.verdict = Verdict.DOUBTED if doubted or (self._blackout and stood) else Verdict.SEARCHING
        else:
            self.end_search(frame)
        return None

    def end_search(self, frame: Frame) -> None:
        """Settle the verdict without a place from the map, because the attempts or the time for them have run out."""
        if self.verdict is Verdict.DOUBTED:
            self.verdict = Verdict.ELSEWHERE
            self._report(frame, "the map does not show its new place, so a new segment begins")
        else:
            self.verdict = Verdict.TRUSTED

    def _report(self, frame: Frame, outcome: str) -> None:
        self._findings.report(
            "carried",
            frame.timestamp,
            f"the robot is not where its wheels say: it was carried or slid while the camera saw nothing, and "
            f"{outcome}; leave the camera uncovered when you move it",
        )


def _shows_something(pyramid: Pyramid, fast_threshold: int) -> bool:
    return count_corners(pyramid, 1, _CELLS, fast_threshold) >= _MIN_CORNERS


def _is_far(fix: Fix, T_camera_world: Array) -> bool:
    baseline, angle = view_changes(T_camera_world[None], fix.fit.T_camera_world, fix.inverse_depth)
    return bool(baseline[0] > _MAX_DRIFT_DEPTHS or angle[0] > _MAX_DRIFT_RAD)
