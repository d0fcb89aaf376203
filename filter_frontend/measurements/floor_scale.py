"""The floor's measure of the distance driven, as one more measurement. It keeps the scale from drifting."""

import numpy as np

from filter_frontend.state.vector import FLOOR_VIEW, Linearised, State, view_block
from ptam_robot.estimation.floor_scale import FloorScaleEstimator
from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.map.neighbourhood import view_changes
from ptam_robot.vision.pyramid import Pyramid

_TRAVEL_HEIGHTS, _TURN_RAD = 0.4, np.radians(15)
# The scale drifts more than the covariance says: between two measurements, by these shares.
_DRIVING_DRIFT, _TURNING_DRIFT = 0.007, 0.02
_USUAL_LANDMARKS = 60  # fewer know the direction of travel less well, and the gauge takes its pitch from that


class FloorScale:
    def __init__(self, state: State, floor: Floor, pyramid: Pyramid, landmarks: int) -> None:
        self._doubt = max(_USUAL_LANDMARKS / landmarks, 1.0)
        self._state, self._height_m, self._gauge, self._earlier = (
            state,
            floor.height_m,
            FloorScaleEstimator(floor, pyramid),
            pyramid,
        )
        state.remember(FLOOR_VIEW)

    def hold(self, pyramid: Pyramid) -> None:
        state, pose = self._state, self._state.T_world_camera
        travel, turn = view_changes(invert(state.views[[FLOOR_VIEW]]), invert(pose), 1 / self._height_m)
        if travel[0] < _TRAVEL_HEIGHTS and turn[0] < _TURN_RAD:
            return
        state.add_scale_uncertainty(
            state.position, _TURNING_DRIFT if travel[0] < _TRAVEL_HEIGHTS / 2 else _DRIVING_DRIFT
        )
        if measurement := self._gauge.measure(pyramid, self._earlier, invert(state.views[FLOOR_VIEW]) @ pose, None):
            measurement = measurement._replace(sigma=self._doubt * measurement.sigma)
            step = pose[:3, 3] - state.views[FLOOR_VIEW, :3, 3]
            by_camera = np.append(step / (measurement.sigma * step @ step), np.zeros(3))[None, None]
            innovation = np.array([[np.log(measurement.metres_per_unit) / measurement.sigma]])
            S, HP = state.innovation_covariance(
                Linearised(view_block(np.array([FLOOR_VIEW])), by_camera, -by_camera, innovation)
            )
            state.update(np.maximum(S, abs(innovation) * np.sqrt(S) / 2), HP, innovation)  # Huber's, against kerbs
        state.remember(FLOOR_VIEW)
        self._earlier = pyramid
