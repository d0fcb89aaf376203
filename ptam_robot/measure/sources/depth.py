"""The motion that two depth images show, for the steps that neither corners nor wheels have measured well."""

from collections.abc import Iterator

from ptam_robot.graph.factors.relative import RelativePoses
from ptam_robot.measure.matching.depth_alignment import align
from ptam_robot.measure.sources.base import FramePair, Source


class DepthSource(Source):
    """It stands back where anything else knows the motion, since a passer-by is a surface like any other."""

    def measure(self, pair: FramePair) -> Iterator[RelativePoses]:
        if pair.well_tracked or not pair.metric or pair.after.depth is None:
            return
        if pair.after.dead_reckoning.since(pair.before.dead_reckoning).has_travel:
            return
        if found := align(pair.before, pair.after, pair.T_before_after):
            yield RelativePoses.single(pair.a, pair.b, found.T_before_after, found.weight)
