"""The floor's measure of the distance driven, as one more update. It keeps the filter's scale from drifting."""

import numpy as np

from filter_frontend.state.vector import FLOOR_VIEW, Linearised, State, view_block
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.graph.scale import ScaleMeasurement, contradicts
from ptam_robot.map.neighbourhood import view_changes
from ptam_robot.mapping.floor_scale import FloorScaleEstimator
from ptam_robot.vision.pyramid import Pyramid

# The floor is measured after this much travel, which gives its patches parallax, or after this much of a turn, before
# the two images stop sharing it.
_TRAVEL_HEIGHTS = 0.4
_TURN_RAD = np.radians(15)
# The scale drifts more than the covariance says, so between two measurements it gets these further deviations. The
# second is for a turn with less than half of the usual travel.
_DRIVING_DRIFT_SHARE = 0.007
_TURNING_DRIFT_SHARE = 0.02
# A filter with fewer landmarks than this knows its direction of travel less well. The floor's pitch comes from that
# direction, so its measurement is trusted less in proportion.
_USUAL_LANDMARKS = 60
# Beyond this the update is weighted as Huber's cost would weight it, since a kerb can pass for the floor.
_HUBER_SIGMAS = 2


class FloorScaleUpdate:
    """Keeps an earlier image, with its pose cloned in the state, to match the floor against."""

    def __init__(self, state: State, floor: Floor, pyramid: Pyramid, max_landmarks: int) -> None:
        self._state = state
        self._height_m = floor.height_m
        self._estimator = FloorScaleEstimator(floor, pyramid)
        self._sigma_ratio = max(_USUAL_LANDMARKS / max_landmarks, 1.0)
        self._confirmed = False  # whether the floor has agreed with the filter since it started or turned on the spot
        self.latest: ScaleMeasurement | None = None
        """The result of the latest attempt to measure."""
        self.set_reference(pyramid)

    def apply(self, pyramid: Pyramid) -> None:
        """Measure the floor and update the state, if the camera has moved enough since the earlier image."""
        state, pose = self._state, self._state.T_world_camera
        travel, turn = view_changes(invert(state.views[[FLOOR_VIEW]]), invert(pose), 1 / self._height_m)
        if travel[0] < _TRAVEL_HEIGHTS and turn[0] < _TURN_RAD:
            return
        turning = travel[0] < _TRAVEL_HEIGHTS / 2
        state.add_scale_uncertainty(state.position, _TURNING_DRIFT_SHARE if turning else _DRIVING_DRIFT_SHARE)
        T_reference_camera = invert(state.views[FLOOR_VIEW]) @ pose
        self.latest = self._estimator.measure(pyramid, self._reference, T_reference_camera, None)
        self._confirmed &= not turning
        # A plane that is far off from a confirmed scale is of a pavement or a car.
        if self.latest and not (self._confirmed and contradicts(self.latest, 0.0)):
            self._update(self.latest)
            self._confirmed |= not turning and abs(np.log(self.latest.metres_per_unit)) < self.latest.sigma
        self.set_reference(pyramid)

    def _update(self, measurement: ScaleMeasurement) -> None:
        """Update with z = log |d|, for the travel d since the earlier image. Its Jacobian by d is d / |d|²."""
        state = self._state
        sigma = self._sigma_ratio * measurement.sigma
        travel = state.position - state.views[FLOOR_VIEW, :3, 3]
        by_camera = np.append(travel / (sigma * travel @ travel), np.zeros(3))[None, None]
        innovation = np.array([[np.log(measurement.metres_per_unit) / sigma]])
        S, HP = state.innovation_covariance(
            Linearised(view_block(np.array([FLOOR_VIEW])), by_camera, -by_camera, innovation)
        )
        state.update(np.maximum(S, abs(innovation) * np.sqrt(S) / _HUBER_SIGMAS), HP, innovation)

    def set_reference(self, pyramid: Pyramid) -> None:
        """Make this the earlier image."""
        self._state.clone_pose(FLOOR_VIEW)
        self._reference = pyramid
