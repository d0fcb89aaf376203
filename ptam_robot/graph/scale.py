"""Measurements of the map's scale, and the two things that they do: set it, and hold it."""

from typing import NamedTuple

import numpy as np

from ptam_robot.graph.factors.distances import Distances, FloorBaselines
from ptam_robot.map.draft import Draft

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


def measured_distance(draft: Draft, a: int, b: int, measurement: ScaleMeasurement) -> Distances:
    """Return the factor that holds two keyframes as far apart as a measurement of the map's scale puts them."""
    length_m = measurement.metres_per_unit * np.linalg.norm(draft.relative_pose(a, b)[:3, 3])
    return Distances.single(a, b, length_m, measurement.sigma)


def floor_baseline(
    draft: Draft, a: int, b: int, measurement: ScaleMeasurement, follows_lens: bool = False
) -> Distances:
    """Return the same for a measurement on the floor, which follows the camera's height."""
    distance, floor = measured_distance(draft, a, b, measurement), draft.calibrated.floor
    if floor is None:
        return distance
    focal_px = draft.calibrated.rig.camera.intrinsics[1] if follows_lens else np.nan
    return FloorBaselines.single(a, b, distance.length[0] / floor.height_m, measurement.sigma, focal_px)
