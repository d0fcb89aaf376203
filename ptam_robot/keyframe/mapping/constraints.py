"""Add to the map the terms that join the images in bundle adjustment: measured motions, and the floor's scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ptam_robot.estimation.constraints.base import FramePair, MotionConstraint, MotionMeasurement
from ptam_robot.estimation.floor_scale import FloorScaleEstimator, rescale_by_floor
from ptam_robot.estimation.frame import Frame
from ptam_robot.estimation.scale import DISTANCE_WEIGHT_RATIO, distance_constraint, put_in_metres
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.keyframe.mapping.keyframe_images import Neighbours
from ptam_robot.map.draft import Draft
from ptam_robot.vision.pyramid import Pyramid

# With this many matches a keyframe's pose is sure enough to show that a sensor has slipped.
_WELL_TRACKED_MATCHES = 60
# A floor whose scale differs from the map's by more than this share may be a kerb or a van, and counts a tenth as much.
_MAX_FLOOR_DISAGREEMENT_SHARE = 0.1
_DISAGREEING_FLOOR_WEIGHT_RATIO = DISTANCE_WEIGHT_RATIO / 10
# Another estimator's motion between two keyframes is trusted to about these deviations.
_ESTIMATED_TRAVEL_SIGMA_SHARE = 0.02
_ESTIMATED_TRAVEL_SIGMA_DEPTHS = 0.002
_ESTIMATED_TURN_SIGMA_RAD = 0.005


class KeyframeInput(NamedTuple):
    """A keyframe's number in the map, and the frame that it was made from."""

    keyframe: int
    frame: Frame


def add_measured_motions(
    draft: Draft,
    constraints: Sequence[MotionConstraint],
    before: KeyframeInput,
    after: KeyframeInput,
    dead_reckoned: bool,
) -> None:
    """Add what each constraint measures between two keyframes. The first that knows a distance may set the scale.

    Keyframes that only `dead_reckoned` travel connects share no view, so there the images cannot overrule a sensor.
    """
    segment = draft.segment[after.keyframe]
    if draft.segment[before.keyframe] != segment:
        return
    pair = FramePair(
        before.frame,
        after.frame,
        _relative_pose(draft, before.keyframe, after.keyframe),
        metric=draft.scale_sources[segment] is not None,
        well_tracked=not dead_reckoned and len(draft.keyframes[after.keyframe].matches.point) >= _WELL_TRACKED_MATCHES,
    )
    for constraint in constraints:
        if not pair.metric:
            pair = _scale_by_travel(draft, segment, constraint, pair)
    for constraint in constraints:
        if measurement := constraint.measure(pair):
            draft.add_constraints(measurement.between(before.keyframe, after.keyframe))


def hold_relative_pose(draft: Draft, a: int, b: int, rho: float) -> None:
    """Keep two keyframes that share no points about as they are to each other. `rho` is the scene's inverse depth."""
    T_a_b = _relative_pose(draft, a, b)
    travel_sigma = _ESTIMATED_TRAVEL_SIGMA_SHARE * np.linalg.norm(T_a_b[:3, 3]) + _ESTIMATED_TRAVEL_SIGMA_DEPTHS / rho
    weight = np.diag(1 / np.repeat([travel_sigma, _ESTIMATED_TURN_SIGMA_RAD], 3))
    draft.add_constraints(MotionMeasurement(T_a_b, weight).between(a, b))


def add_floor_distance(
    draft: Draft, estimator: FloorScaleEstimator, keyframe: int, pyramid: Pyramid, neighbours: Neighbours, rho: float
) -> None:
    """Hold the distance to the first neighbour that shares enough floor, and put the segment in metres if it is not.

    `rho` is the inverse depth of the keyframe's near scene.
    """
    segment = draft.segment[keyframe]
    metric = draft.scale_sources[segment] is not None
    for other, image in neighbours:
        T_other_own = _relative_pose(draft, other, keyframe)
        if measurement := estimator.measure(pyramid, image, T_other_own, None if metric else rho):
            agrees = abs(np.log(measurement.metres_per_unit)) < _MAX_FLOOR_DISAGREEMENT_SHARE
            weight_ratio = DISTANCE_WEIGHT_RATIO if agrees else _DISAGREEING_FLOOR_WEIGHT_RATIO
            weighted = measurement._replace(sigma=measurement.sigma / weight_ratio)
            draft.add_constraints(distance_constraint(other, keyframe, T_other_own, weighted))
            if not metric:
                rescale_by_floor(draft, segment, measurement)
            return


def _scale_by_travel(draft: Draft, segment: int, constraint: MotionConstraint, pair: FramePair) -> FramePair:
    """Put the segment in metres if the constraint knows the pair's distance, and return the pair as it then is."""
    metres = constraint.travel_m(pair)
    units = float(np.linalg.norm(pair.T_before_after[:3, 3]))
    if metres is None or not min(metres, units) > 1e-6:
        return pair
    put_in_metres(draft, segment, metres / units, constraint.scale_source)
    T = pair.T_before_after.copy()
    T[:3, 3] = T[:3, 3] * metres / units
    return pair._replace(T_before_after=T, metric=True)


def _relative_pose(draft: Draft, a: int, b: int) -> Array:
    """Return `T_a_b` for two keyframes."""
    return draft.T_keyframe_world[a] @ invert(draft.T_keyframe_world[b])
