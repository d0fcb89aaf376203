"""With a saved map there is one world, and a pose in any other is no answer."""

from ptam_robot.estimate import Estimate, State
from ptam_robot.findings import Findings

# A saved map that is in view is found well within this time.
_MAX_SEARCH_S = 2.0
_NOT_JOINED = "the view matches no part of the saved map, so this place is being mapped as a piece of its own"


class SavedWorld:
    """Withholds the poses of a piece that is not joined to the saved map's world, which is segment 0."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._first_timestamp: float | None = None
        self._was_found = False

    def screen(self, estimate: Estimate) -> Estimate:
        """Return the estimate as the robot may act on it, and warn if the map stays unfound or a new piece begins."""
        timestamp, has_pose = estimate.timestamp, estimate.T_world_camera is not None
        if has_pose and estimate.segment == 0:
            self._was_found = True
            return estimate
        if self._first_timestamp is None:
            self._first_timestamp = timestamp
        if has_pose or (not self._was_found and timestamp - self._first_timestamp > _MAX_SEARCH_S):
            self._findings.report(
                "map_not_found",
                timestamp,
                "the view matches no part of the saved map, or several parts alike: until one stands out, there is no "
                "pose; drive on, or start at a mapped place and face the way that it was mapped",
            )
        return Estimate(
            timestamp=timestamp,
            state=State.LOST if self._was_found else State.INITIALIZING,
            keyframe=estimate.keyframe,
            reason=_NOT_JOINED if has_pose else estimate.reason,
        )
