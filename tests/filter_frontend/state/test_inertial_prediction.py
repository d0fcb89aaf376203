"""The filter's prediction from an IMU that turns steadily about the vertical, on the spot."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from filter_frontend.state.inertial_prediction import ImuEstimate, InertialPrediction
from filter_frontend.state.vector import State
from ptam_robot.geometry.poses import exp
from ptam_robot.map.inertial import ImuErrors
from ptam_robot.rig import Imu

DOWN = np.array([0.0, 1, 0])


def predicted(frames=20, rate=0.0, rotation_at=lambda time: np.zeros(3), pose=None):
    """The state after one second."""
    state = State(np.eye(4) if pose is None else pose)
    state.turn_rate, gravity = rate * DOWN, 9.81 * state.T_world_camera[:3, :3] @ DOWN
    samples = np.array([[time, *state.turn_rate, *-9.81 * DOWN] for time in np.arange(-0.1, 1.1, 0.005)])
    prediction = InertialPrediction(state, Imu(position=(0, 0.01, 0)))
    for start, end in pairwise(np.linspace(0, 1, frames + 1)):
        estimate = ImuEstimate(np.zeros(6), gravity, ImuErrors(rotation=rotation_at(end)), 0.0)
        assert prediction.predict(start, SimpleNamespace(timestamp=end, readings={"imu": samples}), estimate)
    return state


def test_more_frames_do_not_make_the_gyro_less_sure():
    few, many = (predicted(frames, rate=1.0).P[4, 4] for frames in (20, 100))
    assert many == pytest.approx(few, rel=0.1)


@pytest.mark.parametrize("revised", [(0.005, 0, 0), (0, 0.005, 0), (0.002, 0, -0.005)])
def test_a_revised_rotation_does_not_set_the_camera_moving(revised):
    pose = exp(np.array([0, 0, 0, 0.4, 1.2, -0.7]))
    state = predicted(rotation_at=lambda time: np.array(revised) * (time > 0.2), pose=pose)
    assert np.linalg.norm(state.velocity) < 5e-4
