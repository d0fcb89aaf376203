"""The motion that two depth images show, for the steps that neither corners nor wheels have measured well."""

from ptam_robot.measure.constraints.base import FramePair, LinearisedMotion, MotionConstraint, MotionMeasurement
from ptam_robot.measure.matching.depth_alignment import align


class DepthConstraint(MotionConstraint):
    """It stands back where anything else knows the motion, since a passer-by is a surface like any other."""

    def measure(self, pair: FramePair) -> MotionMeasurement | None:
        if pair.well_tracked or not pair.metric or pair.after.depth is None:
            return None
        if pair.after.dead_reckoning.since(pair.before.dead_reckoning).has_travel:
            return None
        found = align(pair.before, pair.after, pair.T_before_after)
        return MotionMeasurement(found.T_before_after, found.weight) if found else None

    def linearise(self, pair: FramePair) -> LinearisedMotion | None:
        return super().linearise(pair) if pair.blind else None
