"""Follow how sure the map's scale is from keyframe to keyframe, and repair it where it has collapsed or run away."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import invert, log, scaled
from ptam_robot.graph.scale import BRIDGED_SIGMA, ScaleMeasurement, contradicts, measured_distance
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import MAX_METRIC_SIGMA

# Without a measurement, the scale's deviation grows by these shares: with each keyframe, with each radian of a turn,
# and as the keyframe's matches get few. The errors repeat from step to step, so it is the deviations that add.
_DRIFT_SHARE = 0.001
_DRIFT_SHARE_PER_RAD = 0.02
_DRIFT_SHARE_MATCHES = 0.1
# A keyframe takes its scale from an earlier one only if it sees this many of that one's points.
_MIN_SHARED_POINTS = 15
# The scale is repaired when this many measurements in a row contradict it, all by about as much.
_REPAIR_MEASUREMENTS = 3
_MAX_SCATTER_OF_ERROR = 0.5
# A rougher measurement than this, as over the short baseline of a turn, is too often wrong to contradict the map.
_MAX_CONTRADICTING_SIGMA = 0.05
# Beyond this deviation the map's scale does not say where to look for the floor.
_MAX_TRUSTED_SIGMA = 0.03


class _Disagreement(NamedTuple):
    keyframes: tuple[int, int]  # the earlier and the later end of the step that was measured
    measurement: ScaleMeasurement


class ScaleCheck:
    """Writes `scale_sigma` of each keyframe in one map."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._disagreements: list[_Disagreement] = []

    def add_keyframe(self, keyframe: int, previous: int) -> None:
        """Give a keyframe the deviation of the surest one whose points it sees, plus the drift since that one."""
        draft = self._draft
        shared = np.bincount(draft.points.anchor[draft.keyframes[keyframe].matches.point], minlength=keyframe)
        parents = np.flatnonzero(shared[:keyframe] >= _MIN_SHARED_POINTS)
        if shared[:keyframe].sum() >= _MIN_SHARED_POINTS:
            sigma = min(draft.scale_sigma[k] + self._drift(k, keyframe) for k in [*parents, previous])
        else:
            sigma = max(draft.scale_sigma[previous] + _DRIFT_SHARE, BRIDGED_SIGMA)
        draft.scale_sigma[keyframe] = sigma

    def trusts(self, keyframe: int) -> bool:
        """Return whether the scale at a keyframe is sure enough to narrow the search for the floor."""
        return self._draft.is_metric(keyframe) and self._draft.scale_sigma[keyframe] < _MAX_TRUSTED_SIGMA

    def measured(self, previous: int, keyframe: int, measurements: list[ScaleMeasurement]) -> bool:
        """Take what the sources of scale say of the step to a keyframe, and return whether the map was repaired."""
        factor = self._judge(previous, keyframe, measurements) if measurements else None
        if factor:
            self._draft.report(
                "scale",
                f"the map's scale was lost and has been repaired: it was {1 / factor:.2f} times the true one, so the "
                "poses just before are wrong; avoid turning on the spot in front of a blank wall, or add wheels",
            )
        elif self._draft.scale_sigma[keyframe] > MAX_METRIC_SIGMA:
            self._draft.report(
                "scale",
                "nothing confirms the map's scale: poses are not in metres until something does; let the camera see "
                "the floor ahead, or add wheels or a second camera",
            )
        return factor is not None

    def _judge(self, previous: int, keyframe: int, measurements: list[ScaleMeasurement]) -> float | None:
        """Confirm the scale, or count against it and in the end repair it. Return the factor of that repair.

        It is enough that one source agrees with the map, since then it is the others that are wrong.
        """
        draft, best = self._draft, min(measurements, key=lambda measurement: abs(np.log(measurement.metres_per_unit)))
        error = abs(np.log(best.metres_per_unit))
        if not contradicts(best, draft.scale_sigma[keyframe]):
            self._disagreements = []
            self.confirm(keyframe, float(np.hypot(best.sigma, error)))
            return None
        if best.sigma > _MAX_CONTRADICTING_SIGMA:
            return None
        self._disagreements = [*self._disagreements, _Disagreement((previous, keyframe), best)][-_REPAIR_MEASUREMENTS:]
        errors = np.log([disagreement.measurement.metres_per_unit for disagreement in self._disagreements])
        if len(errors) > 1:  # One alone may be a kerb.
            draft.scale_sigma[keyframe] += np.abs(errors).min() / (2 * _REPAIR_MEASUREMENTS)
        if len(errors) < _REPAIR_MEASUREMENTS or np.ptp(errors) > _MAX_SCATTER_OF_ERROR * np.abs(errors).min():
            return None
        factor = float(np.exp(np.median(errors)))
        self._repair(factor)
        draft.scale_sigma[keyframe] = np.ptp(errors)
        self.confirm(keyframe, best.sigma)
        return factor

    def confirm(self, keyframe: int, sigma: float, afresh: bool = False) -> None:
        """Narrow the deviations up to a keyframe by a measurement. With `afresh` it is the segment's first."""
        draft, sigmas = self._draft, self._draft.scale_sigma
        if afresh:
            sigmas[draft.segment == draft.segment[keyframe]] = np.inf
        sigmas[keyframe] = (max(sigmas[keyframe], 1e-9) ** -2 + sigma**-2) ** -0.5
        for k in range(keyframe - 1, -1, -1):
            if draft.segment[k] != draft.segment[keyframe]:
                continue
            if (carried := sigmas[keyframe] + self._drift(k, keyframe)) >= sigmas[k]:
                break
            sigmas[k], keyframe = carried, k

    def _drift(self, before: int, after: int) -> float:
        turn = np.linalg.norm(log(self._draft.relative_pose(before, after))[3:])
        matches = len(self._draft.keyframes[after].matches.point)
        return float(_DRIFT_SHARE + _DRIFT_SHARE_PER_RAD * turn + _DRIFT_SHARE_MATCHES / (matches + 1))

    def _repair(self, factor: float) -> None:
        """Scale the keyframes from the first disagreement on, and hold the measured steps at their lengths."""
        draft, (pivot, first) = self._draft, self._disagreements[0].keyframes
        for ends, measurement in self._disagreements:
            draft.add_factors(measured_distance(draft, *ends, measurement._replace(metres_per_unit=factor)))
        moved = (np.arange(len(draft.keyframes)) >= first) & (draft.segment == draft.segment[first])
        T_pivot_world = draft.T_keyframe_world[pivot]
        draft.T_keyframe_world[moved] = (
            scaled(draft.T_keyframe_world[moved] @ invert(T_pivot_world), factor) @ T_pivot_world
        )
        draft.scale_depths(np.where(moved, factor, 1.0))
        self._disagreements = []
