"""The terms that put a segment in metres and keep it there: the floor, the wheels and the robot's build."""

from collections.abc import Sequence

import numpy as np

from ptam_robot.estimation.constraints.odometry import motion_constraint
from ptam_robot.estimation.floor_scale import FloorScaleEstimator, distance_constraint
from ptam_robot.estimation.sensors.odometer import Motion
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import Constraints, joined
from ptam_robot.vision.pyramid import Pyramid

# A lens that is slightly off biases each keyframe's scale alike, while the adjustment takes those errors for
# independent, and the lens is refined only at the end. To make up for that, measured distances count this much more.
_EMPHASIS = 100.0
_AGREEMENT = 0.1  # a floor further off the map than this may be a kerb or a van, and counts a tenth as much
_SURE_MATCHES = 60


def constrain_motion(
    draft: Draft, before: int, after: int, motion: Motion, floor: Floor, dead_reckoned: bool = False
) -> None:
    """`blind` keyframes share no view, so there the sensors' word stands."""
    segment, T = draft.segment[after], draft.T_keyframe_world[before] @ invert(draft.T_keyframe_world[after])
    if draft.segment[before] != segment:
        return
    if draft.scale_sources[segment] is None:
        sensed = invert(floor.T_robot_camera) @ motion.T_before_after @ floor.T_robot_camera
        metres, units = (float(np.linalg.norm(pose[:3, 3])) for pose in (sensed, T))
        if not (motion.has_travel and motion.distance_m > 0.1 * floor.height_m and min(metres, units) > 1e-6):
            return
        draft.rescale(segment, metres / units)
        draft.scale_sources[segment], T[:3, 3] = "odometry", T[:3, 3] * metres / units
    sure = not dead_reckoned and len(draft.keyframes[after].matches.point) >= _SURE_MATCHES
    constraint = motion_constraint(before, after, T, motion, floor.T_robot_camera, sure)
    if sure and motion.distance_m > 0.2 * floor.height_m:
        constraint.weight[0, 0] *= _EMPHASIS / 2  # travel ahead; a slip may last, and a floor's error does not
    draft.constraints = joined([draft.constraints, constraint])


def hold_motion(draft: Draft, a: int, b: int, rho: float) -> None:
    """Keep two keyframes that share no points about as they are to each other."""
    T = draft.T_keyframe_world[a] @ invert(draft.T_keyframe_world[b])
    weight = np.diag(1 / np.repeat([0.02 * np.linalg.norm(T[:3, 3]) + 0.002 / rho, 0.005], 3))
    draft.constraints = joined([draft.constraints, Constraints(np.array([a]), np.array([b]), T[None], weight[None])])


def measure_floor(
    draft: Draft,
    gauge: FloorScaleEstimator,
    keyframe: int,
    pyramid: Pyramid,
    others: Sequence[tuple[int, Pyramid]],
    rho: float,
) -> None:
    """Against the first of `others` that shows enough floor. `rho` is the near scene's inverse depth."""
    segment = draft.segment[keyframe]
    for other, image in others:
        T_other_own = draft.T_keyframe_world[other] @ invert(draft.T_keyframe_world[keyframe])
        if measurement := gauge.measure(pyramid, image, T_other_own, None if draft.scale_sources[segment] else 8 * rho):
            emphasis = _EMPHASIS if abs(np.log(measurement.metres_per_unit)) < _AGREEMENT else _EMPHASIS / 10
            emphasised = measurement._replace(sigma=measurement.sigma / emphasis)
            draft.constraints = joined(
                [draft.constraints, distance_constraint(other, keyframe, T_other_own, emphasised)]
            )
            if draft.scale_sources[segment] is None:
                draft.rescale(segment, measurement.metres_per_unit)
                draft.scale_sources[segment] = "floor"
            return
