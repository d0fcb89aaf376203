"""Measurements of the map's scale, and the two things that they do: set it, and hold it."""

from typing import NamedTuple

import numpy as np

from ptam_robot.geometry.poses import scaled
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import BY_HEIGHT, Constraints

# The first measurement of a scale gives it to about this share.
FIRST_SCALE_SIGMA = 0.05
# Across a gap that no points span, only dead reckoning or another estimator carries the scale, to about this share.
BRIDGED_SIGMA = 0.07
# A measurement agrees with the map within this many of their deviations, but within these bounds on that share.
_MAX_ERROR_SIGMAS = 4
_MAX_ERROR_SHARES = (0.2, 0.4)


class ScaleMeasurement(NamedTuple):
    """How many metres one unit of the map is."""

    metres_per_unit: float
    sigma: float  # as a share of it


def contradicts(measurement: ScaleMeasurement, map_sigma: float) -> bool:
    """Return whether a measurement of a metric map is too far from one for both it and the map to be right."""
    allowed = np.clip(_MAX_ERROR_SIGMAS * np.hypot(measurement.sigma, map_sigma), *_MAX_ERROR_SHARES)
    return bool(abs(np.log(measurement.metres_per_unit)) > allowed)


def put_in_metres(draft: Draft, segment: int, metres_per_unit: float, source: str) -> None:
    """Rescale a segment about its first camera, and record which `source` its metres come from."""
    draft.rescale(segment, metres_per_unit)
    draft.scale_sources[segment] = source
    draft.scale_sigma[draft.segment == segment] = FIRST_SCALE_SIGMA


def distance_constraint(a: int, b: int, T_a_b: Array, measurement: ScaleMeasurement) -> Constraints:
    """Return a constraint that holds the distance between two keyframes as the floor measured it, and nothing else.

    With t the measured translation, the residual is t · (estimate - t) / (sigma |t|²).
    """
    measured = scaled(T_a_b, measurement.metres_per_unit)
    travel = measured[:3, 3]
    weight = np.zeros((6, 6))
    weight[0, :3] = travel / (measurement.sigma * travel @ travel)
    return Constraints.single(a, b, measured, weight, BY_HEIGHT)
